"""The paper's Algorithm 1 for a block of lanes, all in step. A lane that stops leaves the block.

A lane succeeds only by the strict test of `verdict/curvature.py`, with f's rounding for its noise. It fails
here only if it runs out of iterations or far away, if f does not rise again along the way that it came, or if
x keeps growing along a curved valley in which f has levelled off.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch import run_kernels
from almton_core.batch.driver import Chunk
from almton_core.batch.functions import Traces, taken
from almton_core.batch.run_pinning import pinned, restricted
from almton_core.linalg.compiled.blocks import Cubics, Trials
from almton_core.linalg.vectors import EPS, TINY, generic_direction
from almton_core.run.acceptance import LEVELLING
from almton_core.taylor.certificate import RESIDUAL_TOLERANCE
from almton_core.taylor.model import sizes_at
from almton_core.verdict.curvature import MISMATCH
from almton_core.verdict.findings import Finding
from almton_core.verdict.noise import MARGIN
from almton_core.verdict.scales import CLEARLY, CLOSE
from almton_core.verdict.stopping import ENORMOUS, HUGE, IDLE_ITERATIONS, RESOLVED

# A run that needs more iterations than this is no common case, and gains from all that a single run can do.
MOST_ITERATIONS = 100
# Multiples of a run's whole move at which f is tried beyond its end.
BEYOND = (0.1, 1.0, 10.0)
# A run is on its way to infinity if x has grown by the first factor, and by the second over the later half of
# those iterations, in which f has fallen by less than `LEVELLING` of itself.
FAR_AWAY, STILL_GROWING = 1e3, 3.0


class Options(NamedTuple):
    """`strategy` and `backend` are the plugins, both of which offer rules for lanes."""

    strategy: Any
    backend: Any
    gtol: float | None
    maxiter: float
    keeps_history: bool


def _norms(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def _largest(rows: Array) -> Array:
    return np.asarray(np.abs(rows.T.copy()).max(axis=0))


def _rounding(values: Array) -> Array:
    return MARGIN * EPS * np.abs(values) + TINY


class Lanes:
    """`whole` has the derivatives at each lane's best point, and `cubics` the same in its free variables."""

    def __init__(self, evaluator: Traces, chunk: Chunk, options: Options) -> None:
        self._evaluator, self._chunk, self._options = evaluator, chunk, options
        count, n = chunk.start.shape
        self._has_bounds = bool(np.isfinite(chunk.lower).any() or np.isfinite(chunk.upper).any())
        self._solve_block = partial(options.backend._lanes(), tolerance=RESIDUAL_TOLERANCE)
        self.strays, everything = np.zeros(count, bool), np.arange(count)
        self.nit, self.nfev, self.njev, self._idle = np.zeros((4, count), np.intp)
        self.f = self._values(chunk.start, everything)
        self.whole, self.cubics, self.is_smooth = self._derivatives(chunk.start.copy(), everything)
        self.is_smooth &= np.isfinite(self.f)
        self._typical = sizes_at(chunk.start, self.f[:, None], self.cubics.g, self.cubics.H[:, :: n + 1])
        self._reach = np.maximum(1.0, np.maximum(_largest(chunk.start), _largest(self._typical)))
        self._first, self._middle, self._is_diverging = self.f.copy(), self.f.copy(), np.zeros(count, bool)
        self._halfway_length, self._halfway_value = np.full((2, count), math.inf)
        self.inverses = np.full((count, n, n), math.nan)
        self.log: list[Array] = []
        self._record(everything, math.nan, math.nan, 0.0, False, True)

    # The function.

    def _reporter(self, lanes: Indices) -> Callable[[Any], None]:
        return lambda places: self.strays.__setitem__(lanes[places], True)

    def _values(self, x: Array, lanes: Indices) -> Array:
        """NaN where f is undefined or infinite."""
        if not lanes.size:
            return np.empty(0)
        self.nfev[lanes] += 1
        values = self._evaluator.values(x, taken(self._chunk.data, lanes), self._reporter(lanes))[:, 0]
        return np.where(np.isfinite(values), values, math.nan)

    def _derivatives(self, x: Array, lanes: Indices) -> tuple[Cubics, Cubics, Mask]:
        """In all the variables, and in the free ones; and where the gradient and the Hessian are finite."""
        n = x.shape[1]

        def evaluated(places: Any, strong: bool) -> list[Array]:
            g, H, T = self._evaluator.gathered(
                x[places], taken(self._chunk.data, lanes[places]), self._reporter(lanes[places]),
                [(n,), (n, n), (n, n, n)], lambda trace, *at: trace.derivatives(*at, 3, strong),
            )  # fmt: skip
            return [g, (0.5 * H + 0.5 * H.mT).reshape(-1, n * n), T.reshape(-1, n, n * n)]

        self.njev[lanes] += 1
        whole, is_smooth = Cubics(x, *evaluated(slice(None), False)), np.ones(len(x), bool)
        if not all(np.isfinite(each).all() for each in whole[1:]):
            again = np.flatnonzero(~np.isfinite(whole.g.sum(1) + whole.H.sum(1) + whole.T.sum((1, 2))))
            g, H, T = evaluated(again, True)
            whole.g[again], whole.H[again], whole.T[again] = g, H, np.nan_to_num(T, posinf=0.0, neginf=0.0)
            is_smooth[again] = np.isfinite(g.sum(1) + H.sum(1))
        return (
            whole,
            restricted(whole, self._free(x, whole.g, lanes)) if self._has_bounds else whole,
            is_smooth,
        )

    def _free(self, x: Array, g: Array, lanes: Indices) -> Mask:
        lower, upper = self._chunk.lower[lanes], self._chunk.upper[lanes]
        return np.asarray(~((x == lower) & (g > 0.0) | (x == upper) & (g < 0.0) | (lower == upper)))

    def _after(self, x: Array, step: Array, lanes: Indices) -> Array:
        """x + step, exactly on each bound that the step reaches."""
        if not self._has_bounds:
            return x + step
        lower, upper = self._chunk.lower[lanes], self._chunk.upper[lanes]
        return np.where(
            step <= lower - x, lower, np.where(step >= upper - x, upper, np.clip(x + step, lower, upper))
        )

    def _sizes(self, lanes: Indices) -> Array:
        return np.maximum(np.abs(self.whole.x.take(lanes, 0)), self._typical.take(lanes, 0))

    # The loop.

    def iterate(self) -> None:
        options, lanes = self._options, np.flatnonzero(self.is_smooth)
        regions = options.strategy._lanes()(self.cubics, self._typical)
        for iteration in range(int(min(options.maxiter, MOST_ITERATIONS))):
            if iteration == MOST_ITERATIONS // 2:
                self._halfway_length, self._halfway_value = _norms(self.whole.x), self.f.copy()

            # Step 1: termination.
            if not (lanes := lanes[~self._stops(lanes)]).size:
                return

            # Step 2: the model phase.
            cubics = self.cubics.taken(lanes)
            trials = regions.propose(lanes, cubics, partial(self._solve, lanes))

            # Step 3: acceptance of the trial point.
            rho = self._advance(lanes, cubics, trials, regions)

            # Step 4: the update of sigma.
            regions.update(lanes, trials, rho)
            self.nit[lanes] += 1
            if options.keeps_history:
                accepted = rho >= options.strategy.eta
                moves = np.where(accepted[:, None], self.whole.x[lanes] - cubics.x, trials.step)
                self._record(lanes, trials.sigma, rho, _norms(moves), trials.found, accepted)

    def _stops(self, lanes: Indices) -> Mask:
        cubics, gtol = self.cubics.taken(lanes), self._options.gtol
        shares, growth = run_kernels.newton_shares(*cubics), _norms(cubics.x) / self._reach[lanes]
        self._middle[lanes] = np.where(growth <= math.sqrt(HUGE), self.f[lanes], self._middle[lanes])
        self._is_diverging[lanes] = diverges = (growth > ENORMOUS) | (growth > HUGE) & (shares == math.inf)
        is_stationary = _norms(cubics.g) <= (gtol or 0.0)
        is_stationary |= (shares <= RESOLVED) & (gtol is None)
        return np.asarray(is_stationary | diverges | (self._idle[lanes] >= IDLE_ITERATIONS))

    def _solve(self, lanes: Indices, places: Indices, cubics: Cubics, sigma: Array, weights: Array) -> Trials:
        trials: Trials = self._solve_block(cubics, sigma, weights)
        if not self._has_bounds:
            return trials
        low, high = (each[lanes[places]] - cubics.x for each in (self._chunk.lower, self._chunk.upper))
        return pinned(cubics, trials, weights, low, high, self._solve_block)

    def _advance(self, lanes: Indices, cubics: Cubics, trials: Trials, regions: Any) -> Array:
        """Move the lanes whose trials are accepted. Returns rho."""
        eta, f, expected = self._options.strategy.eta, self.f[lanes], trials.taylor_decrease
        x = self._after(cubics.x, trials.step, lanes)
        reached, length = self._values(x, lanes), _largest(trials.step / self._sizes(lanes))
        is_defined = trials.found & ~np.isnan(reached)
        rho = np.where(is_defined & (expected > 0.0), (f - reached) / expected, -math.inf)
        # Over a step this short the model is right, so a failure is the noise of f.
        in_noise = (np.maximum(expected, np.abs(f - reached)) <= _rounding(f)) | (rho < eta) & (
            length <= CLOSE
        )
        in_noise &= is_defined
        rho[in_noise] = 0.0

        places, further = regions.extensions(lanes, cubics, trials, rho)
        going = np.arange(places.size)
        for steps in further:
            if not going.size:
                break
            own = places[going]
            points = self._after(cubics.x[own], steps[going], lanes[own])
            gain = reached[own] - (values := self._values(points, lanes[own]))
            falls = gain > _rounding(reached[own])
            x[own[falls]], reached[own[falls]] = points[falls], values[falls]
            going = going[falls & (gain >= LEVELLING * (f[own] - values))]

        if (moving := np.flatnonzero((rho >= eta) | in_noise)).size:
            whole, free, is_smooth = self._derivatives(x.take(moving, 0), lanes[moving])
            if (noisy := np.flatnonzero(in_noise[moving])).size:
                own = moving[noisy]
                factor, T = trials.factor[own], cubics.T[own]
                after, before = (run_kernels.decrements(g, factor, T) for g in (free.g[noisy], cubics.g[own]))
                rho[own] = after < before
            rho[moving[~is_smooth]] = -math.inf
            kept = np.flatnonzero(rho[moving] >= eta)
            own = lanes[moving[kept]]
            self.f[own] = reached[moving[kept]]
            for targets, parts in [(self.whole, whole), (self.cubics, free)][: 1 + self._has_bounds]:
                for target, part in zip(targets, parts, strict=True):
                    target[own] = part.take(kept, 0)
        is_stuck = ~trials.found | in_noise & (rho < eta)
        is_idle = in_noise | (length <= EPS)
        self._idle[lanes] = np.where(is_stuck, IDLE_ITERATIONS, (self._idle[lanes] + 1) * is_idle)
        return rho

    def _record(self, lanes: Indices, *columns: Any) -> None:
        """Log the lane, f, the gradient's norm, sigma, rho, the step's length, found, accepted, and x."""
        if self._options.keeps_history:
            known = np.broadcast_arrays(lanes, self.f[lanes], _norms(self.cubics.g[lanes]), *columns)
            self.log.append(np.column_stack([*known, self.whole.x[lanes]]))

    # The verdict.

    def findings(self) -> dict[Finding, Indices]:
        """The lanes that are settled. Any other needs a single run."""
        lanes = np.flatnonzero(self.is_smooth)
        is_spent = (self.nit[lanes] >= self._options.maxiter) & ~self._stops(lanes)
        spent, lanes = lanes[is_spent], lanes[~is_spent]
        far, lanes = lanes[self._is_diverging[lanes]], lanes[~self._is_diverging[lanes]]
        f, first, middle = self.f[far], self._first[far], self._middle[far]
        # As in `StoppingRule.is_unbounded`: f has not begun to level off.
        falls = f < np.minimum(np.minimum(0.0, 2.0 * first), middle - 0.5 * (first - middle))
        is_strict = self._is_strict(lanes)
        found = {
            Finding.MAX_ITERATIONS: spent,
            Finding.UNBOUNDED: far[falls],
            Finding.STRICT: lanes[is_strict],
            Finding.FLAT: np.union1d(
                self._levelled(lanes[~is_strict]), self._running_away(lanes[~is_strict])
            ),
        }
        return {finding: own[~self.strays[own]] for finding, own in found.items()}

    def _is_strict(self, lanes: Indices) -> Mask:
        cubics, sizes, gtol = self.cubics.taken(lanes), self._sizes(lanes), self._options.gtol
        x, g, n, noises = cubics.x, self.whole.g[lanes], sizes.shape[1], _rounding(self.f[lanes])
        free, H = self._free(x, g, lanes), self.whole.H[lanes].reshape(-1, n, n)
        within_gtol = _norms(cubics.g) <= (-1.0 if gtol is None else gtol)
        passed, steps, inverses = run_kernels.strict_test(
            *cubics, sizes, free, noises, within_gtol, generic_direction(n)
        )
        passed &= within_gtol | (gtol is None)
        self.inverses[lanes] = np.where(free[:, None] & free[:, :, None], inverses, math.nan)

        def changes(step: Array) -> tuple[Indices, Array, Array, Array]:
            """Where there is a step: the change in f, and its parts from g and from H."""
            own = np.flatnonzero(passed & (_largest(step) > 0.0))
            taken_step = (points := self._after(x[own], step[own], lanes[own])) - x[own]
            rise = 0.5 * np.einsum("ij,ij->i", np.einsum("ijk,ik->ij", H[own], taken_step), taken_step)
            slope = np.einsum("ij,ij->i", g[own], taken_step)
            return own, self._values(points, lanes[own]) - self.f[lanes[own]], slope, rise

        # With unequal lengths on the two sides, a rise as the fourth power cannot pass for a parabola.
        for step in (steps[0], -2.0 * steps[0], steps[1], -2.0 * steps[1]):
            own, change, slope, rise = changes(step)
            passed[own] = np.abs(change - slope - rise) <= np.maximum(MISMATCH * rise, noises[own])
        if self._has_bounds:
            # Each variable on a bound must be held there by a slope that is clear beside its curvature.
            lower, upper = self._chunk.lower[lanes], self._chunk.upper[lanes]
            room, is_on = np.minimum(sizes, upper - lower), ((x == lower) | (x == upper)) & (lower < upper)
            slight = CLOSE * (np.abs(H) * room[:, None]).sum(axis=2) * room + CLEARLY * noises[:, None]
            passed &= (~is_on | ~free & (np.abs(g) * room > slight)).all(axis=1)
            own, change, _, _ = changes(CLOSE * np.sign(g) * room * is_on)
            passed[own] = change >= -noises[own]
        return passed

    def _running_away(self, lanes: Indices) -> Indices:
        f, length = self.f[lanes], _norms(self.whole.x[lanes])
        grows = length >= np.maximum(
            FAR_AWAY * self._reach[lanes], STILL_GROWING * self._halfway_length[lanes]
        )
        is_level = self._halfway_value[lanes] - f <= LEVELLING * np.minimum(np.abs(f), self._first[lanes] - f)
        is_unfenced = np.isinf(np.where(self.whole.x > 0.0, self._chunk.upper, self._chunk.lower)[lanes]).all(
            1
        )
        return np.asarray(lanes[(self.nit[lanes] >= MOST_ITERATIONS) & grows & is_level & is_unfenced])

    def _levelled(self, lanes: Indices) -> Indices:
        """Those along whose whole move f has fallen, and then neither rises nor falls much further."""
        fall = self._first - self.f
        lanes = lanes[(fall[lanes] > CLEARLY * _rounding(self.f[lanes])) & ~self.strays[lanes]]
        for multiple in BEYOND:
            x = self.whole.x[lanes]
            points = x + multiple * (x - self._chunk.start[lanes])
            is_inside = (points == self._after(points, 0.0 * x, lanes)).all(axis=1) & (points != x).any(
                axis=1
            )
            lanes, points = lanes[is_inside], points[is_inside]
            change = self._values(points, lanes) - self.f[lanes]
            lanes = lanes[(change <= _rounding(self.f[lanes])) & (change >= -CLOSE * fall[lanes])]
        return lanes
