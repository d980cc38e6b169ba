from collections.abc import Callable, Iterable

from almton_core.arrays import Array
from almton_core.models.model import Model
from almton_core.taylor.model import Trial
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.scales import Scales

LEVELLING: float

class Judgement:
    rho: float
    reached: Model | None
    in_noise: bool
    def __init__(self, rho: float, reached: Model | None = None, in_noise: bool = False) -> None: ...

def judge(scales: Scales, strategy: Strategy, model: Model, trial: Trial) -> Judgement: ...
def extend(scales: Scales, model: Model, reached: Model, steps: Iterable[Array]) -> Model: ...
def correct(
    scales: Scales, reached: Model, correction: Callable[[Model], Array | None], gtol: float | None
) -> Model: ...
