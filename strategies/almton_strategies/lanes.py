"""`valley` for a block of lanes: the state of `Region` as arrays, stepped by the same rules.

Corrections and leaps are left out. They save calls in a long run, and a block pays little for those.
"""

import math
from typing import Any

import numpy as np

from almton_core import Array, Indices
from almton_core.linalg.compiled.arena import for_lanes, next_lane
from almton_core.linalg.compiled.blocks import Cubics, SolveLanes, Trials, copy, dense, no_entries
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import contract_twice, diagonal, dot
from almton_core.linalg.compiled.newton_step import inner_step
from almton_strategies import scaling, valley
from almton_strategies.following import PARABOLA, inner_floor
from almton_strategies.region import FIRST_RADIUS
from almton_strategies.shift import inner_search
from almton_strategies.valley import BACK_OFF, GOOD_RHO, GROW, MAX_BACK_OFFS, REGAIN

SIZES, WEIGHTS = 3, 4
_rescale, _next_radius, _is_slight = scaling.rescale, inner(valley.next_radius), inner(valley.is_slight)


@for_lanes
def _choose_sigmas(
    rows: Array, radii: Array, sigmas: Array, is_new: Array, may_be_quadratic: Array, lanes: Indices,
    x: Array, g: Array, H: Array, T: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Take the sizes at each new iterate. Returns sigma, and the length of the quadratic's step."""
    chosen, lengths, none = np.empty(lanes.size), np.empty(lanes.size), no_entries()
    for i in range(lanes.size):
        next_lane()
        lane, cubic = lanes[i], dense(H[i], T[i], none)
        if is_new[lane]:
            ratio = _rescale(rows[lane], x[i], diagonal(cubic, cubic.Q), False)
            radii[lane], sigmas[lane], is_new[lane] = radii[lane] * ratio, sigmas[lane] / ratio / ratio, False
        sigma, lengths[i], newton_length = inner_search(
            cubic, g[i], rows[lane, SIZES], rows[lane, WEIGHTS], radii[lane], sigmas[lane]
        )
        sigmas[lane] = chosen[i] = sigma
        if sigma > 0.0 and may_be_quadratic[lane] and newton_length < math.inf:
            d = inner_step(cubic, g[i])[2]
            chosen[i] = 0.0 if _is_slight(dot(d, contract_twice(cubic, d)), dot(g[i], d)) else sigma
    return chosen, lengths


@compiled
def _next_radii(radii: Array, lengths: Array, rho: Array, sigma: Array, eta: float, growth: Array) -> Array:
    for i in range(radii.size):
        radii[i] = _next_radius(radii[i], lengths[i], rho[i], sigma[i], eta, growth[i])
    return radii


@for_lanes
def _floors(
    H: Array, T: Array, factor: Array, step: Array, sigma: Array, weights: Array
) -> tuple[Array, Array]:
    along, bend, none = np.empty(step.shape), np.empty(step.shape), no_entries()
    for i in range(len(step)):
        next_lane()
        first, second = inner_floor(dense(H[i], T[i], none), factor[i], step[i], sigma[i], weights[i])
        copy(along[i], first)
        copy(bend[i], second)
    return along, bend


class Regions:
    """`typical` holds the size of each variable at its start. Each method acts on the given `lanes`."""

    def __init__(self, strategy: valley.Valley, cubics: Cubics, typical: Array) -> None:
        count, typical = len(typical), np.maximum(typical, scaling.SMALLEST_SIZE)
        self._eta, self._follow = strategy.eta, strategy.follow
        self._rows = np.stack([cubics.x, typical, typical, typical, typical**-2.0], axis=1)
        self._radii, self._sigmas, self._growth = np.ones(count), np.zeros(count), np.full(count, GROW)
        self._is_new, self._may_be_quadratic = np.ones((2, count), bool)
        self._is_converging, lanes = np.zeros(count, bool), np.arange(count)
        self._sigmas_for(lanes, cubics)
        self._radii, self._sigmas[:] = FIRST_RADIUS * self._lengths(lanes, typical), 0.0

    def _lengths(self, lanes: Indices, steps: Array) -> Array:
        shares = steps / self._rows[lanes, SIZES]
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", shares, shares)))

    def _sigmas_for(self, lanes: Indices, cubics: Cubics) -> tuple[Array, Array]:
        return _choose_sigmas(
            self._rows,
            self._radii,
            self._sigmas,
            self._is_new,
            self._may_be_quadratic,
            lanes,
            *cubics,
        )

    def propose(self, lanes: Indices, cubics: Cubics, solve: SolveLanes) -> Trials:
        count = lanes.size
        trials = Trials(
            np.zeros(count, bool), np.full(count, math.inf), np.zeros(cubics.g.shape), np.zeros(count),
            np.zeros(cubics.H.shape),
        )  # fmt: skip

        def keep(places: Indices, found: Trials, is_kept: Any) -> None:
            kept = np.flatnonzero(is_kept)
            for whole, part in zip(trials, found, strict=True):
                whole[places[kept]] = part.take(kept, 0)

        # The sizes and sigma need no thought while unregularized steps stay within the radius.
        if (places := np.flatnonzero(self._is_converging[lanes])).size:
            own = lanes[places]
            found = solve(places, cubics.taken(places), np.zeros(places.size), self._rows[own, WEIGHTS])
            keep(places, found, found.found & (self._lengths(own, found.step) <= self._radii[own]))
        places = np.flatnonzero(~trials.found)
        for back_offs in range(MAX_BACK_OFFS):
            if not places.size:
                break
            own, part = lanes[places], cubics.taken(places)
            sigma, lengths = self._sigmas_for(own, part)
            found = solve(places, part, sigma, self._rows[own, WEIGHTS])
            keep(places, found, found.found)
            solved, failed = own[found.found], own[~found.found]
            self._growth[solved] = 1.0 if back_offs else np.minimum(GROW, REGAIN * self._growth[solved])
            self._radii[failed] = BACK_OFF * np.minimum(lengths[~found.found], self._radii[failed])
            self._may_be_quadratic[failed] = False
            places = places[~found.found][self._radii[failed] > 0.0]
        return trials

    def extensions(self, lanes: Indices, cubics: Cubics, trials: Trials, rho: Array) -> tuple[Indices, Array]:
        """The places of the lanes that follow their valleys, and for each of their further steps a block."""
        places = np.flatnonzero((trials.sigma > 0.0) & (rho > GOOD_RHO) & self._follow)
        step, (_, _, H, T) = trials.step[places], cubics.taken(places)
        along, bend = _floors(
            H, T, trials.factor[places], step, trials.sigma[places], self._rows[lanes[places], WEIGHTS]
        )
        return places, step + PARABOLA[:, 1, None, None] * along + PARABOLA[:, 2, None, None] * bend

    def update(self, lanes: Indices, trials: Trials, rho: Array) -> None:
        lengths, radii = self._lengths(lanes, trials.step), self._radii[lanes]
        self._radii[lanes] = _next_radii(radii, lengths, rho, trials.sigma, self._eta, self._growth[lanes])
        self._is_converging[lanes] = (trials.sigma == 0.0) & (rho > GOOD_RHO)
        self._may_be_quadratic[lanes] &= rho >= self._eta
        self._is_new[lanes] |= rho >= self._eta
