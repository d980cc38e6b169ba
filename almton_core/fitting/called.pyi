from typing import Any

from almton_core.arrays import Array
from almton_core.fitting.functions import Functions
from almton_core.fitting.residuals import Residuals

class CalledResiduals(Residuals):
    functions: Functions
    calls: int
    def __init__(self, n: int, capacity: int, functions: Functions) -> None: ...
    def load(self, functions: Functions, x: Array, r: Array, parallel_map: Any = None) -> None: ...
    def end_at(self, x: Array, has_moved: bool = False) -> None: ...
