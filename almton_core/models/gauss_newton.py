"""Models of half a sum of squares: the Gauss-Newton model, whose steps can bend, and the true one."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.linalg.once import once
from almton_core.linalg.vectors import EPS, TINY, dot, largest, norm
from almton_core.models.model import Curvature, Model
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.extended import ExtendedOracle
from almton_core.taylor.model import TaylorModel, Trial
from almton_core.taylor.residuals import Residuals

# A step below this share of each variable, or a promise below this share of f, is left to the true Hessian.
ROUGH_STEP, ROUGH_PROMISE = 1e-6, 1e-13
# The error of the residuals, as a share of the terms that make them up.
ROUNDING = 4.0 * EPS
# An unregularized step beyond this multiple of the size of a variable may land in any basin, or on a plateau.
# It counts only if the residuals there miss their linear model by less than this share of their change.
LEAP, STRAIGHT = 1.0, 0.25
# Trials from one point after which the Jacobian is not to be trusted.
MAX_TRIALS = 12
# J'J is singular to rounding without this share of its diagonal.
RIDGE = 1e-14
# A step that gains less than this share of its promise is bent, at most this often. A bend must promise at
# least this share of what the step did, and be no longer than this share of it.
GOOD_GAIN, MAX_BENDS, WORTH_A_CALL, LONGEST_BEND = 0.5, 3, 0.1, 0.5
# Progress is slow when a step promises less than the first share of f, yet more than the second of what the
# step before did. The residuals' own curvature is then what is missing.
LARGE_RESIDUAL, CONTRACTION = 1e-2, 0.05
# Slow steps after which true Hessians take over, apart from those that one such Hessian costs.
SLOW_STEPS = 2
# A true Hessian is followed by another for as long as its steps are shorter than this share of x, or gain
# next to nothing.
NEAR = 1e-3


class FitOracle(ExtendedOracle):
    """What these models need of an oracle."""

    residuals: Residuals

    @abstractmethod
    def rough_jacobian(self, x: Array, r: Array) -> Any:
        """The Jacobian where the residuals are r, as cheaply as it can be had."""

    @abstractmethod
    def knows_hessian(self, x: Array) -> bool:
        """Whether the last true Hessian still holds at x."""


@dataclass
class Progress:
    """What the models of one fit share. True Hessians take over after `patience` slow steps."""

    oracle: FitOracle
    patience: float
    slow_steps: int = 0

    @property
    def is_slow(self) -> bool:
        return self.slow_steps >= self.patience


def first_model(evaluator: Evaluator, oracle: FitOracle, x: Array, value: float) -> Model:
    progress = Progress(oracle, SLOW_STEPS + x.size * (0.5 if oracle.by_values else 1.0))
    return GaussNewtonModel(evaluator, x, value, progress, math.inf)


class TrueFitModel(Model):
    """The true Hessian, and no third derivative."""

    order = 2

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        progress: Progress,
        curvature: Curvature | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, None, curvature)
        self._progress = progress

    def true_at(self, x: Array, value: float) -> Model:
        return TrueFitModel(self._evaluator, x, value, self._progress)

    def successor(self, x: Array, value: float) -> Model:
        progress = self._progress
        if progress.oracle.knows_hessian(x):
            return TrueFitModel(self._evaluator, x, value, progress, self.curvature)
        if progress.is_slow or _is_within(x - self.x, x, NEAR) or not self.value - value > ROUGH_STEP * value:
            return TrueFitModel(self._evaluator, x, value, progress)
        return GaussNewtonModel(self._evaluator, x, value, progress, math.inf)


class GaussNewtonModel(Model):
    """J'J for the Hessian. `promised` is what the model before this one did promise."""

    order, is_estimate = 1, True

    def __init__(
        self, evaluator: Evaluator, x: Array, value: float, progress: Progress, promised: float
    ) -> None:
        super().__init__(evaluator, x, value)
        self._progress, self._promised = progress, promised
        self._residuals = progress.oracle.residuals.at(x)

    @once
    def _jacobian(self) -> Any:
        self._evaluator.njev += 1
        return self._progress.oracle.rough_jacobian(self.x, self._residuals)

    @once
    def whole_gradient(self) -> Array:
        return np.asarray(self._residuals @ self._jacobian)

    @once
    def curvature(self) -> Curvature:
        squares, n = self._jacobian.T @ self._jacobian, self.x.size
        if not isinstance(squares, np.ndarray):
            return Curvature(as_symmetric(squares).shifted(RIDGE * squares.diagonal() + TINY))
        data = squares.ravel()
        data[:: n + 1] = (1.0 + RIDGE) * data[:: n + 1] + TINY
        return Curvature(SymmetricMatrix(dense_layout(n), data))

    @once
    def _promise(self) -> float:
        """Twice the fall in f that the whole step promises."""
        if (step := self.newton_step) is None:
            return math.inf
        promise = -dot(self.gradient, step)
        if CONTRACTION * self._promised < promise < LARGE_RESIDUAL * self.value:
            self._progress.slow_steps += 1
        return promise

    @property
    def is_exhausted(self) -> bool:
        if self.view.trials >= MAX_TRIALS or self._promise <= ROUGH_PROMISE * self.value:
            return True
        if (step := self.newton_step) is None:
            return False
        # While the residuals fall towards zero, these steps do better than Newton's, down to their rounding.
        if self._promise > LARGE_RESIDUAL * self.value:
            return self._promise <= ROUNDING**2 * dot(self.whole_hessian.diagonal() * self.x, self.x)
        return _is_within(step, self.x, ROUGH_STEP)

    @once
    def view(self) -> "_Quadratic":
        return _Quadratic(self)

    def after(self, step: Array) -> Model:
        """Where the step does poorly, bend it to take off what the residuals there have beyond the linear.

        The first bend is the geodesic acceleration, from a difference as long as the step.
        """
        reached, solve = super().after(step), self.view.trial.solve
        if self._is_wild(step, reached):
            return self.successor(reached.x, math.nan)
        if solve is None or self.value - reached.value >= GOOD_GAIN * self.view.trial.taylor_decrease:
            return reached
        # A short step that fails shows that the Jacobian is wrong, which no shorter one will mend.
        self.view.trials += MAX_TRIALS // 2 * _is_within(step, self.x, 10.0 * ROUGH_STEP)
        jacobian, bend = self._jacobian, np.zeros(step.size)
        linear = self._residuals + jacobian @ step
        units = np.sqrt(self.whole_hessian.diagonal())
        for _ in range(MAX_BENDS):
            if not isinstance(reached, GaussNewtonModel):
                break
            pull = (linear - reached._residuals) @ jacobian
            if self.box is not None:
                pull[self.box.sides(reached.x) != 0] = 0.0
            bend = bend + (change := solve(pull))
            hoped = reached._residuals + jacobian @ change
            worth = min(self.value, reached.value) - WORTH_A_CALL * self.view.trial.taylor_decrease
            if not (
                0.5 * dot(hoped, hoped) < worth and norm(units * bend) <= LONGEST_BEND * norm(units * step)
            ):
                break
            if not (bent := super().after(step + bend)).value < reached.value:
                break
            reached = bent
        return reached

    def _is_wild(self, step: Array, reached: Model) -> bool:
        if (
            self.view.trial.sigma
            or not isinstance(reached, GaussNewtonModel)
            or _is_within(step, self.x, LEAP)
        ):
            return False
        if _is_within(step, self.typical_size, LEAP):
            return False
        change = self._jacobian @ step
        return norm(reached._residuals - self._residuals - change) > STRAIGHT * norm(change)

    def successor(self, x: Array, value: float) -> Model:
        if math.isnan(value) or self._progress.is_slow:
            return TrueFitModel(self._evaluator, x, value, self._progress)
        return GaussNewtonModel(self._evaluator, x, value, self._progress, self._promise)

    def true_at(self, x: Array, value: float) -> Model:
        return TrueFitModel(self._evaluator, x, value, self._progress)

    def true(self) -> Model:
        return self.true_at(self.x, self.value)


class _Quadratic(TaylorModel):
    """What the strategy sees. Unlike a secant estimate, J'J needs its steps regularized, not shortened."""

    order = 2

    def __init__(self, model: GaussNewtonModel) -> None:
        super().__init__(model._evaluator, model.x, model.value, model.box)
        self.trial, self.trials = Trial(0.0), 0
        self.gradient, self.hessian, self.third = model.gradient, model.hessian, model.third
        self._newton = model._newton

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        self.trial = super().solve(sigma, weights=weights, decide=decide)
        self.trials += self.trial.step is not None
        return self.trial


def _is_within(step: Array, x: Array, share: float) -> bool:
    return largest(step / (np.abs(x) + TINY)) <= share
