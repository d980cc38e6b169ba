from collections.abc import Callable

from almton_core.problem.scope import LimitError

class OutOfIterationsError(LimitError): ...

class Progress:
    iterations: int
    maxiter: float
    listener: Callable[..., None] | None
