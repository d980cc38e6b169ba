"""The fit of the parameters that all rows of a batch share.

For given shared values, the engine fits each row's own. The rows' Schur complements add up to the
Gauss-Newton Hessian H of the least total cost, on which steps are taken here. The answer is tested as the
engine's is: by values one standard error away, and by profiles where those do not rise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, lsq_linear

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import EPS, TINY, typical_size
from almton_core.verdict.findings import Finding

MAX_STEPS, MAX_ROUNDS = 200, 10
# A step first changes no parameter by more than this share of its size. The share shrinks after a step that
# gains less than the first part of its promise, and grows after one that gains more than the second.
FIRST_RADIUS, SHRINK, GROW, LEAST_RADIUS = 0.5, 0.25, 2.0, 1e-12
POOR_RHO, GOOD_RHO = 0.25, 0.7
# Changes in chi-square: one that matters to the error bars; one that counts as level; one that the rows' own
# convergence may hide, below which a step is judged by the slopes; and that at which the descent ends.
MATTERS, LEVEL, HIDDEN, LAST_GAIN = 0.1, 1e-2, 1e-4, 1e-12
# Once a step gains less than this share of the cost, the last change in the slopes corrects H.
NEAR = 1e-2
# A direction with less than this share of its columns' squares is redundant: the error of a difference.
REDUNDANT = 1e-13
# A test moves no parameter by more than this share of its size. A profile's legs grow by this factor, and it
# is open if it is still level at this multiple of the parameter's size.
LONGEST_TEST, GROWTH, FAR = 0.4, 3.0, 1e3
MAX_LEGS = 60
# An end of an interval is found to this share of its distance.
END_ACCURACY = 1e-5
# A parameter follows an open direction if that moves it by this share of its error, over one of its own
# sizes.
FOLLOWING = 0.3


class Pass(NamedTuple):
    """The rows' fits at these shared values. The sums are over the rows that are `included`.

    `freedom` is their residuals less their own parameters. `squares` are those of the shared columns of J.
    `rows` is for whoever makes the passes.
    """

    values: Array
    costs: Array
    included: Mask
    hessian: Array
    gradient: Array
    squares: Array
    freedom: int
    rows: Any

    @property
    def cost(self) -> float:
        return float(self.costs[self.included].sum())

    def rise_to(self, other: "Pass") -> float:
        """In the cost of this one's rows. Infinite if any of them is undefined there."""
        rise = float((other.costs - self.costs)[self.included].sum())
        return math.inf if math.isnan(rise) else rise


class Verdict(NamedTuple):
    """`covariance` is that of the shared parameters, but for the `open_axes`: a column for each."""

    best: Pass
    finding: Finding
    covariance: Array | None = None
    open_axes: Array | None = None
    openings: tuple[int, ...] = ()


# From shared values and an earlier pass to start from, to a pass. From a pass to one with each row that has a
# lower minimum from its first start there.
Evaluate = Callable[[Array, Pass], Pass]
Review = Callable[[Pass], Pass]


class SharedFit:
    """`best` is always the lowest pass so far."""

    def __init__(
        self, evaluate: Evaluate, first: Pass, lower: Array, upper: Array, *, is_absolute: bool
    ) -> None:
        self.best = first
        self.steps = 0
        self._evaluate = evaluate
        self._lower = lower
        self._upper = upper
        self._typical = typical_size(first.values)
        self._is_absolute = is_absolute

    def run(self, review: Review) -> Verdict:
        for _ in range(MAX_ROUNDS):
            self.best = self._descended(self.best, np.zeros(self._lower.size, bool), LAST_GAIN)
            if self.steps >= MAX_STEPS:
                return Verdict(self.best, Finding.MAX_ITERATIONS)
            before, self.best = self.best, review(self.best)
            is_same = (before.included == self.best.included).all()
            if is_same and self._chi2(before, self.best) > -LEVEL and (verdict := self._tested()) is not None:
                return verdict
        return Verdict(self.best, Finding.ILL_CONDITIONED)

    def freedom(self, state: Pass) -> int:
        return state.freedom - int(np.count_nonzero(self._is_free(state.values)))

    def variance(self, state: Pass) -> float:
        """That of a residual, pooled over the rows."""
        freedom = self.freedom(state)
        return 1.0 if self._is_absolute else 2.0 * state.cost / freedom if freedom > 0 else math.inf

    def _unit(self, state: Pass) -> float:
        """The change in the cost that is 1 in chi-square, or clear of rounding in exact data."""
        scatter = 2.0 * state.cost / max(self.freedom(state), 1)
        rounding = EPS * float(np.sqrt(state.squares) @ self._sizes(state.values))
        return 0.5 * max(
            min(scatter, 1.0) if self._is_absolute else scatter, (rounding / LEVEL**2) ** 2, TINY
        )

    def _chi2(self, state: Pass, other: Pass) -> float:
        return state.rise_to(other) / self._unit(state)

    def _sizes(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self._typical)

    def _is_free(self, values: Array) -> Mask:
        return (self._lower < values) & (values < self._upper)

    # The descent.

    def _descended(self, state: Pass, held: Mask, last_gain: float) -> Pass:
        """Only the main descent, in which none is held, counts its steps and keeps `best`."""
        radius, hessian, last_promise = FIRST_RADIUS, state.hessian, math.inf
        for _ in range(MAX_STEPS - (0 if held.any() else self.steps)):
            values, is_whole = self._step(state, hessian, held, radius)
            move = values - state.values
            fall = float(-move @ (state.gradient + 0.5 * hessian @ move))
            promise = fall / self._unit(state)
            if not promise > last_gain or radius < LEAST_RADIUS or last_promise <= promise < HIDDEN:
                break
            # On the way to infinity, the last steps gain nothing that counts.
            if promise < HIDDEN * LEVEL and not is_whole:
                break
            trial = self._evaluate(values, state)
            rho = -state.rise_to(trial) / fall
            if promise < HIDDEN and self._chi2(state, trial) < HIDDEN:
                rho = 1.0
            length = float(np.abs(move / self._sizes(state.values)).max())
            radius = (
                SHRINK * length
                if rho < POOR_RHO
                else max(radius, GROW * length)
                if rho > GOOD_RHO
                else radius
            )
            if rho > 0.0 and trial.included.any():
                is_near = fall < NEAR * state.cost and (trial.included == state.included).all()
                hessian = (
                    _with_secant(trial.hessian, move, trial.gradient - state.gradient)
                    if is_near
                    else trial.hessian
                )
                state = trial
                last_promise = promise if is_whole else math.inf
            if not held.any():
                self.steps += 1
                self.best = state
        return state

    def _step(self, state: Pass, hessian: Array, held: Mask, radius: float) -> tuple[Array, bool]:
        """The least of the model within the bounds and the radius, and whether it is inside that."""
        values, reach = state.values.copy(), radius * self._sizes(state.values)
        moving = ~held & (self._lower < self._upper) & (state.squares > 0.0)
        if not moving.any():
            return values, True
        norms = np.sqrt(state.squares[moving])
        bends, axes = np.linalg.eigh(hessian[np.ix_(moving, moving)] / np.outer(norms, norms))
        roots = np.sqrt(np.maximum(bends, REDUNDANT))
        target = np.where(bends > REDUNDANT, -(state.gradient[moving] / norms) @ axes / roots, 0.0)
        low = np.maximum(self._lower, values - reach)[moving]
        high = np.minimum(self._upper, values + reach)[moving]
        # The solver's tolerances are absolute.
        if not (scale := np.abs(target).max()):
            return values, True
        limits = [(each - values[moving]) * norms / scale for each in (low, high)]
        found = lsq_linear(roots[:, None] * axes.T, target / scale, limits, "bvls", tol=EPS)
        sides = found.active_mask
        inside = np.clip(values[moving] + found.x * scale / norms, low, high)
        values[moving] = np.select([sides < 0, sides > 0], [low, high], inside)
        return values, not (self._is_free(values)[moving] & (sides != 0)).any()

    # The verdict.

    def _tested(self) -> Verdict | None:
        """None if a lower point was found."""
        state = self.best
        free, sizes = self._is_free(state.values), self._sizes(state.values)
        promised = self._step(state, state.hessian, np.zeros(free.size, bool), FIRST_RADIUS)[0] - state.values
        promise = -promised @ (state.gradient + 0.5 * state.hessian @ promised) / self._unit(state)
        axes, is_redundant = self._axes(state, free)
        lengths = np.abs(axes / sizes[:, None]).max(axis=0, initial=0.0)
        is_soft = is_redundant | (lengths > 1.0)
        for k, axis in enumerate(axes.T):
            share = min(1.0, LONGEST_TEST / lengths[k])
            for sign in (1.0, -1.0):
                values = state.values + sign * share * axis
                trial = self._evaluate(np.clip(values, self._lower, self._upper), state)
                if (rise := self._chi2(state, trial)) < -LEVEL:
                    self.best = trial
                    return None
                is_soft[k] |= rise < MATTERS * share**2 and (trial.values == values).all()
        if promise > MATTERS:
            return Verdict(state, Finding.STALLED)
        return self._profiled(axes, is_soft, is_redundant)

    def _axes(self, state: Pass, free: Mask) -> tuple[Array, Mask]:
        """A column for each principal axis, over which chi-square rises by 1; and the redundant."""
        norms = np.sqrt(np.maximum(state.squares[free], TINY))
        bends, vectors = np.linalg.eigh(state.hessian[np.ix_(free, free)] / np.outer(norms, norms))
        axes = np.zeros((free.size, bends.size))
        axes[free] = (
            vectors / norms[:, None] * np.sqrt(2.0 * self._unit(state) / np.maximum(bends, REDUNDANT))
        )
        return axes, bends <= REDUNDANT

    def _profiled(self, axes: Array, is_soft: Mask, is_redundant: Mask) -> Verdict | None:
        state = self.best
        sizes, openings, is_open = self._sizes(state.values), [0] * len(axes), np.zeros(is_soft.size, bool)
        finding = Finding.SINGULAR if is_redundant.any() else Finding.STRICT
        for k in np.flatnonzero(is_soft):
            j = int(np.abs(axes[:, k] / sizes).argmax())
            ends = [self._bracket(j, sign, abs(axes[j, k]), self._unit(state)) for sign in (-1.0, 1.0)]
            if self.best is not state:
                return None
            down, up = (
                outside is None and inside not in (self._lower[j], self._upper[j]) for inside, outside in ends
            )
            is_open[k] = down or up or is_redundant[k]
            is_level = is_redundant[k] and state.squares[j] * sizes[j] ** 2 > LEVEL * self._unit(state)
            if (down or up) and not (is_level and all(self._is_level_to_its_end(j, *each) for each in ends)):
                finding = Finding.RUNS_AWAY
                openings[j] = 4 if down and up else 1 if up else 2
        closed = axes[:, ~is_open]
        covariance = closed @ closed.T * (self.variance(state) / (2.0 * self._unit(state)))
        loose = axes[:, is_open] / np.abs(axes[:, is_open] / sizes[:, None]).max(axis=0, initial=0.0)
        return Verdict(state, finding, covariance, loose, tuple(openings))

    def _is_level_to_its_end(self, j: int, inside: float, outside: float | None) -> bool:
        """A factor of a product is redundant up to zero, where the product ends."""
        return outside is None or abs(inside) <= self._next_to_zero(j)

    def _next_to_zero(self, j: int) -> float:
        return float(min(abs(self.best.values[j]), self._typical[j]) / FAR)

    # Profiles.

    def _refitted(self, j: int, value: float, start: Pass) -> Pass:
        """The best with parameter j held at this value. The others set out along their tangent."""
        held = np.arange(start.values.size) == j
        others = ~held & self._is_free(start.values)
        values = np.where(held, value, start.values)
        tangent = np.linalg.lstsq(start.hessian[np.ix_(others, others)], -start.hessian[others, j])[0]
        reach = FIRST_RADIUS * self._sizes(values)[others]
        values[others] += np.clip(tangent * (value - start.values[j]), -reach, reach)
        trial = self._evaluate(np.clip(values, self._lower, self._upper), start)
        return self._descended(trial, held, HIDDEN * LEVEL) if start.rise_to(trial) < math.inf else trial

    def _bracket(self, j: int, sign: float, error: float, rise: float) -> tuple[float, float | None]:
        """The last value at which the cost has not risen so much, and the first at which it has, if any.

        It stops at a lower point, which becomes `best`.
        """
        centre = last = self.best
        size = self._sizes(centre.values)[j]
        leg = min(error, LONGEST_TEST * size)
        for _ in range(MAX_LEGS):
            inside = float(last.values[j])
            if sign * inside < 0.0 and abs(inside) > self._next_to_zero(j) and error > size:
                leg = min(leg, (1.0 - 1.0 / GROWTH) * abs(inside))
            value = float(np.clip(inside + sign * leg, self._lower[j], self._upper[j]))
            if value == inside or sign * inside > FAR * size:
                break
            trial = self._refitted(j, value, last)
            if not centre.rise_to(trial) < rise:
                self._inside = last
                return inside, value
            if self._chi2(centre, trial) < -MATTERS:
                self.best = trial
                break
            last = trial
            leg = (GROWTH - 1.0) * min(abs(value - centre.values[j]), max(abs(value), leg))
        return float(last.values[j]), None

    def interval(self, j: int, rise: float) -> list[float]:
        """The values of a shared parameter at which the least cost has risen so much."""
        centre, ends = self.best, []
        axes, _ = self._axes(centre, self._is_free(centre.values) | (np.arange(centre.values.size) == j))
        error = float(np.linalg.norm(axes[j])) * math.sqrt(rise / self._unit(centre))

        def miss(value: float) -> float:
            found = centre.rise_to(self._refitted(j, value, self._inside))
            return min(math.sqrt(max(found, 0.0) / rise), GROWTH) - 1.0

        for sign, bound in ((-1.0, self._lower[j]), (1.0, self._upper[j])):
            inside, outside = self._bracket(j, sign, error, rise) if 0.0 < rise < math.inf else (bound, None)
            self.best = centre
            if outside is None:
                ends.append(float(bound if rise else centre.values[j]))
                continue
            known = {inside: math.sqrt(max(centre.rise_to(self._inside), 0.0) / rise) - 1.0}
            tolerance = END_ACCURACY * abs(outside - centre.values[j])
            ends.append(
                _root(lambda value, known=known: known.get(value) or miss(value), inside, outside, tolerance)
            )
        return ends


def _root(function: Callable[..., float], inside: float, outside: float, tolerance: float) -> float:
    try:
        return float(
            brentq(function, inside, outside, xtol=max(tolerance, TINY), maxiter=MAX_LEGS, disp=False)
        )
    # A second refit at the outer end, from another start, may come out just inside.
    except ValueError:
        return outside


def _with_secant(hessian: Array, move: Array, change: Array) -> Array:
    """BFGS's update, which adds the residuals' own curvature along the last step."""
    expected = hessian @ move
    if not (move @ change > 0.0 and move @ expected > 0.0):
        return hessian
    return (
        hessian
        - np.outer(expected, expected) / (move @ expected)
        + np.outer(change, change) / (move @ change)
    )
