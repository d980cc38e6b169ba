"""The course of a fit: descend, confirm the plain case, and hand the rest to the general loop."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import BadStartError
from almton_core.fitting import error_bars
from almton_core.fitting.axes import Survey, contradicts, is_linear, survey
from almton_core.fitting.descent import Descent, Recorder
from almton_core.fitting.newton import Newton, from_pairs, from_products, is_small
from almton_core.fitting.problem import Point, Problem, Slopes
from almton_core.linalg.compiled import fit_steps as rules
from almton_core.linalg.vectors import TINY, dot, largest, norm
from almton_core.oracles.residuals.oracle import ResidualOracle
from almton_core.result import Iteration, Result, Status
from almton_core.run.archive import Archive
from almton_core.taylor.scope import check_deadline
from almton_core.verdict.findings import Finding
from almton_core.verdict.fits import NOISE_LEVELS, probe

# A fall in chi-square that matters to the error bars, and one that is worth another round.
MATTERS, WORTH_A_ROUND = 0.1, 1e-2
# The descent ends with a step that promises this fall in chi-square. Where the test that follows costs many
# Jacobians, it goes on to the second.
LAST_GAIN, LAST_GAIN_OF_MANY = 1e-4, 1e-10
# Rounds of descent and tests; Newton's steps in one; and those among them that fail to cut the promise so.
MAX_ROUNDS, MAX_NEWTON_STEPS, MAX_SLOW_STEPS, CONTRACTION = 30, 12, 3, 0.1
# Iterations of a descent by other steps from the start, and of one turn of the general loop.
OTHER_ITERATIONS, GENERAL_ITERATIONS = 100, 20
# Residuals have a pattern if neighbours are correlated by this many times what chance gives.
PATTERN = 2.0
# Two descents that end within this share of each parameter leave little hope for a third.
SAME_PLACE = 1e-2
# A bound holds its parameter if the cost would fall beyond it by this much in chi-square.
PRESSED = 1e-8
# A parameter has no effect to speak of if changing it by its size moves r by less than this share of r.
NO_EFFECT = 1e-6
# Beyond this many parameters, a Jacobian that is given is not backed up by differences.
MOST_DIFFERENCED = 150
# The statuses that no kink or jump brings about.
SMOOTH = Status.CONVERGED, Status.PRECISION_LIMIT, Status.FLAT

# Runs the general loop on an oracle from x for so many iterations, and passes each row on.
General = Callable[[ResidualOracle, Array, float, Callable[[Iteration], None]], Result]


class Ending(NamedTuple):
    """The point `is_best` if no other was found that matters to the error bars. Only then are there errors.

    `slopes` are for those, and `silent` marks the parameters that the residuals do not feel at first order.
    """

    status: Status
    message: str
    is_best: bool = False
    slopes: Slopes | None = None
    newton: Newton | None = None
    silent: Mask | None = None
    general: Result | None = None


def ending_of(finding: Finding, problem: Problem) -> Ending:
    return Ending(finding.status, finding.message(0.0, "Jacobian", problem.residuals.last_error))


def _for_iterations(count: int) -> Recorder:
    """A recorder that keeps nothing."""
    left = iter(range(count))
    return lambda *_: next(left, None) is not None


class _OutOfIterations(Exception):
    """Ends the course from wherever it is."""


class Course:
    """One fit. `point` is always the best so far, whatever interrupts it."""

    def __init__(
        self,
        problem: Problem,
        start: Point,
        x_scale: Array | None,
        maxiter: float,
        observers: list[Callable[[Iteration], None]],
    ) -> None:
        self.problem, self._x_scale, self._maxiter, self._observers = problem, x_scale, maxiter, observers
        if (slopes := problem.slopes(start)) is None:
            raise BadStartError(
                "The Jacobian at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
            )
        self._start, self._first_slopes, self._archive = start, slopes, Archive()
        self.descent = Descent(problem, start, slopes, rules.RELATIVE, x_scale)
        self._first_norms, gradient_norm = self.descent.model.norms, self.descent.gradient_norm()
        self.history = [
            Iteration(0, start.cost, gradient_norm, math.nan, math.nan, 0.0, "start", True, start.x)
        ]
        self._survey: Survey | None = None
        self._latest: tuple[Point, Slopes | None] | None = None
        self._recorded, self._other_metrics = start, [rules.PLAIN, rules.RELATIVE, rules.BY_EFFECT]
        if problem.jacobian is not None:
            self._latest = start, slopes

    @property
    def point(self) -> Point:
        return self.descent.point

    def run(self, general: General, *, own_steps: bool, gtol: float | None) -> Ending:
        """Without `own_steps` the general loop takes every step. With `gtol`, it has to reach that."""
        try:
            return self._rounds(general, own_steps, gtol)
        except _OutOfIterations:
            return ending_of(Finding.MAX_ITERATIONS, self.problem)

    def _rounds(self, general: General, own_steps: bool, gtol: float | None) -> Ending:
        problem, is_rough = self.problem, False
        is_few = problem.jacobian is None and is_small(self.point.x.size, self.point.r.size)
        last_gain = LAST_GAIN if is_few else LAST_GAIN_OF_MANY
        if own_steps:
            self._check_iterations()
            self.descent.run(
                problem.slopes if problem.jacobian is None else self._accurate, self._record, last_gain
            )
            if self.descent.wandered:
                self._try_other_steps(last_gain, is_first=True)
        for _ in range(MAX_ROUNDS):
            before = self.point
            plain, is_rough = self._plain_case(is_rough) if own_steps else (None, False)
            if plain is not None and (gtol is None or self._gradient_norm(plain) <= gtol):
                return plain
            if own_steps and plain is None and self._refresh():
                self._check_iterations()
                self.descent.run(self._accurate, self._record, last_gain)
                if self.descent.is_zero or problem.gain(before, self.point) > WORTH_A_ROUND:
                    continue
            if own_steps and plain is None and self._try_other_steps(last_gain):
                continue
            if (ending := self._hard_case(general, own_steps)) is not None:
                return ending
        return ending_of(Finding.ILL_CONDITIONED, problem)

    # The history.

    def _record(self, point: Point, gradient_norm: float, sigma: float, rho: float, step: Array) -> bool:
        self._append(point, gradient_norm, sigma, rho, norm(step), "found")
        check_deadline(0.0)
        return len(self.history) <= self._maxiter

    def _append(
        self, point: Point, gradient_norm: float, sigma: float, rho: float, length: float, outcome: str
    ) -> None:
        accepted, self._recorded = point is not self._recorded, point
        x = self._archive.keep(point.x) if accepted else self.history[-1].x
        row = Iteration(
            len(self.history), point.cost, gradient_norm, sigma, rho, length, outcome, accepted, x
        )
        self.history.append(row)
        for observer in self._observers:
            observer(row)

    def _move_to(self, point: Point, outcome: str, gradient_norm: float = math.nan) -> None:
        self._check_iterations()
        length, self.descent.point = norm(point.x - self.point.x), point
        sigma = 0.0 if outcome == "found" else math.nan
        gradient_norm = self.history[-1].gradient_norm if math.isnan(gradient_norm) else gradient_norm
        self._append(point, gradient_norm, sigma, math.nan, length, outcome)

    def _check_iterations(self) -> None:
        if len(self.history) > self._maxiter:
            raise _OutOfIterations

    def _gradient_norm(self, ending: Ending) -> float:
        assert ending.slopes is not None
        gradient = ending.slopes.matrix @ self.problem.derivatives(self.point.r)[0]
        return norm(gradient * self.problem.off_bounds(self.point.x))

    # Other ways down.

    def _try_other_steps(self, last_gain: float, *, is_first: bool = False) -> bool:
        """After a poor fit, steps of another shape may lead lower from the start. Says whether they did."""
        problem, before = self.problem, self.point
        while self._other_metrics and len(self.history) <= self._maxiter and self._is_poor():
            other = Descent(problem, self._start, self._first_slopes, self._other_metrics.pop(), None)
            other.run(problem.slopes, _for_iterations(OTHER_ITERATIONS), last_gain, may_leap=False)
            if problem.gain(self.point, other.point) > MATTERS:
                self._move_to(other.point, "escape", other.gradient_norm())
                self.descent = other
            elif (
                is_first
                and largest((other.point.x - self.point.x) / problem.sizes(self.point.x)) < SAME_PLACE
            ):
                break
        return self.point is not before

    def _is_poor(self) -> bool:
        r, descent = self.point.r, self.descent
        if descent.is_zero or norm(r) <= descent.noise / NO_EFFECT:
            return False
        is_lost = self._has_no_effect(self.point, descent.model.norms) & (
            self.problem.lower < self.problem.upper
        )
        return bool(is_lost.any()) or (r.size > 1 and dot(r[1:], r[:-1]) * r.size**0.5 > PATTERN * dot(r, r))

    def _has_no_effect(self, point: Point, norms: Array) -> Mask:
        return norms * self.problem.sizes(point.x) <= NO_EFFECT * norm(point.r)

    # The plain case.

    def _accurate(self, point: Point) -> Slopes | None:
        if self._latest is None or self._latest[0] is not point:
            if self.problem.jacobian is None:
                self._survey = self._differenced(point)
                self._latest = point, None if self._survey is None else self._survey.slopes
            else:
                self._latest = point, self.problem.slopes(point)
        return self._latest[1]

    def _differenced(self, point: Point) -> Survey | None:
        guide = self.descent.slopes
        norms = (
            self.descent.model.norms
            if self.problem.residuals.loss is None
            else np.linalg.norm(guide.matrix, axis=1)
        )
        return survey(self.problem, point, guide, norms)

    def _refresh(self) -> bool:
        """Give the descent an accurate Jacobian at its point, if that is finite."""
        point = self.point
        if (slopes := self._accurate(point)) is not None:
            self.descent.move_to(point, slopes)
        return slopes is not None

    def _plain_case(self, was_searched: bool) -> tuple[Ending | None, bool]:
        """Take Newton's steps until the strict test passes. Also says if the error bars were searched."""
        problem, last_promise, slow = self.problem, math.inf, 0
        for _ in range(MAX_NEWTON_STEPS):
            point = self.point
            if (slopes := self._accurate(point)) is None:
                break
            noise, is_zero = problem.rounding(point, slopes)
            if is_zero:
                return Ending(Status.CONVERGED, Finding.ZERO_RESIDUALS.message(), True, slopes), was_searched
            if (newton := self._newton(slopes, noise)) is None:
                break
            x = rules.end_of_step(point.x, newton.step, problem.lower, problem.upper)
            if newton.is_last:
                return self._confirmed(newton, x, noise, was_searched)
            slow, last_promise = slow + (newton.promise > CONTRACTION * last_promise), newton.promise
            reached = problem.point(x)
            if slow > MAX_SLOW_STEPS or not reached.cost <= point.cost + NOISE_LEVELS * problem.cost_noise(
                point, noise
            ):
                break
            self._move_to(reached, "found")
        return None, was_searched

    def _newton(self, slopes: Slopes, noise: float) -> Newton | None:
        problem, point, found = (
            self.problem,
            self.point,
            self._survey if self.problem.jacobian is None else None,
        )
        if problem.residuals.box is not None:
            gradient, free = slopes.matrix @ problem.derivatives(point.r)[0], problem.off_bounds(point.x)
            inwards = np.where(point.x == problem.lower, gradient, -gradient)
            least = self.descent.model.norms * max(math.sqrt(PRESSED * problem.variance(point)), noise)
            if not (free | (inwards > least) | (problem.lower == problem.upper)).all():
                return None
            if not free.any():
                still = np.zeros(free.size)
                return Newton(still, 0.0, True, still, slopes, np.empty((0, 0)), np.empty((0, free.size)))
        if found is not None and is_small(found.free.size, point.r.size):
            return from_pairs(problem, point, found, noise)
        return from_products(problem, point, slopes, found, noise)

    def _confirmed(
        self, newton: Newton, x: Array, noise: float, was_searched: bool
    ) -> tuple[Ending | None, bool]:
        """Probe one standard error around the point, and then take the last step, to x."""
        problem, point, slopes, direction = self.problem, self.point, newton.slopes, newton.direction
        blur = problem.cost_noise(point, noise)
        if direction.any():
            room = np.minimum(
                0.5 * problem.sizes(point.x), np.minimum(problem.upper - point.x, point.x - problem.lower)
            )
            length = min(problem.scatter(point, noise), 0.9 / largest(direction / (room + TINY)))
            along = partial(problem.along_jacobian, point, slopes)
            seen = probe(
                problem.residuals.probes, problem.residuals.cost, along,
                point.x, point.r, slopes.matrix, problem.derivatives(point.r)[0], direction, length, blur,
            )  # fmt: skip
            if not seen.confirms:
                lower = problem.lowest(seen.points, seen.values, point)
                if problem.gain(point, lower) > WORTH_A_ROUND:
                    self._move_to(lower, "escape")
                return None, was_searched
            if seen.is_rough and self._survey is not None and problem.jacobian is None:
                wide = error_bars.search(problem, point, self._survey, error_bars.WIDTHS[:1])
                if problem.gain(point, wide.point) > WORTH_A_ROUND and not was_searched:
                    self._move_to(wide.point, "escape")
                    return None, True
                slopes = wide.slopes or slopes
        if len(self.history) <= self._maxiter and (x != point.x).any():
            if not (reached := problem.point(x)).cost <= point.cost + NOISE_LEVELS * blur:
                return None, was_searched
            gradient = slopes.matrix @ problem.derivatives(reached.r)[0]
            self._move_to(reached, "found", norm(gradient * problem.off_bounds(x)))
        return Ending(Status.CONVERGED, Finding.STRICT.message(), True, slopes, newton), was_searched

    # The rest.

    def _hard_case(self, general: General, own_steps: bool) -> Ending | None:
        """The general verdict, and what the error bars make of it. None if the fit has to go on."""
        problem, before = self.problem, self.point
        self._check_iterations()
        left = self._maxiter + 1 - len(self.history)
        oracle = ResidualOracle(problem.residuals, problem.differences, problem.jacobian)
        found = general(oracle, before.x, min(left, GENERAL_ITERATIONS) if own_steps else left, self._follow)
        ending = Ending(found.status, found.message, general=found)
        if found.status is Status.MAX_ITERATIONS:
            self._check_iterations()
            ending = ending_of(Finding.ILL_CONDITIONED, problem)
        elif found.status in (Status.MAX_TIME, Status.STOPPED, Status.UNBOUNDED):
            return ending
        if own_steps and problem.gain(before, self.point) > MATTERS and not found.success:
            return None
        if not self._refresh():
            return ending
        if self.descent.is_zero:
            return Ending(Status.CONVERGED, Finding.ZERO_RESIDUALS.message(), True, self.descent.slopes)
        if not isinstance(self.descent.slopes.matrix, np.ndarray) or (
            problem.jacobian is not None and before.x.size > MOST_DIFFERENCED
        ):
            is_best = found.success or (
                found.status is not Status.WRONG_DERIVATIVES and not self._promises_more()
            )
            return ending._replace(is_best=is_best, slopes=self.descent.slopes)
        return self._within_error_bars(ending)

    def _promises_more(self, held: Mask | None = None) -> bool:
        """Whether the Gauss-Newton step in the other parameters promises a fall that matters."""
        problem, point = self.problem, self.point
        free = problem.off_bounds(point.x) if held is None else problem.off_bounds(point.x) & ~held
        fall = self.descent.model.step(free, np.zeros(free.size), problem.typical, math.inf).fall
        blur = NOISE_LEVELS * problem.cost_noise(point, self.descent.noise)
        return 2.0 * fall > MATTERS * problem.variance(point) + blur

    def _follow(self, row: Iteration) -> None:
        """Take over an iteration of the general loop."""
        if row.accepted:
            self.descent.point = Point(row.x, self.problem.residuals.at(row.x), row.fun)
        self._append(self.point, row.gradient_norm, row.sigma, row.rho, row.step_length, row.outcome)

    def _within_error_bars(self, ending: Ending) -> Ending | None:
        """Look for a lower point at the scale of the errors, and for the parameters that have no say."""
        problem, point, slopes = self.problem, self.point, self.descent.slopes
        free, blur = problem.off_bounds(point.x), NOISE_LEVELS * problem.cost_noise(point, self.descent.noise)
        found = self._survey if problem.jacobian is None else self._differenced(point)
        is_wrong = (
            problem.jacobian is not None
            and ending.status is not Status.CONVERGED
            and contradicts(found, slopes)
        )
        if found is not None and is_wrong:
            ending, slopes = ending_of(Finding.WRONG_DERIVATIVES, problem), found.slopes
        levelled, vanishing, lowest = error_bars.without_say(problem, point, slopes, free)
        is_felt, lowest = error_bars.is_felt_elsewhere(problem, point, levelled, lowest, self.descent.noise)
        is_smooth = (is_wrong or ending.status in SMOOTH) and not problem.measured_noise(point)
        if found is not None:
            wide = error_bars.search(problem, point, found, error_bars.WIDTHS[: 1 if is_smooth else None])
            lowest = min(lowest, wide.point, key=lambda each: each.cost)
            slopes = slopes if is_smooth or slopes.nullity else wide.slopes or slopes
        if point.cost - lowest.cost > blur:
            gain, is_success = problem.gain(point, lowest), ending.status is Status.CONVERGED
            if gain > MATTERS and ending.status is Status.WRONG_DERIVATIVES:
                return ending
            goes_on = gain > (WORTH_A_ROUND if is_success else MATTERS)
            if goes_on or (not is_success and len(self.history) <= self._maxiter):
                self._move_to(lowest, "escape")
            if goes_on:
                return None
        if ending.status is Status.CONVERGED and found is not None and is_linear(found.samples, found.error):
            # The general verdict works with J'J, in which a soft direction of J looks level.
            ending = ending_of(Finding.ILL_CONDITIONED, problem) if self._promises_more(levelled) else ending
        if is_felt and ending.status in (Status.STALLED, Status.CONVERGED):
            ending = ending_of(Finding.FLAT, problem)._replace(general=ending.general)
        elif ending.status is Status.STALLED:
            cause = error_bars.roughness(problem, point, self.descent.model.norms, self.descent.noise)
            ending = ending if cause is None else ending_of(cause, problem)._replace(general=ending.general)
        is_stuck = is_felt and (levelled & self._has_no_effect(self._start, self._first_norms)).any()
        is_level = free.any() and (levelled | ~free).all()
        on_plateau = ending.status is Status.FLAT and (is_stuck or is_level)
        return ending._replace(is_best=not on_plateau, slopes=slopes, silent=levelled | vanishing)
