"""The fused solve for a block of small dense cubics."""

import numpy as np

from almton_backend_direct.fused import inner_solve
from almton_backend_direct.newton import FOUND
from almton_core import Array
from almton_core.linalg.compiled.arena import for_lanes, next_lane
from almton_core.linalg.compiled.blocks import Cubics, Trials, dense, no_entries


@for_lanes
def _solve_each(
    g: Array, H: Array, T: Array, sigma: Array, weights: Array, tolerance: float, step: Array, factor: Array
) -> tuple[Array, Array]:
    outcomes, decreases, none = np.empty(len(g)), np.empty(len(g)), no_entries()
    for i in range(len(g)):
        next_lane()
        outcomes[i], decrease, penalty = inner_solve(
            dense(H[i], T[i], none), g[i], sigma[i], weights[i], tolerance, step[i], factor[i]
        )
        decreases[i] = decrease + penalty
    return outcomes, decreases


def solve_block(cubics: Cubics, sigma: Array, weights: Array, tolerance: float) -> Trials:
    step, factor = np.zeros(cubics.g.shape), np.zeros(cubics.H.shape)
    outcomes, decreases = _solve_each(cubics.g, cubics.H, cubics.T, sigma, weights, tolerance, step, factor)
    return Trials(outcomes == FOUND, sigma, step, decreases, factor)
