from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array

LOSSES: tuple[str, ...]

class Loss:
    rho: str | Callable[[Array], Any]
    scale: float
    def __init__(self, rho: str | Callable[[Array], Any], scale: float) -> None: ...
    def derivatives(self, r: Array) -> tuple[Array, Array]: ...

def cost_of(r: Array, loss: Loss | None) -> float: ...
