from collections.abc import Sequence
from typing import Any

WITH_DATA: int
WITH_POINT: int
WITH_DIRECTION: int

class Value:
    name: str
    inputs: tuple[Value, ...]
    size: int
    data: Any
    varies: int
    is_elementwise: bool

class Listing:
    stages: list[list[Value]]

    def __init__(self, inputs: Sequence[Value], outputs: Sequence[Sequence[Value]]) -> None: ...
