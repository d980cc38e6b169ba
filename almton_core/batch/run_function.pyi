from collections.abc import Sequence
from typing import Any

from almton_core.arrays import Array

class TracedFunction:
    def __init__(self, programs: Any, n: int, data: Sequence[Any]) -> None: ...
    def value_at(self, row: int, x: Array) -> float | None: ...
