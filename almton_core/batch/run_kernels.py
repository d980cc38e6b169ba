"""The stopping rule and the strict test of `verdict/` for a block of lanes, without their values of f.

    stationary:  g . H^-1 g  <=  CLEARLY * (noise + what the uncertainty of x does to f),   or |g| <= gtol

A stationary lane gets two test steps, along Newton's step and along the softest direction, as in `curvature`.
"""

import math

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.compiled.arena import for_lanes, next_lane
from almton_core.linalg.compiled.blocks import copy, dense, no_entries
from almton_core.linalg.compiled.compiling import inner
from almton_core.linalg.compiled.kernels import diagonal, dot, multiply, solve, times
from almton_core.linalg.compiled.newton_step import inner_step
from almton_core.linalg.vectors import EPS, TINY
from almton_core.models.model import HESSIAN_ROUNDING
from almton_core.verdict.curvature import OVERSHOOT
from almton_core.verdict.noise import MARGIN
from almton_core.verdict.scales import CLEARLY, CLOSE, X_RESOLUTION

# `Scales.accuracy` for an exact Hessian.
ACCURACY = MARGIN * MARGIN * EPS


@inner
def _largest_share(step: Array, size: Array) -> float:
    most = 0.0
    for j in range(step.size):
        share = abs(step[j]) / (abs(size[j]) + TINY)
        most = most if share <= most else share
    return most


@inner
def _term_size(curvatures: Array, step: Array) -> float:
    total = 0.0
    for j in range(step.size):
        total += abs(curvatures[j]) * step[j] * step[j]
    return total


@for_lanes
def newton_shares(x: Array, g: Array, H: Array, T: Array) -> Array:
    """The largest share of its variable by which Newton's step moves one. Infinite unless H is definite."""
    shares, none = np.empty(len(x)), no_entries()
    for i in range(len(x)):
        next_lane()
        is_definite, _, step = inner_step(dense(H[i], T[i], none), g[i])
        shares[i] = _largest_share(step, x[i]) if is_definite else math.inf
    return shares


@for_lanes
def decrements(g: Array, factor: Array, T: Array) -> Array:
    """g . M^-1 g, from the factors of M."""
    found, none = np.empty(len(g)), no_entries()
    for i in range(len(g)):
        next_lane()
        found[i] = dot(g[i], solve(dense(factor[i], T[i], none), factor[i], g[i]))
    return found


@inner
def _test_step(
    step: Array,
    direction: Array,
    x: Array,
    size: Array,
    curvature: float,
    roots: Array,
    noise: float,
    promise: float,
) -> bool:
    """The shortest step whose rise is clear of the noise, of the rounding of x, and of Newton's promise."""
    effects, length, most = times(direction, roots), _largest_share(direction, size), 0.0
    for effect in effects:
        most = max(most, abs(effect))
    blur = noise + _term_size(times(roots, roots), times(x, effects)) * (EPS / most) ** 2
    shortest = OVERSHOOT * math.sqrt((CLEARLY * blur + promise) / (curvature / length / length))
    for j in range(step.size):
        step[j] = direction[j] / length * max(shortest, CLOSE)
    return 0.0 < curvature < math.inf and shortest <= 1.0


@for_lanes
def strict_test(
    x: Array,
    g: Array,
    H: Array,
    T: Array,
    sizes: Array,
    free: Mask,
    noises: Array,
    within_gtol: Mask,
    generic: Array,
) -> tuple[Mask, Array, Array]:
    """Which lanes have passed so far; their test steps, which may be zero; and their inverse Hessians."""
    count, n = x.shape
    passed, steps, inverses = np.zeros(count, np.bool_), np.zeros((2, count, n)), np.zeros((count, n, n))
    work, roots, none = np.zeros(n), np.empty(n), no_entries()
    for i in range(count):
        next_lane()
        cubic, size = dense(H[i], T[i], none), sizes[i]
        is_definite, factor, newton = inner_step(cubic, g[i])
        curvatures, promise = diagonal(cubic, cubic.Q), -dot(g[i], newton)
        # A minimizer at zero is located to a rounding error of its start.
        noise = noises[i] + _term_size(curvatures, size) * EPS**2
        allowed = CLEARLY * (noise + _term_size(curvatures, x[i]) * (ACCURACY / CLEARLY + EPS) ** 2)
        if not (is_definite and (within_gtol[i] or promise <= allowed)):
            continue
        for j in range(n):
            roots[j], work[j] = math.sqrt(curvatures[j]), 0.0
        for j in range(n):
            work[j] = 1.0
            copy(inverses[i, j], solve(cubic, factor, work))
            work[j] = 0.0
        for j in range(n):
            work[j] = generic[j] * roots[j] * free[i, j]
        if not dot(work, work):
            passed[i] = True
            continue
        soft = solve(cubic, factor, work)
        if not HESSIAN_ROUNDING * _term_size(curvatures, soft) < dot(soft, multiply(cubic, cubic.Q, soft)):
            continue
        length = _largest_share(soft, size)
        for j in range(n):
            work[j] = soft[j] / size[j] / (length * size[j])
        soft = solve(cubic, factor, work)
        curvature = dot(soft, multiply(cubic, cubic.Q, soft))
        passed[i] = _test_step(steps[0, i], soft, x[i], size, curvature, roots, noise, promise)
        if promise > noise or (
            not within_gtol[i] and promise > _term_size(curvatures, x[i]) * X_RESOLUTION**2
        ):
            passed[i] &= _test_step(steps[1, i], newton, x[i], size, promise, roots, noise, promise)
    return passed, steps, inverses
