from threading import Event

from almton_core.fitting.losses import Loss
from almton_core.fitting.residuals import Residuals

class Problem:
    residuals: Residuals
    loss: Loss | None
    evaluations: int
    jacobians: int
    deadline: float
    stop: Event | None
    def __init__(self, residuals: Residuals, loss: Loss | None, is_absolute: bool) -> None: ...
