from almton_core import Array, Cubic
from almton_core.taylor.compiled import CompiledBackend

FOUND: int
NONE: int
JAMMED: int
OUTSIDE: int

def newton(cubic: Cubic, start: Array, bound: float) -> tuple[int, Array, float]: ...

class NewtonBackend(CompiledBackend): ...
