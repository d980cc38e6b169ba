"""What a run knows of f apart from its derivatives: the sizes of the variables and the noise in f."""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.linalg.vectors import EPS, TINY, all_finite, dot, generic_direction, largest
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.noise import measure_noise

# A difference of two values of f means something once it exceeds this many rounding errors...
ROUNDING_MARGIN = 8.0
# ...or this many standard deviations. Nine samples can underestimate one several times over.
NOISE_MARGIN = 8.0
# Relative spread of the first noise samples: wide enough to show terms that cancel in single precision.
NOISE_SPREAD = 1e-6
# A point is stationary if Newton's step promises no more than this many noise levels.
PROMISE_MARGIN = 30.0
# A step in f this many times its whole variation is a wall that guards its domain, not noise.
WALL = 1e3
# An oracle's errors are allowed this many times their stated size.
ACCURACY_MARGIN = 10.0
# The fall from a start at distance 1 is taken to be at least the curvature over this.
FALL_MARGIN = 30.0


class Terrain:
    """Evaluates f around the iterates of one run, and says which differences in x and f matter."""

    def __init__(self, evaluator: Evaluator, start: TaylorModel) -> None:
        self.evaluator = evaluator
        self.value = evaluator.value_or_nan
        self.start, self.start_value = start.x, start.value
        self.typical = start.typical_size
        self._measured_at, self._noise = math.nan, 0.0

    def size(self, x: Array) -> Array:
        """The length against which a change in each variable is judged."""
        return np.maximum(np.abs(x), self.typical)

    def relative_length(self, step: Array, x: Array) -> float:
        return largest(step / self.size(x))

    def rounding(self, model: TaylorModel) -> float:
        """The least change in f that its precision can show."""
        return ROUNDING_MARGIN * self.evaluator.oracle.precision * abs(model.value) + TINY

    def noise(self, model: TaylorModel) -> float:
        """The least change in f that stands out from its measured noise. Costs some values of f."""
        # A measurement holds for as long as f stays within it.
        if not abs(model.value - self._measured_at) <= self._noise:
            spread = NOISE_SPREAD * generic_direction(model.x.size) * self.size(model.x)
            self._noise = NOISE_MARGIN * measure_noise(self.value, model.x, model.value, spread)
            self._measured_at = model.value
            variation = abs(model.value) + abs(self.start_value) + _rise(model, self.size(model.x))
            if self._noise > WALL * variation > 0.0:
                self._noise = 0.0
        return max(self._noise, self.rounding(model))

    def granularity(self, model: TaylorModel, share: float = ROUNDING_MARGIN * EPS) -> float:
        """How much f can rise at a minimizer when each variable changes by this share of itself."""
        return _rise(model, share * model.x)

    def negligible(self, model: TaylorModel, share: float = ROUNDING_MARGIN * EPS) -> float:
        """The same for variables near zero, judged by their typical sizes.

        Those may be far too large, so the change must also be as small beside the fall in f so far.
        """
        return min(_rise(model, share * self.size(model.x)), self.negligible_fall(model, share))

    def negligible_fall(self, model: TaylorModel, share: float = ROUNDING_MARGIN * EPS) -> float:
        return FALL_MARGIN * share * share * max(0.0, self.start_value - model.value)

    def is_stationary(self, model: TaylorModel, newton: Array, noise: float) -> bool:
        """The first-order test without gtol. Differences place a minimizer only to their accuracy."""
        promise = -dot(model.gradient, newton)
        if promise <= PROMISE_MARGIN * noise:
            return True
        share = ROUNDING_MARGIN * EPS + self.evaluator.oracle.hessian_accuracy / PROMISE_MARGIN
        return promise <= PROMISE_MARGIN * (self.granularity(model, share) + self.negligible(model, share))

    @property
    def accuracy(self) -> float:
        """The relative error to allow for in the Hessian."""
        return ACCURACY_MARGIN * (self.evaluator.oracle.hessian_accuracy + ROUNDING_MARGIN * EPS)

    def model_at(self, x: Array, value: float) -> TaylorModel:
        return TaylorModel(self.evaluator, x, value)

    def is_smooth(self, model: TaylorModel) -> bool:
        """Whether the gradient and Hessian exist at a point where f does, as every iterate needs."""
        return unless_undefined(_has_finite_derivatives, model, False, self.evaluator.note_domain_error)


def _has_finite_derivatives(model: TaylorModel) -> bool:
    return all_finite(model.gradient) and all_finite(model.hessian.data)


def _rise(model: TaylorModel, moves: Array) -> float:
    return dot(np.abs(model.hessian.diagonal()) * moves, moves)
