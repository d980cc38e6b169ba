"""What a run knows of f apart from its derivatives: the sizes of the variables and the noise in f."""

import math
from collections.abc import Sequence

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, dot, largest
from almton_core.models.model import Model
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.scope import generic_step
from almton_core.verdict.noise import OFFSETS, measure_noise, rises_steadily

# A difference means something once it exceeds this many rounding errors, or standard deviations: nine
# samples can underestimate one several times over.
MARGIN = 8.0
# A relative distance over which f is a quadratic, yet shows terms that cancel in single precision.
CLOSE = 1e-6
# A relative distance within which a negligible fall is not worth pursuing.
NEARBY = 1e-4
# No minimizer or valley floor can be placed more exactly than to this share of x.
GRAIN = 1e3 * EPS
# Ups and downs below this share of a run's gain are taken for rounding, and larger ones for other minima.
SLIGHT = 3e-3


class Sampler:
    """Says which differences in x and f matter, around the iterates of one run."""

    def __init__(self, evaluator: Evaluator, start: Model) -> None:
        self.evaluator, self.start_value, self.typical = evaluator, start.value, start.typical_size
        self._measured_at, self._noise = math.nan, 0.0

    def changes_along(self, model: Model, step: Array) -> list[float]:
        """The change in f at uneven shares of this step."""
        return [model.probe(model.x + share * step).value - model.value for share in OFFSETS[1:]]

    def gradient_at(self, point: Model, model: Model) -> Array | None:
        """At a probed point near `model`, as cheaply as its curvature allows. None if it has none."""
        evaluator = self.evaluator

        def gradient(x: Array) -> Array:
            whole = evaluator.rough_gradient(x, point.value, model.hessian.diagonal(), central=False)
            return whole if evaluator.box is None else np.where(evaluator.box.held(x, whole), 0.0, whole)

        return evaluator.attempt(gradient, point.x)

    def size(self, x: Array) -> Array:
        """The length against which a change in each variable is judged."""
        return np.maximum(np.abs(x), self.typical)

    def relative_length(self, step: Array, x: Array) -> float:
        return largest(step / self.size(x))

    def rounding(self, model: Model) -> float:
        """The least change in f that its precision can show."""
        return MARGIN * self.evaluator.oracle.precision * abs(model.value) + TINY

    def noise(self, model: Model) -> float:
        """The least change in f that stands out from its noise over a wide spread, where terms may cancel."""
        # A measurement holds for as long as f stays within it.
        if not abs(model.value - self._measured_at) <= self._noise:
            self._measured_at, self._noise = model.value, self.noise_at(model, self.fall(model))
        return max(self._noise, self.rounding(model))

    def noise_at(self, model: Model, rise: float = 0.0) -> float:
        """The same close up, from samples that about double f, or add `rise` to it."""
        reach = np.sqrt((abs(model.value) + rise) / (np.abs(model.hessian.diagonal()) + TINY))
        grain, longest = MARGIN * EPS * np.abs(model.x), CLOSE * self.size(model.x)
        spread = generic_step(model.x, np.clip(reach, grain, longest))
        noise = measure_noise(self.evaluator.probe, model.x, model.value, spread, diagonal_form(model, grain))
        return max(MARGIN * noise, self.rounding(model))

    def fall(self, model: Model) -> float:
        """What the run has gained so far."""
        return max(0.0, self.start_value - model.value)

    def is_negligible(self, model: Model, step: Array, gain: float) -> bool:
        """Whether a move is too short and gains too little to matter. At a flat minimum one always helps."""
        length = self.relative_length(step, model.x)
        scale = self.fall(model) if gain <= -dot(model.gradient, step) else 0.0
        return length < NEARBY and gain <= EPS * max(scale, diagonal_form(model, step / (length or 1.0)))

    def is_sawtooth(self, model: Model, changes: Sequence[float], noise: float) -> bool:
        """Whether f goes up and down along a line, by a trifle of what the run has gained."""
        slight = SLIGHT * self.fall(model)
        return all(each < slight for each in changes) and not rises_steadily(changes, noise)

    @property
    def accuracy(self) -> float:
        """The relative error to allow for in the Hessian."""
        return MARGIN * (self.evaluator.oracle.hessian_accuracy + MARGIN * EPS)


def diagonal_form(model: Model, step: Array) -> float:
    """Twice the rise of f over this step if the variables did not interact: the size of what may cancel."""
    return dot(np.abs(model.hessian.diagonal()) * step, step)


def free_part(model: Model, step: Array) -> Array:
    return step if model.free is None else np.where(model.free, step, 0.0)
