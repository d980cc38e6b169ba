from almton_core.arrays import Array
from almton_core.fitting.problem import Problem
from almton_core.fitting.progress import Progress

MOST_PROFILED: int

class Engine:
    problem: Problem
    progress: Progress
    is_best: bool
    def __init__(
        self, problem: Problem, is_wide: bool, x_scale: Array | None, maxiter: float, gtol: float
    ) -> None: ...
