from almton_core.fitting.derivatives import Derivatives

# Only other compiled modules use this.
class Differences(Derivatives): ...
