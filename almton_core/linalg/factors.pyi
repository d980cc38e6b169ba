from almton_core.arrays import Array
from almton_core.linalg.layouts import Layout, Solve
from almton_core.linalg.matrices import SymmetricMatrix

WIDEST_COMPILED: int

def has_compiled_factor(layout: Layout) -> bool: ...
def newton_step(hessian: SymmetricMatrix, gradient: Array) -> tuple[Solve, Array] | tuple[None, None]: ...
