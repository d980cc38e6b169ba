from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.taylor.cubic import Cubic

def check(cubic: Cubic, step: Array) -> tuple[float, Solve] | None: ...
