"""Cheaper models: one whose Hessian is estimated from the last, and a true one without a cubic term."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.once import once
from almton_core.linalg.vectors import EPS, TINY, all_finite, dot, largest, norm, typical_size
from almton_core.models.model import Curvature, FullModel, Model
from almton_core.taylor.evaluator import Evaluator

# Powell's damping keeps at least this share of the estimate's curvature along a step.
DAMPING = 0.2
# One update scales the estimate by no less than this.
LEAST_SCALING = 0.5
# An estimate has nothing more to give once its relative step is below this. An exact Hessian holds over ten
# times as far to within rounding, and one from values over the width of its differences.
LEAST_STEP, EXACT_REACH, DIFFERENCED_REACH = 1e-10, 1e-9, 2e-4
# The same two for a Hessian from the user's gradient, which is no more exact than that anyway.
GRADIENT_STEP, GRADIENT_REACH = 1e-7, 1e-5
# From values, it is also exhausted once a step promises less than this share of f.
ROUGH_PROMISE = 1e-12
# The first gradient from values can be wrong by what a step of this relative length would mend.
FIRST_STEP_ERROR = 1e-5
# Trials from one point after which the estimate is not to be trusted.
MAX_TRIALS = 10
# A factor between the lengths of two steps at which even a kink gives clearly different rises.
MUCH_SHORTER = 5.0
# Eigenvalues of a Hessian with unit diagonal are raised to this for a start of the updates.
LEAST_CURVATURE = 1e-8


@dataclass(frozen=True)
class Schedule:
    """What the models of one run share.

    A true Hessian is taken after `patience` estimates. Once the run has taken `hessians`, progress counts as
    slow: every model is then true, and the full one if that is `affordable`. `calls_jac` says that a true
    Hessian costs n calls of the user's `jac` or `hessp`. Until the run has taken `rough`, differences are
    one-sided.
    """

    patience: int
    hessians: int
    affordable: bool
    sizes: Array
    calls_jac: bool = False
    rough: int = 0


class NewtonModel(Model):
    """A true Hessian, and no third derivative. A reused Hessian was taken at `anchor`."""

    order = 2

    is_guess = False
    """Whether even the scale of the Hessian is unknown."""

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        schedule: Schedule,
        gradient: Array | None = None,
        curvature: Curvature | None = None,
        anchor: Array | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, gradient, curvature)
        self._schedule, self._anchor = schedule, x if anchor is None else anchor
        self.has_dear_values = schedule.calls_jac

    @once
    def curvature(self) -> Curvature:
        evaluator = self._evaluator
        if evaluator.nhev < self._schedule.rough and (
            found := evaluator.rough_hessian(self.x, self.value, self.whole_gradient)
        ):
            return Curvature(found[0], errors=found[1], is_rough=True)
        return self._exact_curvature()

    @property
    def _next_schedule(self) -> Schedule:
        """What has spoilt a rough Hessian, such as a kink, would most likely spoil the next as well."""
        schedule = self._schedule
        return replace(schedule, rough=0) if schedule.rough and not self.curvature.is_rough else schedule

    def _is_within(self, step: Array, share: float) -> bool:
        sizes = np.minimum(np.maximum(np.abs(self.x), self._schedule.sizes), self.curvature.lengths)
        return largest(step / sizes) <= share

    def successor(self, x: Array, value: float) -> Model:
        reach = GRADIENT_REACH if self._schedule.calls_jac else EXACT_REACH
        reach = DIFFERENCED_REACH if self._evaluator.oracle.by_values else reach
        is_on_face = self.box is None or np.array_equal(self.box.sides(x), self.box.sides(self._anchor))
        if is_on_face and self._is_within(x - self._anchor, reach):
            return self._with_same_hessian(x, value)
        return self._with_new_hessian(x, value)

    def corrected(self, step: Array) -> Model:
        return (self.successor if self.reuses_hessian else self._with_new_hessian)(*self._end_of(step))

    def true_at(self, x: Array, value: float) -> Model:
        return NewtonModel(self._evaluator, x, value, self._schedule)

    def translated(self, x: Array, value: float) -> Model:
        gradient = self.whole_gradient if self._evaluator.oracle.by_values else None
        return NewtonModel(self._evaluator, x, value, self._schedule, gradient, self.curvature)

    def _with_new_hessian(self, x: Array, value: float) -> Model:
        evaluator = self._evaluator
        schedule = self._schedule if self.is_estimate else self._next_schedule
        is_slow = evaluator.nhev >= schedule.hessians
        if is_slow and schedule.affordable:
            return FullModel(evaluator, x, value)
        if is_slow or not schedule.patience:
            return NewtonModel(evaluator, x, value, schedule)
        return SecantModel(evaluator, x, value, schedule, self, 1)

    def _with_same_hessian(self, x: Array, value: float) -> Model:
        """A gradient from values is extrapolated too, for as long as that is as exact as new differences."""
        evaluator, hessian, gradient = self._evaluator, self.whole_hessian, None
        if evaluator.oracle.by_values and self._is_within(x - self.x, EXACT_REACH**0.5):
            gradient = self.whole_gradient + hessian @ (x - self.x)
        elif evaluator.oracle.by_values:
            gradient = evaluator.rough_gradient(x, value, hessian.diagonal(), central=True)
        return NewtonModel(evaluator, x, value, self._schedule, gradient, self.curvature, self._anchor)

    @once
    def definite(self) -> Array:
        """The Hessian with its negative curvature turned up, from which estimates can start."""
        matrix = np.nan_to_num(self.whole_hessian.toarray(), posinf=0.0, neginf=0.0)
        if self.free is None and self.hessian_solver is not None:
            return matrix
        return _turned_up(matrix, self._schedule.sizes)


def _turned_up(matrix: Array, sizes: Array) -> Array:
    effects = np.abs(np.diagonal(matrix)) * sizes**2
    units = sizes / np.sqrt(effects + EPS * effects.max() + TINY)
    values, vectors = np.linalg.eigh(matrix * units * units[:, None])
    vectors = vectors / units[:, None] * np.sqrt(np.maximum(np.abs(values), max(-values[0], LEAST_CURVATURE)))
    product: Array = vectors @ vectors.T
    return product


class SecantModel(NewtonModel):
    """The last model's Hessian, updated by damped BFGS. From values, its gradient takes n calls."""

    order, is_estimate = 1, True

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        schedule: Schedule,
        last: NewtonModel | None,
        age: int,
        gradient: Array | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, schedule, gradient)
        self._last, self._age, self._trials = last, age, 0
        self._refused, self._meets_jump = (0.0, 0.0), False

    @once
    def whole_gradient(self) -> Array:
        if self._last is None or not self._evaluator.oracle.by_values:
            return self._evaluator.gradient(self.x)
        return self._evaluator.rough_gradient(
            self.x, self.value, np.diagonal(self._last.definite), central=False
        )

    @once
    def definite(self) -> Array:
        last = self._last
        assert last is not None
        matrix, step, change = last.definite, self.x - last.x, self.whole_gradient - last.whole_gradient
        self._last = None
        if not all_finite(change):
            return matrix
        measured = dot(step, change)
        if last.is_guess and measured > 0.0:
            matrix = np.eye(step.size) * (norm(change) * (norm(change) / measured))
        pushed = matrix @ step
        if not (expected := dot(step, pushed)) > 0.0:
            return matrix
        if self._schedule.calls_jac and 0.0 < measured < expected:
            # BFGS is slow to correct curvature that is too high, so the whole estimate is scaled down.
            share = max(measured / expected, LEAST_SCALING)
            matrix, pushed, expected = share * matrix, share * pushed, share * expected
        if measured < DAMPING * expected:
            share = (1.0 - DAMPING) * expected / (expected - measured)
            change, measured = share * change + (1.0 - share) * pushed, DAMPING * expected
        change, pushed = change / measured**0.5, pushed / expected**0.5
        updated: Array = matrix + change * change[:, None] - pushed * pushed[:, None]
        return updated

    @once
    def curvature(self) -> Curvature:
        return Curvature(SymmetricMatrix(dense_layout(self.x.size), self.definite.ravel()))

    @property
    def is_stalled(self) -> bool:
        return self._trials >= MAX_TRIALS or self._meets_jump

    @property
    def is_exhausted(self) -> bool:
        if self.is_stalled or (step := self.newton_step) is None:
            return True
        is_faint = self._evaluator.oracle.by_values and -dot(self.gradient, step) <= max(
            ROUGH_PROMISE, self._evaluator.oracle.precision
        ) * abs(self.value)
        least = GRADIENT_STEP if self._schedule.calls_jac else LEAST_STEP
        return is_faint or (not self.is_guess and self._is_within(step, least))

    def successor(self, x: Array, value: float) -> Model:
        # A step after a refusal is shorter. A smooth f rises much less over it, and a jump does not.
        rise, length = value - self.value, norm(x - self.x)
        is_much_shorter = MUCH_SHORTER * length < self._refused[1]
        self._meets_jump = is_much_shorter and 0.5 * self._refused[0] < rise < 2.0 * self._refused[0] < abs(
            self.value
        )
        self._trials, self._refused = self._trials + 1, (rise, length)
        if self._age >= self._schedule.patience:
            return self.true_at(x, value)
        return SecantModel(self._evaluator, x, value, self._schedule, self, self._age + 1)

    def true(self) -> Model:
        gradient = None if self._evaluator.oracle.by_values else self.whole_gradient
        return NewtonModel(self._evaluator, self.x, self.value, self._schedule, gradient)


class FirstSecantModel(SecantModel):
    """The start of the updates: a diagonal from differences, or else a guess that the first step rescales.

    `slopes` are the gradient and the Hessian's diagonal, if differences have given them.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        schedule: Schedule,
        slopes: tuple[Array, Array] | None,
    ) -> None:
        super().__init__(evaluator, x, value, schedule, None, 1, None if slopes is None else slopes[0])
        self.is_guess, sizes = slopes is None, typical_size(x)
        self._curves_up = slopes is not None and bool((slopes[1] >= 0.0).all())
        if slopes is None:
            curvatures = np.full(x.size, norm(self.whole_gradient) / norm(sizes))
        else:
            self.typical_size, curvatures = schedule.sizes, np.abs(slopes[1])
            # A curvature that is small by chance would send its variable far away, so it is raised to the
            # median. Where f is straight in every variable, it is set for a step as long as x is large.
            usual = np.minimum(np.median(curvatures), np.median(curvatures * sizes**2) / sizes**2)
            curvatures = np.maximum(curvatures, usual)
            curvatures = np.where(curvatures, curvatures, np.abs(slopes[0]).dot(sizes) / x.size / sizes**2)
        self.definite = np.diag(np.where(np.isfinite(curvatures), curvatures + TINY, 1.0))

    @property
    def is_exhausted(self) -> bool:
        """A start that is the answer already goes straight to the true Hessian."""
        step = self.newton_step
        return super().is_exhausted or (
            self._curves_up and step is not None and self._is_within(step, FIRST_STEP_ERROR)
        )


def estimates_from(evaluator: Evaluator, x: Array, value: float, hessian: Array) -> Model:
    """The first of a series of estimates that begins with this one, and never takes a true Hessian."""
    schedule = Schedule(sys.maxsize, sys.maxsize, False, typical_size(x), evaluator.oracle.calls_jac)
    gradient = evaluator.rough_gradient(x, value, np.diagonal(hessian), central=False)
    model = SecantModel(evaluator, x, value, schedule, None, 1, gradient)
    model.definite = _turned_up(hessian, schedule.sizes)
    return model
