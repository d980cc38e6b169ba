from threading import Event

from almton_core.fitting.residuals import Residuals
from almton_core.problem.losses import Loss

class Problem:
    residuals: Residuals
    loss: Loss | None
    evaluations: int
    jacobians: int
    deadline: float
    stop: Event | None
    def __init__(self, residuals: Residuals, loss: Loss | None, is_absolute: bool) -> None: ...
