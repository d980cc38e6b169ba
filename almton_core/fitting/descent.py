"""Regularized Gauss-Newton steps, which bend along a curved valley, until Newton's would do better."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.fitting.problem import Point, Problem, Slopes
from almton_core.linalg.compiled import fit_steps as rules
from almton_core.linalg.vectors import TINY, largest, norm
from almton_core.models.gauss_newton import GaussNewton, Step

# The first radius with each way to measure steps, as a share of the length of the start.
FIRST_RADIUS = {rules.RELATIVE: 0.1, rules.BY_EFFECT: 100.0, rules.PLAIN: 1.0}
# An unregularized step beyond the size of a parameter may land in any basin, or on a plateau. It counts only
# if the residuals there miss their linear model by less than this share of their change.
STRAIGHT = 0.25
# A step that gains less than this share of its promise is bent, at most this often. A bend must promise at
# least this share of what the step did, and be no longer than this share of it.
GOOD_GAIN, MAX_BENDS, WORTH_A_CALL, LONGEST_BEND = 0.5, 3, 0.1, 0.5
# A refused step below this share of each parameter shows that the Jacobian is wrong. So do this many.
ROUGH_STEP, MAX_REFUSALS = 1e-6, 25
# Progress is slow after this many steps in a row that each lower chi-square by less than this.
SLOW_STEPS, SLOW_GAIN = 3, 1e-3
# Steps land on a bound once the last lowered the cost by less than this share. Sooner, an amplitude at
# zero would hide the other parameters of its term.
LANDING = 1e-2
# After this many steps that each halve the cost, a parameter that has shrunk to this share is tried at zero.
HALVINGS, VANISHED = 8, 0.1
# Under a loss, the weights keep at least this share of those of iterated reweighting.
LEAST_FLOOR = 1e-2

# Gets the iterate, the gradient's norm, sigma, rho and the step, and says whether iterations are left.
Recorder = Callable[[Point, float, float, float, Array], bool]


class Descent:
    """`point` is always the best so far. `slopes` and `model` are of that point or of the one before it.

    It has `wandered` if the linear model has ever failed it, so that other steps might end elsewhere.
    """

    def __init__(
        self, problem: Problem, point: Point, slopes: Slopes, metric: int, sizes: Array | None
    ) -> None:
        self._problem, self._metric = problem, metric if sizes is None else rules.PLAIN
        self._state = np.array([problem.typical, np.ones(point.x.size) if sizes is None else sizes])
        if self._metric == rules.BY_EFFECT:
            self._state[1] = problem.typical / (slopes.accuracy * norm(point.r) + TINY)
        self._sizes, self._floor, self._lands = self._state[1], 1.0, False
        self._everything, self._still = np.ones(point.x.size, bool), np.zeros(point.x.size)
        self.wandered = self.is_zero = False
        self.move_to(point, slopes)
        self._first_radius = FIRST_RADIUS[metric] * norm(problem.typical / self._sizes)

    def move_to(self, point: Point, slopes: Slopes) -> None:
        self.point, self.slopes = point, slopes
        self.model, self._weights = self._problem.model(point, slopes, self._floor)
        self.noise, self.is_zero = self._problem.rounding(point, slopes)
        rules.resize(self._state, point.x, self.model.norms, self._metric)

    def run(
        self,
        slopes_at: Callable[[Point], Slopes | None],
        record: Recorder,
        last_gain: float,
        *,
        may_leap: bool = True,
    ) -> None:
        """Go on from the last `move_to`, and end with a step that promises chi-square less than `last_gain`.

        If it `may_leap`, the first trial is the unregularized step, however long.
        """
        problem, radius, is_bold = self._problem, self._first_radius, self._metric == rules.RELATIVE
        refusals = slow = halvings = 0
        is_bold, last_fall = is_bold and may_leap, math.inf
        while not self.is_zero and refusals < MAX_REFUSALS and slow < SLOW_STEPS:
            point, variance = self.point, problem.variance(self.point)
            step, is_cut = self._step(math.inf if is_bold else radius)
            is_last = not step.sigma and not is_cut and 2.0 * step.fall <= last_gain * variance
            if not step.fall > problem.cost_noise(point, self.noise) * (not is_last or point.cost == 0.0):
                if is_cut and not self._lands:
                    self._lands = True
                    continue
                if not is_cut:
                    return
            reached = self._after(step, is_bold=is_bold and step.length > radius)
            rho = (point.cost - reached.cost) / step.fall if step.fall > 0.0 else -math.inf
            self.wandered |= is_cut or not rho > rules.POOR_RHO
            if rho >= rules.ETA or not (is_bold and step.length > radius):
                radius = rules.next_radius(min(radius, step.length / rules.DROP), step.length, rho)
            is_bold = not step.sigma and rho > rules.GOOD_RHO and self._metric == rules.RELATIVE
            if is_last and rho >= rules.ETA:
                self.point = reached
            elif rho >= rules.ETA:
                halvings = halvings + 1 if reached.cost < 0.5 * point.cost else 0
                reached = self._with_zeros(reached) if halvings >= HALVINGS else reached
                if not self._advance(reached, slopes_at):
                    radius, is_bold = rules.SHRINK * step.length, False
                # On the way off a plateau the gains are small too, but they grow.
                fall = point.cost - reached.cost
                slow, last_fall = (
                    slow + 1 if 2.0 * fall < min(SLOW_GAIN * variance, 3.0 * last_fall) else 0,
                    fall,
                )
            refusals = refusals + 1 if self.point is point else 0
            if not record(self.point, self.gradient_norm(), step.sigma, rho, step.step) or is_last:
                return
            if refusals and self._blames_jacobian(step, reached):
                return

    def gradient_norm(self) -> float:
        problem, gradient = self._problem, self.model.gradient
        if problem.residuals.box is None:
            return norm(gradient)
        return norm(gradient * rules.unheld(self.point.x, gradient, problem.lower, problem.upper))

    def _step(self, radius: float) -> tuple[Step, bool]:
        problem = self._problem
        if problem.residuals.box is None:
            return self.model.step(self._everything, self._still, self._sizes, radius), False
        return self.model.step_in_box(
            self.point.x, problem.lower, problem.upper, self._sizes, radius, lands=self._lands
        )

    def _advance(self, reached: Point, slopes_at: Callable[[Point], Slopes | None]) -> bool:
        """Move to a lower point, unless its Jacobian is not finite."""
        before, self.point = self.point, reached
        share = (before.cost - reached.cost) / (abs(before.cost) + TINY)
        self._lands, self._floor = share < LANDING, min(max(share / LANDING, LEAST_FLOOR), 1.0)
        if (slopes := slopes_at(reached)) is None:
            self.point = before
            return False
        self.move_to(reached, slopes)
        return True

    def _at(self, step: Array) -> Point:
        problem = self._problem
        return problem.point(rules.end_of_step(self.point.x, step, problem.lower, problem.upper))

    def _after(self, step: Step, *, is_bold: bool) -> Point:
        """Where the step does poorly, bend it to take off what the residuals there have beyond the linear.

        The first bend is the geodesic acceleration, from a difference as long as the step.
        """
        point, jacobian, reached = self.point, self.slopes.matrix, self._at(step.step)
        if is_bold and largest(step.step / self._problem.sizes(point.x)) > 1.0:
            change = step.step @ jacobian
            if not norm(reached.r - point.r - change) <= STRAIGHT * norm(change):
                return reached._replace(cost=math.nan)
        if not point.cost - reached.cost < GOOD_GAIN * step.fall:
            return reached
        linear, bend, model = point.r + step.step @ jacobian, self._still, self.model
        for _ in range(MAX_BENDS):
            bend = bend + (change := step.solve(_pulled(model, self._weights, linear - reached.r)))
            hoped = self._problem.residuals.cost(reached.r + change @ jacobian)
            if not hoped < min(point.cost, reached.cost) - WORTH_A_CALL * step.fall:
                break
            if not norm(model.norms * bend) <= LONGEST_BEND * norm(model.norms * step.step):
                break
            if not (bent := self._at(step.step + bend)).cost < reached.cost:
                break
            reached = bent
        return reached

    def _blames_jacobian(self, step: Step, reached: Point) -> bool:
        """Whether the step is so short, or missed by so little, that no shorter one would mend it."""
        point = self.point
        if largest(step.step / (np.abs(point.x) + TINY)) <= ROUGH_STEP:
            return True
        miss = norm(reached.r - point.r - step.step @ self.slopes.matrix)
        return miss <= self.slopes.accuracy * norm(self.model.norms * step.step) + self.noise

    def _with_zeros(self, reached: Point) -> Point:
        """Where J is singular at a root with zero entries, steps would only halve them until underflow."""
        vanishes = (np.abs(reached.x) < VANISHED * self._problem.typical) & (
            np.abs(reached.x) < np.abs(self.point.x)
        )
        if not vanishes.any():
            return reached
        problem = self._problem
        x = np.clip(np.where(vanishes, 0.0, reached.x), problem.lower, problem.upper)
        zeroed = problem.point(x, problem.residuals.probes(x[None])[0])
        return zeroed if zeroed.cost < rules.EXACT_FIT * reached.cost else reached


def _pulled(model: GaussNewton, weights: Array | None, change: Array) -> Array:
    return np.asarray(model.jacobian @ (change if weights is None else weights * change))
