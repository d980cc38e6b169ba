from typing import Any

from almton_core.arrays import Array
from almton_core.fitting.gauss_newton import GaussNewton

def weighted(matrix: Any, weights: Array) -> Any: ...

class WideGaussNewton(GaussNewton): ...
