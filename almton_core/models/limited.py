"""The secant model for many variables: its Hessian is estimated from the last few steps, as in L-BFGS.

An iteration costs one gradient, where one of the Krylov model costs many products. So a large run takes
turns with the two: this one while f is far from a convex quadratic, and that one to finish.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.limited_memory import Pairs
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.linalg.once import once
from almton_core.linalg.third import ThirdDerivative, zero_third
from almton_core.linalg.vectors import all_finite, dot, largest, norm, typical_size
from almton_core.models.model import Curvature, Model
from almton_core.models.secant import GRADIENT_STEP, MAX_TRIALS
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel, Trial

_ORIGIN = np.zeros(1)


@dataclass
class Turn:
    """What the models of one turn share.

    It lasts for `length` iterations, or without gtol until the steps are tiny. Steps are measured in `units`,
    in which x has the size `scale`. `true_at(x, value, gradient)` makes a true model, and `next_turn` the one
    that takes over from an estimate.
    """

    length: int
    has_gtol: bool
    units: Array | None
    scale: Array
    pairs: Pairs
    true_at: Callable[[Array, float, Array | None], Model]
    next_turn: Callable[[Model], Model]
    halfway_value: float = -math.inf


class Line(TaylorModel):
    """A parabola along one direction of length 1. Its minimizer needs no backend."""

    order, is_subspace, has_dear_values = 1, True, True

    def __init__(self, evaluator: Evaluator, value: float, slope: float, length: float, scale: Array) -> None:
        super().__init__(evaluator, _ORIGIN, value, None)
        self.gradient, self._curvature, self._scale = np.array([slope]), -slope / length, scale

    @property
    def x_scale(self) -> Array:
        return self._scale

    @once
    def hessian(self) -> SymmetricMatrix:  # type: ignore[override]
        return as_symmetric(np.array([[self._curvature]]))

    @once
    def third(self) -> ThirdDerivative:  # type: ignore[override]
        return zero_third(1)

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        shift = 2.0 * sigma * (1.0 if weights is None else float(weights[0]))
        slope, curvature = float(self.gradient[0]), self._curvature + shift
        if not 0.0 < curvature < math.inf:
            return Trial(sigma, "undecided")
        step = -slope / curvature
        decrease = -0.5 * slope * step
        return Trial(sigma, "found", np.array([step]), decrease, decrease + 0.5 * shift * step * step)


class LimitedSecantModel(Model):
    """`last` is the model before this one, and `age` counts the iterations of this turn."""

    order, is_estimate, by_products = 1, True, True

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        turn: Turn,
        last: Model | None = None,
        age: int = 0,
        gradient: Array | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, gradient)
        self._turn, self._last, self._age, self._trials = turn, last, age, 0

    @once
    def typical_size(self) -> Array:
        return even_sizes(self.x) if self.x_scale is None else self.x_scale

    @once
    def curvature(self) -> Curvature:
        """For the few tests that need the Hessian's typical size. It costs a product."""
        return self.true().curvature

    def _is_finite(self) -> bool:
        if not (is_finite := all_finite(self.gradient)):
            self._evaluator.not_finite = "gradient"
        return is_finite

    @once
    def _step(self) -> Array:
        """The estimate's own step, within the box. Asking for it adds the step that led here to the pairs."""
        turn, g, last = self._turn, self.gradient, self._last
        if last is not None:
            change = self.whole_gradient - last.whole_gradient
            turn.pairs.add(self.x - last.x, change if self.free is None else change * self.free)
            self._last = None
        if turn.pairs:
            step = self._inside(-turn.pairs.solve(g))
            if -math.inf < dot(g, step) < 0.0:
                return step
            turn.pairs.clear()
        # Without pairs, the guess is a step downhill that is as long as x is large.
        units = 1.0 if turn.units is None else turn.units
        return self._inside(
            units * (units * g) * (-norm(typical_size(self.x) / units) / (norm(units * g) or 1.0))
        )

    def _inside(self, step: Array) -> Array:
        if self.box is None:
            return step
        step = step if self.free is None else step * self.free
        return np.clip(step, self.box.lower - self.x, self.box.upper - self.x)

    @once
    def _length(self) -> float:
        return norm(self._step if self._turn.units is None else self._step / self._turn.units) or 1.0

    @property
    def newton_step(self) -> Array | None:
        return self._step if self._turn.pairs else None

    @once
    def view(self) -> Line:
        slope = dot(self.gradient, self._step) / self._length
        return Line(self._evaluator, self.value, slope, self._length, self._turn.scale)

    def _whole(self, step: Array) -> Array:
        return float(step[0]) / self._length * self._step

    def lifted(self, trial: Trial) -> Trial:
        if trial.step is None:
            return trial
        return Trial(
            trial.sigma, trial.outcome, self._whole(trial.step), trial.decrease, trial.taylor_decrease
        )

    def after(self, step: Array) -> Model:
        self._trials += 1
        return super().after(self._whole(step))

    @property
    def is_exhausted(self) -> bool:
        if self._age >= self._turn.length or self._trials >= MAX_TRIALS:
            return True
        # Near the end, the true Hessian gains the last digits sooner.
        return not self._turn.has_gtol and largest(self._step) <= GRADIENT_STEP * largest(self.x)

    def successor(self, x: Array, value: float) -> Model:
        if self._age == self._turn.length // 2:
            self._turn.halfway_value = self.value
        return LimitedSecantModel(self._evaluator, x, value, self._turn, self, self._age + 1)

    def true_at(self, x: Array, value: float) -> Model:
        return self._turn.true_at(x, value, None)

    def true(self) -> Model:
        return self._turn.true_at(self.x, self.value, self.whole_gradient)

    def replacement(self) -> Model | None:
        return self._turn.next_turn(self)


def even_sizes(x: Array) -> Array:
    """One size for all the variables: the root of their mean square."""
    return np.full(x.size, norm(typical_size(x)) / math.sqrt(x.size))
