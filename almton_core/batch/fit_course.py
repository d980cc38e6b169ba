"""A chunk of fits from their starts to their statuses, as `fitting/course.py` takes one.

A fit succeeds here only as the plain case, or with residuals of zero. One that does not ends as FLAT if

    (squares about the data's mean - squares about the fit) / variance  <=  3 n + 2 log(points),

so that its model finds no more than noise would give it, or if its descent came to rest without a pattern in
its residuals and with some error above its parameter's size. All others are left for single runs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch import fit_descent as lanes
from almton_core.batch import fit_verdict as verdict
from almton_core.batch.fit_kinks import find_kinks
from almton_core.batch.fit_residuals import Differenced
from almton_core.batch.functions import Traces, taken
from almton_core.batch_results import Table
from almton_core.fitting.course import MATTERS, MAX_NEWTON_STEPS, OTHER_ITERATIONS, SAME_PLACE, WORTH_A_ROUND
from almton_core.fitting.descent import FIRST_RADIUS, LANDING, LEAST_FLOOR
from almton_core.linalg.compiled import fit_steps as rules
from almton_core.linalg.compiled.fit_axes import LEFT_OF_SQUARES
from almton_core.linalg.vectors import EPS, TINY, generic_direction
from almton_core.models.gauss_newton import loss_weights
from almton_core.result import Status
from almton_core.taylor.box import OFF_BOUND
from almton_core.taylor.losses import Loss
from almton_core.verdict.findings import Finding
from almton_core.verdict.fits import MAX_PROBES, MISMATCH, NOISE_LEVELS, SHORTER

# The largest array of a block has about this many entries, so that a few of them fit in the cache.
BLOCK_ENTRIES = 24_000
# With fewer lanes the interpreter's time would dominate, and more gain nothing.
FEWEST_LANES, MOST_LANES = 16, 1024
# A descent that needs more iterations than this is no common case.
MOST_ITERATIONS = 200
# Rounds of descent and test, for fits whose test finds a lower point.
MAX_ROUNDS = 5
# Noise lets a model lower chi-square by 1 for each parameter on average, and rarely by more than this.
CHANCE_PER_PARAMETER = 3.0

NO_SIGNAL = (
    "The model explains no more of the data than it would of pure noise, and no strict minimizer was found. "
    "If there is a signal, start nearer to it."
)
ON_KINK = (
    "The model has a kink at x, so its derivatives cannot show a minimizer. Along the kink they promise "
    "no fall in chi-square that matters to the errors."
)
UNDETERMINED = (
    "The cost levels off, and the data do not determine the parameters whose errors are infinite. Bound or "
    "fix them, or start elsewhere."
)


class Options(NamedTuple):
    loss: Loss | None
    absolute: bool
    maxiter: float


class Course:
    """`x` is the best point of each fit so far, and `state` the lane in which its descent ended."""

    def __init__(self, residuals: Differenced, options: Options) -> None:
        self._residuals, self._options, self._fits = residuals, options, residuals.fits
        fits, evaluator = self._fits, residuals.evaluator
        (count, n), m = fits.start.shape, fits.y.shape[1]
        largest = max(m, evaluator.largest if isinstance(evaluator, Traces) else 0)
        self._width = min(max(BLOCK_ENTRIES // largest, FEWEST_LANES), MOST_LANES)
        self._has_bounds = bool(np.isfinite(fits.lower).any() or np.isfinite(fits.upper).any())
        self.x, self.state = fits.start.copy(), np.zeros(count, lanes.LANE)
        self._tests, self._covariances = np.zeros(count, verdict.TEST), np.full((count, n, n), math.nan)
        self._ends, self._directions = np.zeros((2, count, n))
        self._nit, self._nfev = np.zeros((2, count), np.intp)

    def run(self, rows: Indices, table: Table) -> Indices:
        """End these fits in the table. Returns those that are left for single runs."""
        fits, state, found = self._fits, self.state, self._tests["found"]
        self.x[rows], state[rows] = self._first_descent(rows)
        began_singular, confirmed = state["began_singular"].copy(), np.zeros(len(state), bool)
        started = rows[state["end"][rows] != lanes.UNDEFINED]
        is_new, on_kink = np.ones(len(state), bool), np.zeros(len(state), bool)
        self._try_other_steps(started[state["wandered"][started]], is_new, is_first=True)
        pending = started
        for _ in range(MAX_ROUNDS):
            pending = pending[self._nit[pending] < self._options.maxiter]
            confirmed[pending], is_lower = self._test(pending)
            failed = pending[~(confirmed[pending] | is_lower | (found[pending] == verdict.ZERO))]
            on_kink[pending] = False
            moved = [self._along_kinks(block, on_kink) for block in self._blocks(failed)]
            lower = np.concatenate([pending[is_lower], *moved])
            failed = np.setdiff1d(failed, lower)
            self.x[lower], state[lower] = self._descend(lower, self.x[lower], rules.RELATIVE, may_leap=False)
            pending = np.union1d(lower, self._try_other_steps(failed, is_new))
            found[pending] = verdict.NOT_PLAIN
            if not pending.size:
                break
        # The last round's descents have not been tested, so their costs and errors are not known.
        is_left = np.ones(len(state), bool)
        started = np.setdiff1d(started[~self._residuals.strays[started]], pending)
        if started.size:
            self._residuals.evaluator.check(self.x[started], taken(fits.data, started))

        def end(which: Indices, status: Status, message: str, cost: Array = self._tests["cost"]) -> None:
            which = which[is_left[which]]
            x, is_left[which] = self.x[which], False
            table.end(
                which, status, message, x=x, cost=cost[which], covariance=self._covariances[which],
                active_mask=np.where(x == fits.lower[which], -1, x == fits.upper[which]),
                nit=self._nit[which], nfev=self._nfev[which],
            )  # fmt: skip

        end(started[confirmed[started]], Status.CONVERGED, Finding.STRICT.message())
        end(started[found[started] == verdict.ZERO], Status.CONVERGED, Finding.ZERO_RESIDUALS.message())
        rest = started[is_left[started]]
        spent = rest[self._nit[rest] >= self._options.maxiter]
        self._covariances[spent] = math.nan
        end(spent, Status.MAX_ITERATIONS, Finding.MAX_ITERATIONS.message(), state["cost"])
        rest = rest[is_left[rest] & np.isfinite(self._tests["cost"][rest])]
        is_undetermined = self._mark_undetermined(rest)
        end(rest[self._is_noise(rest)], Status.FLAT, NO_SIGNAL)
        end(rest[on_kink[rest] & ~is_undetermined], Finding.KINK.status, ON_KINK)
        # A Jacobian that was singular from the start may be so everywhere, and x a singular minimizer.
        at_rest = (state["end"] == lanes.ARRIVED) & ~state["has_pattern"] & ~began_singular
        end(rest[is_undetermined & at_rest[rest]], Status.FLAT, UNDETERMINED)
        return rows[is_left[rows]]

    # The descent.

    def _first_descent(self, rows: Indices) -> tuple[Array, Any]:
        """A start on a bound where the model is not smooth is moved inside."""
        start, lower, upper = self._fits.start, self._fits.lower, self._fits.upper
        x, state = self._descend(rows, start[rows], rules.RELATIVE)
        if self._has_bounds and (again := np.flatnonzero(state["end"] == lanes.UNDEFINED)).size:
            own = rows[again]
            sides = np.where(start[own] == lower[own], -1, start[own] == upper[own])
            sizes = np.minimum(np.where(start[own] == 0.0, 1.0, np.abs(start[own])), upper[own] - lower[own])
            start[own] -= OFF_BOUND * sides * sizes
            x[again], state[again] = self._descend(own, start[own], rules.RELATIVE)
        return x, state

    def _descend(
        self, rows: Indices, starts: Array, metric: int, *, may_leap: bool = True, most: int = MOST_ITERATIONS
    ) -> tuple[Array, Any]:
        """The ends of these descents, and their lanes. A lane that ends takes the next fit at once."""
        fits, options, width = self._fits, self._options, min(self._width, rows.size)
        n, m = starts.shape[1], fits.y.shape[1]
        settings = np.array([(
            self._residuals.accuracy, FIRST_RADIUS[metric], min(most, options.maxiter), metric, may_leap,
            options.loss is None, options.absolute, self._has_bounds,
        )], lanes.SETTINGS)  # fmt: skip
        state, vectors = np.zeros(width, lanes.LANE), np.zeros((width, lanes.SIZES + 1, n))
        kept, (triangles, factors) = np.empty((width, n + 1, m)), np.zeros((2, width, n + 1, n + 1))
        ends, last_states = np.empty(starts.shape), np.zeros(rows.size, lanes.LANE)
        slots, places, taken_up = np.arange(width), np.arange(width), width
        vectors[:, lanes.NEXT], state["points"] = starts[:width], fits.points[rows[:width]]
        new, are_alike = places, not fits.data and bool((starts == starts[:1]).all())
        # Each lane ends after a bounded number of evaluations for each of its iterations.
        while slots.size:
            own = rows[places]
            r, J, costs = self._residuals.linear(vectors[slots, lanes.NEXT], own, new.size * are_alike)
            if options.loss is not None:
                costs, pull, bends, slopes = _robust(options.loss, r, costs)
                share = (state["cost"][slots] - costs) / (np.abs(state["cost"][slots]) + TINY)
                floor = np.where(state["nfev"][slots], np.clip(share / LANDING, LEAST_FLOOR, 1.0), 1.0)
                weights = loss_weights(bends, slopes, floor[:, None])  # type: ignore[arg-type]
                r, J = pull / weights, J * weights[:, None]
            ended = lanes.advance(
                state,
                vectors,
                kept,
                triangles,
                factors,
                slots,
                own,
                r,
                J,
                costs,
                fits.lower,
                fits.upper,
                settings,
            )
            done = slots[ended]
            ends[places[ended]] = vectors[done, lanes.X]
            lanes.move_lanes(state, done, last_states, places[ended])
            new = np.arange(taken_up, min(taken_up + done.size, rows.size))
            refilled, taken_up = done[: new.size], taken_up + new.size
            vectors[refilled, lanes.NEXT], state["points"][refilled] = starts[new], fits.points[rows[new]]
            slots, places = np.concatenate([slots[~ended], refilled]), np.concatenate([places[~ended], new])
        self._nfev[rows] += last_states["nfev"]
        self._nit[rows] += last_states["nit"] if most == MOST_ITERATIONS else 0
        return ends, last_states

    def _variances(self, costs: Array, rows: Indices) -> Array:
        variances = 2.0 * np.abs(costs) / np.maximum(self._fits.points[rows] - self.x.shape[1], 1.0)
        return np.asarray(np.minimum(variances, 1.0 if self._options.absolute else math.inf) + TINY)

    def _try_other_steps(self, rows: Indices, is_new: Mask, *, is_first: bool = False) -> Indices:
        """After a poor fit, steps of another shape may lead lower from the start. Returns where they did."""
        state, start, improved = self.state, self._fits.start, [rows[:0]]
        rows = rows[is_new[rows] & (self._nit[rows] < self._options.maxiter)]
        for metric in (rules.BY_EFFECT, rules.RELATIVE, rules.PLAIN):
            if not (rows := rows[state["is_poor"][rows]]).size:
                break
            x, other = self._descend(rows, start[rows], metric, may_leap=False, most=OTHER_ITERATIONS)
            is_lower = 2.0 * (state["cost"][rows] - other["cost"]) > MATTERS * self._variances(
                other["cost"], rows
            )
            is_same = (np.abs(x - self.x[rows]) < SAME_PLACE * self._sizes(rows)).all(axis=1)
            improved.append(better := rows[is_lower])
            self.x[better], state[better] = x[is_lower], other[is_lower]
            rows = rows[is_lower | ~(is_same & is_first)]
        is_new[rows] = False
        return np.unique(np.concatenate(improved))

    def _sizes(self, rows: Indices) -> Array:
        start = self._fits.start[rows]
        return np.maximum(np.abs(self.x[rows]), np.where(start == 0.0, 1.0, np.abs(start)))

    # The verdict.

    def _blocks(self, rows: Indices) -> list[Indices]:
        return [rows[first : first + self._width] for first in range(0, rows.size, self._width)]

    def _test(self, rows: Indices) -> tuple[Mask, Mask]:
        """Newton's steps, then probes. Says which fits are confirmed, and which found a lower point."""
        tests, pending = self._tests, rows
        tests["cost"][rows], tests["points"][rows], self._ends[rows] = (
            math.inf,
            self._fits.points[rows],
            self.x[rows],
        )
        for _ in range(MAX_NEWTON_STEPS):
            for block in self._blocks(pending):
                self._examine(block)
            self._nfev[pending] += 1
            pending = pending[
                (tests["found"][pending] == verdict.STEP) & (self._nit[pending] < self._options.maxiter)
            ]
            self._nit[pending] += 1
        confirmed, is_lower = np.zeros((2, len(tests)), bool)
        pending = rows[tests["found"][rows] == verdict.LAST_STEP]
        # With every parameter pressed against a bound, there is no direction to probe.
        confirmed[pending] = ~self._directions[pending].any(axis=1)
        pending = pending[~confirmed[pending]]
        for _ in range(MAX_PROBES):
            pending = pending[0.5 * tests["length"][pending] ** 2 >= NOISE_LEVELS * tests["blur"][pending]]
            if not pending.size:
                break
            pending = np.concatenate(
                [self._probe(block, confirmed, is_lower) for block in self._blocks(pending)]
            )
            tests["length"][pending] *= SHORTER
        last = rows[confirmed[rows]]
        self.x[last] = self._ends[last]
        tests["cost"][last] = np.maximum(tests["cost"][last] - 0.5 * tests["promise"][last], 0.0)
        return confirmed[rows], is_lower[rows]

    def _examine(self, rows: Indices) -> None:
        fits, loss = self._fits, self._options.loss
        r, J, second, axes, errors = self._residuals.quadratic(self._ends[rows], rows)
        costs, for_errors = 0.5 * np.einsum("ij,ij->i", r, r), np.empty((0, 0, 0))
        if loss is None:
            S, bends = second(r)
        else:
            costs, pull, curvatures, slopes = _robust(loss, r, costs)
            (S, bends), weights = second(pull), loss_weights(curvatures, slopes, LEFT_OF_SQUARES**2)
            # What the model has changed of the loss's curvature belongs to S.
            S += (J * (curvatures - weights**2)[:, None]) @ J.mT
            # The weights change too, once a step moves the residuals by the loss's scale.
            norms = np.sqrt((J * J).sum(axis=2))
            bends += norms[:, None] * norms[:, :, None] / loss.scale
            for_errors = J * np.sqrt(np.maximum(curvatures, EPS))[:, None]
            r, J = pull / weights, J * weights[:, None]
        verdict.examine(
            self._tests, self.x, self._ends, self._directions, self._covariances, rows, fits.start,
            fits.lower, fits.upper, r, J, for_errors, costs, S, bends, axes, errors,
            generic_direction(J.shape[1]), self._options.absolute, self._residuals.final_accuracy,
        )  # fmt: skip

    def _probe(self, rows: Indices, confirmed: Mask, is_lower: Mask) -> Indices:
        """Sample both sides of each point. Returns the fits for which a shorter probe is to be tried."""
        level, length, tilt, blur = (self._tests[name][rows] for name in ("cost", "length", "tilt", "blur"))
        points = [self.x[rows] + side * length[:, None] * self._directions[rows] for side in (1.0, -1.0)]
        ahead, behind = (self._cost(each, rows) for each in points)
        rise, lowest = 0.5 * length * length, np.fmin(ahead, behind)
        misses = np.maximum(
            np.abs(ahead - level - length * tilt - rise), np.abs(behind - level + length * tilt - rise)
        )
        self._nfev[rows] += 2
        confirmed[rows] = holds = misses <= MISMATCH * rise
        falls = ~holds & (lowest < level - np.abs(length * tilt) - NOISE_LEVELS * blur)
        is_lower[rows] = moves = falls & (
            2.0 * (level - lowest) > WORTH_A_ROUND * self._variances(lowest, rows)
        )
        self.x[rows[moves]] = np.where((ahead == lowest)[:, None], *points)[moves]
        return np.asarray(rows[~(holds | falls)])

    def _cost(self, x: Array, rows: Indices) -> Array:
        r, costs = self._residuals.at(x, rows)
        return costs if self._options.loss is None else _robust(self._options.loss, r, costs)[0]

    # The common failures.

    def _along_kinks(self, rows: Indices, on_kink: Mask) -> Indices:
        """Mark the fits whose best point is on a kink. Returns those that have moved down along one."""
        fits, loss, costs = self._fits, self._options.loss, self._tests["cost"][rows]
        x, lower, upper = self.x[rows], fits.lower[rows], fits.upper[rows]
        r, squares = self._residuals.at(x, rows)
        variance = 2.0 * costs / np.maximum(fits.points[rows] - x.shape[1], 1.0)
        kinks = find_kinks(
            lambda points: self._residuals.linear(np.clip(points, lower, upper), rows)[1], x,
            r if loss is None else _robust(loss, r, squares)[1], self._covariances[rows],
            np.ones(rows.size) if self._options.absolute else variance,
        )  # fmt: skip
        on_kink[rows] = kinks.found & (kinks.promise <= WORTH_A_ROUND)
        if not (going := np.flatnonzero(kinks.found & ~on_kink[rows])).size:
            return rows[:0]
        points = np.clip(x + kinks.step, lower, upper)[going]
        falls = self._cost(points, rows[going]) < costs[going]
        on_kink[rows[going]] = ~falls & (kinks.promise[going] <= MATTERS)
        self.x[rows[going[falls]]] = points[falls]
        return rows[going[falls]]

    def _is_noise(self, rows: Indices) -> Mask:
        """The inequality at the head of this file. A fit far worse than the mean has missed a signal."""
        fits, costs = self._fits, self._tests["cost"][rows]
        weights = fits.weights[rows] if fits.weights.size else np.ones((1, fits.y.shape[1]))
        y = np.where(weights == 0.0, 0.0, fits.y[rows]) * weights
        if fits.whitening is not None:
            y, weights = (y[:, None] @ fits.whitening.T)[:, 0], weights @ fits.whitening.T
        r = y - weights * ((y * weights).sum(axis=1) / (weights * weights).sum(axis=1))[:, None]
        level = 0.5 * (r * r).sum(axis=1)
        if self._options.loss is not None and rows.size:
            level = _robust(self._options.loss, r, level)[0]
        n, points = self.x.shape[1], fits.points[rows]
        gain = (level - costs) * np.maximum(points - n, 1.0) / costs
        return np.asarray(np.abs(gain) <= CHANCE_PER_PARAMETER * n + 2.0 * np.log(points))

    def _mark_undetermined(self, rows: Indices) -> Mask:
        """Make each error that is above its parameter's size infinite. Says which fits have one."""
        covariances = self._covariances[rows]
        unknown = np.sqrt(covariances.diagonal(axis1=1, axis2=2)) >= self._sizes(rows)
        covariances[(unknown[:, None] | unknown[:, :, None]) & ~np.isnan(covariances)] = math.inf
        self._covariances[rows] = covariances
        return np.asarray(unknown.any(axis=1))


def _robust(loss: Loss, r: Array, squares: Array) -> tuple[Array, Array, Array, Array]:
    """The costs under a loss, and the results of `Loss.derivatives`, with a row for each lane."""
    values, *derivatives = (
        each.reshape(r.shape) for each in loss.terms(np.where(np.isfinite(r), r, 0.0).ravel())
    )
    pull, bends, slopes = derivatives
    return np.where(squares < math.inf, values.sum(axis=1), math.nan), pull, bends, slopes
