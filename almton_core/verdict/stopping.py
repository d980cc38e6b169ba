"""Step 1 of the paper's Algorithm 1: when a run has come to rest, and with what status."""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, largest, norm
from almton_core.result import Iteration, Status
from almton_core.taylor.model import Judgement, TaylorModel, Trial
from almton_core.verdict.examination import examine
from almton_core.verdict.neighbourhood import NEGATIVE_CURVATURE
from almton_core.verdict.terrain import Terrain
from almton_core.verdict.verdict import Verdict

# x is resolved when Newton's step would move each variable by no more than a few last digits.
RESOLVED = 2.0 * EPS
# Short steps in a row that gain next to nothing. At a regular minimizer far smaller than the start,
# each adds 16 digits; at a flat one at zero, they would go on until underflow.
TINY_STEPS, TINY_STEP = 3, 1e-6
# A rejected step this short, relative to x, leaves nothing to try even if x is zero.
VANISHED = EPS**2
# Iterations in a row that f was too noisy to judge: in all, on what may be an asymptote, and without the
# gradient falling to this share of its least.
NOISY_ITERATIONS, IDLE_ITERATIONS, GRADIENT_PROGRESS = 20, 3, 0.999
# Refinement steps, each costing a gradient, for a gtol that lies within the gradient's own rounding.
MAX_REFINEMENTS = 30
# Model phases in a row without a step. Doubling sigma this often spans 60 decades.
EMPTY_PHASES = 200
# Growth of x over its start at which f is taken to have no minimizer: if not convex there, and anyway.
FAR, VERY_FAR = 1e15, 1e50
# The same for the fall in f, over its first value and slope, or 1. It is met when f falls exponentially.
VERY_LOW = 1e100
# Growth of x from which a run that fails for another reason is checked for unboundedness.
SUSPICIOUSLY_FAR = 1e6
# A variable that grew this much, and last doubled while f changed by less than this share, is drifting.
DRIFT_GROWTH, DRIFT_GAIN = 10.0, 1e-4


class Stopping:
    """Watches one run.

    With gtol, a point is examined once |g| <= gtol. Without it, once |H^-1 g| <= 2 eps |x| in every
    variable. In both cases it is also examined when no more progress can be measured.
    """

    def __init__(
        self,
        terrain: Terrain,
        start: TaylorModel,
        gtol: float | None,
        history: list[Iteration],
        leaves_saddles: bool,
    ) -> None:
        self._terrain, self._gtol, self._history = terrain, gtol, history
        self._leaves_saddles = leaves_saddles
        self._deferred_until, self._deferral = 0, 1
        # A scout's verdict is not reported, so it examines only points from which it may get lower.
        self.thorough = True
        self._reach = max(1.0, largest(start.x), largest(terrain.typical))
        self._fall = max(1.0, abs(start.value) + start.gradient_norm * self._reach)
        self.reset()

    def reset(self) -> None:
        self._stuck = False
        self._tiny_steps = self._noisy = self._idle = self._empty = 0
        self._least_value = self._least_gradient = math.inf

    def observe(self, model: TaylorModel, trial: Trial, judgement: Judgement) -> None:
        """Take note of an iteration that started from `model`."""
        if trial.step is None:
            self._empty += 1
            self._stuck = self._empty >= EMPTY_PHASES or not math.isfinite(trial.sigma)
            return
        self._empty = 0
        reached = judgement.reached
        if reached is not None:
            tiny = not judgement.in_noise and self._is_tiny(model, trial.step, reached)
            self._tiny_steps = self._tiny_steps + 1 if tiny else 0
        elif (length := self._terrain.relative_length(trial.step, model.x)) <= EPS:
            self._stuck = length <= VANISHED or bool((model.x + trial.step == model.x).all())
        if judgement.in_noise:
            self._noisy += 1
            self._idle += 1
            self._least_gradient = min(self._least_gradient, model.gradient_norm)
            if reached is not None and reached.gradient_norm <= GRADIENT_PROGRESS * self._least_gradient:
                self._idle = 0
            # An unregularized step is the best there is: a shorter one would not do better.
            self._stuck |= reached is None and trial.sigma == 0.0
            self._stuck |= self._idle >= IDLE_ITERATIONS
            self._stuck |= self._noisy >= NOISY_ITERATIONS and self._gtol is None and self._leaves_saddles
        elif reached is not None and reached.value < self._least_value:
            self._noisy = self._idle = 0
            self._least_value, self._least_gradient = reached.value, math.inf

    def _is_tiny(self, model: TaylorModel, step: Array, reached: TaylorModel) -> bool:
        terrain, gain = self._terrain, model.value - reached.value
        # The first test is implied by the last, and spares nearly every iteration the other two.
        return (
            gain <= terrain.negligible_fall(model)
            and terrain.relative_length(step, model.x) <= TINY_STEP
            and gain <= terrain.negligible(model)
        )

    def check(self, model: TaylorModel) -> Verdict | None:
        """The verdict if the run has come to rest at `model`, else None."""
        within_gtol = self._gtol is not None and model.gradient_norm <= self._gtol
        at_rest = (
            (within_gtol and len(self._history) > self._deferred_until)
            or self._stuck
            or self._is_resolved(model)
        )
        settled = self._tiny_steps >= TINY_STEPS
        if not (at_rest or settled):
            return self._runaway(model)
        if not self.thorough and not _curves_down(model):
            return Verdict(Status.STALLED)
        floor = self._terrain.negligible(model) if settled or self._stuck else 0.0
        verdict = examine(self._terrain, model, within_gtol=within_gtol, floor=floor)
        if within_gtol and verdict.status is Status.SADDLE and self._leaves_saddles:
            # The gradient may stay within gtol for long. The strategy's steps do better than walks there.
            self._deferred_until = len(self._history) + self._deferral
            self._deferral *= 2
            if not (verdict.lower or self._stuck or settled or model.gradient_norm == 0.0):
                return None
        if verdict.status is Status.CONVERGED and not verdict.strict and self._is_drifting(model):
            verdict = Verdict(Status.FLAT)
        if not (verdict.strict or verdict.lower):
            verdict = self.unless_unbounded(model, verdict)
        if verdict.status is Status.CONVERGED and self._gtol is not None and not within_gtol:
            return Verdict(Status.PRECISION_LIMIT, self._refined(model, self._gtol))
        return verdict

    def unless_unbounded(self, model: TaylorModel, verdict: Verdict) -> Verdict:
        """`verdict`, unless x has run far away and f has not begun to level off."""
        growth = largest(model.x) / self._reach
        if growth < SUSPICIOUSLY_FAR:
            return verdict
        # Even -log x falls as much in the second half of the decades as in the first.
        halfway = math.sqrt(growth) * self._reach
        middle = next(row.fun for row in reversed(self._history) if largest(row.x) <= halfway)
        keeps_falling = middle - model.value > 0.5 * (self._terrain.start_value - middle)
        went_negative = model.value < min(0.0, 2.0 * self._terrain.start_value)
        return Verdict(Status.UNBOUNDED) if keeps_falling and went_negative else verdict

    def _refined(self, model: TaylorModel, gtol: float) -> TaylorModel | None:
        """A point within gtol from iterative refinement with the last Hessian, if rounding allows one."""
        solve, point = model.hessian_solver, model
        if solve is None or not self._leaves_saddles:
            return None
        visited = {model.x.tobytes()}
        for _ in range(MAX_REFINEMENTS):
            x = point.x - solve(point.gradient)
            if x.tobytes() in visited:
                break
            visited.add(x.tobytes())
            point = self._terrain.model_at(x, self._terrain.value(x))
            if not point.value <= model.value + self._terrain.noise(model):
                break
            if point.gradient_norm <= gtol:
                return point
        return None

    def _is_resolved(self, model: TaylorModel) -> bool:
        if model.gradient_norm == 0.0:
            return True
        if self._gtol is not None or model.newton_step is None:
            return False
        return largest(model.newton_step / (np.abs(model.x) + TINY)) <= RESOLVED

    def _runaway(self, model: TaylorModel) -> Verdict | None:
        if model.value < -VERY_LOW * self._fall and model.newton_step is None:
            return Verdict(Status.UNBOUNDED)
        growth = norm(model.x) / self._reach
        if growth > VERY_FAR or (growth > FAR and model.newton_step is None):
            return self.unless_unbounded(model, Verdict(Status.FLAT))
        return None

    def _is_drifting(self, model: TaylorModel) -> bool:
        """Whether the run slid down a valley to infinity until rounding made its floor look level."""
        magnitude = np.abs(model.x)
        grown = magnitude > DRIFT_GROWTH * self._terrain.typical
        if not grown.any():
            return False
        earlier = (row for row in reversed(self._history) if (np.abs(row.x) < 0.5 * magnitude)[grown].any())
        return next(earlier, self._history[0]).fun - model.value <= DRIFT_GAIN * abs(model.value)


def _curves_down(model: TaylorModel) -> bool:
    return (
        model.hessian.shifted(NEGATIVE_CURVATURE * np.abs(model.hessian.diagonal()) + TINY).factorize()
        is None
    )
