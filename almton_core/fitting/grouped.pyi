from typing import Any

from almton_core.arrays import Array

ACCURACY: float

class GroupedDifferences:
    def __init__(self, pattern: Any, x0: Array) -> None: ...
    def __call__(self, functions: Any, x: Array) -> Any: ...
