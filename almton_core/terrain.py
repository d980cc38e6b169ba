"""What a run knows of f apart from its derivatives: the sizes of the variables and the noise in f."""

from functools import lru_cache

import numpy as np

from almton_core.arrays import EPS, Array, all_finite, typical_size
from almton_core.errors import DOMAIN_ERRORS, BadReturnError
from almton_core.evaluator import Evaluator
from almton_core.model import TaylorModel
from almton_core.noise import measure_noise

# A difference of two values of f means something once it exceeds this many rounding errors...
ROUNDING_MARGIN = 8.0
# ...or this many standard deviations. Nine samples can underestimate one several times over.
NOISE_MARGIN = 8.0
# Relative spread of the noise samples: wide enough to change many bits of x, too narrow for f to bend.
NOISE_SPREAD = 1e-9
SEED = 0


@lru_cache(maxsize=16)
def generic_direction(n: int) -> Array:
    """A fixed vector with entries of size about 1, aligned with no structure that f may have."""
    random = np.random.default_rng(SEED)
    return random.uniform(0.5, 1.0, n) * random.choice([-1.0, 1.0], n)


class Terrain:
    """Evaluates f around the iterates of one run, and says which differences in x and f matter."""

    def __init__(self, evaluator: Evaluator, start: TaylorModel) -> None:
        self.evaluator = evaluator
        self.value = evaluator.value_or_nan
        self.start_value = start.value
        self.typical = typical_size(start.x) if start.x_scale is None else start.x_scale
        self._measured: tuple[TaylorModel, float] | None = None

    def size(self, x: Array) -> Array:
        """The length against which a change in each variable is judged."""
        return np.maximum(np.abs(x), self.typical)

    def relative_length(self, step: Array, x: Array) -> float:
        return float((np.abs(step) / self.size(x)).max())

    def rounding(self, model: TaylorModel) -> float:
        """The least change in f that its precision can show."""
        return ROUNDING_MARGIN * self.evaluator.oracle.precision * abs(model.value)

    def noise(self, model: TaylorModel) -> float:
        """The least change in f that stands out from its measured noise. Costs some values of f."""
        if self._measured is None or self._measured[0] is not model:
            x = model.x
            spread = NOISE_SPREAD * generic_direction(x.size) * self.size(x)
            self._measured = model, NOISE_MARGIN * measure_noise(self.value, x, model.value, spread)
        return max(self._measured[1], self.rounding(model))

    def model_at(self, x: Array, value: float) -> TaylorModel:
        return TaylorModel(self.evaluator, x, value)

    def is_smooth(self, model: TaylorModel) -> bool:
        """Whether the gradient and Hessian exist at a point where f does, as every iterate needs."""
        try:
            return all_finite(model.gradient) and all_finite(model.hessian.data)
        except BadReturnError:
            raise
        except DOMAIN_ERRORS as error:
            self.evaluator.last_domain_error = f"{type(error).__name__}: {error}"
            return False


def granularity(model: TaylorModel) -> float:
    """How much f can rise at a minimizer when x moves to a neighbouring floating-point number."""
    moves = ROUNDING_MARGIN * EPS * model.x
    return float((np.abs(model.hessian.diagonal()) * moves).dot(moves))
