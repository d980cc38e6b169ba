from threading import Event
from typing import Any

from almton_core.arrays import Array, Indices
from almton_core.batch.run_function import TracedFunction
from almton_core.taylor.compiled import CompiledBackend, CompiledStrategy

ENDINGS: dict[int, str]

class Runner:
    def __init__(
        self,
        function: TracedFunction,
        strategy: CompiledStrategy,
        backend: CompiledBackend,
        gtol: float | None,
        maxiter: float,
        stop: Event,
    ) -> None: ...
    def keep_history(self, rows: int) -> None: ...
    @property
    def log(self) -> Array: ...
    def run(self, rows: Indices, chunk: Any, table: dict[str, Any], endings: Any) -> None: ...
