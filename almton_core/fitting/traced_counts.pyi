from almton_core.fitting.traced import TracedResiduals
from almton_core.oracles.model_program import ModelProgram

class TracedCounts(TracedResiduals):
    def __init__(self, model: ModelProgram) -> None: ...
