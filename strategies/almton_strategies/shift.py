"""Choosing sigma from a radius by factorizations alone, after Moré and Sorensen."""

import math
from typing import Any

from almton_core import Array, TaylorModel
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import (
    absolute_sum,
    cholesky,
    diagonal,
    dot,
    norm,
    shifted,
    solve,
    times,
    without_tensor,
)
from almton_core.linalg.compiled.library import Unpacked, interpreted, kernel_shape
from almton_core.linalg.compiled.newton_step import PIVOT_ROUNDING
from almton_core.linalg.vectors import EPS, TINY

# A step within this factor of the radius is near enough: the cubic term will change it anyway.
RADIUS_SLACK = 1.25
# Each factorization halves the logarithm of the bracket at least, so this is rarely approached.
MAX_FACTORIZATIONS = 40
# The bracket is closed when its ends are within this factor: the gradient misses the lowest curvature.
CLOSED_BRACKET = 1.1
# With a singular Hessian, a smaller share of |g| / radius would let rounding steer along its null space.
LEAST_PULL = 1e-5
# With no lower end to the bracket, the search drops by this factor.
DROP = 1e-3


def _search(
    cubic: Any, g: Array, sizes: Array, weights: Array, radius: float, guess: float
) -> tuple[float, float, float]:
    definite, factor = cholesky(cubic, shifted(cubic, -PIVOT_ROUNDING, diagonal(cubic, cubic.Q)))
    scales = times(weights, sizes)
    newton = norm(times(solve(cubic, factor, g), scales)) if definite else math.inf
    if newton <= RADIUS_SLACK * radius:
        return 0.0, newton, newton
    pull = norm(times(g, sizes)) / radius
    low, high = 0.0, pull + TINY
    if not definite:
        # Gershgorin's theorem bounds the lowest eigenvalue.
        bound = absolute_sum(cubic, sizes)
        low, high = max(EPS * bound, LEAST_PULL * pull), high + 2.0 * bound
    best, shift = radius, 2.0 * guess
    for _ in range(MAX_FACTORIZATIONS):
        if not low < shift < high:
            shift = math.sqrt(low) * math.sqrt(high) if low > 0.0 else DROP * high
        definite, factor = cholesky(cubic, shifted(cubic, shift, weights))
        if not definite:
            low = shift
        else:
            step = solve(cubic, factor, g)
            length = norm(times(step, scales))
            if length > RADIUS_SLACK * radius:
                low = shift
            else:
                high, best = shift, length
                if length * RADIUS_SLACK >= radius:
                    break
            # Newton's method on 1 / length, which is nearly linear in the shift.
            pushed = times(weights, step)
            shift += (length / radius - 1.0) * length * length / dot(pushed, solve(cubic, factor, pushed))
        if high <= CLOSED_BRACKET * low:
            break
    return 0.5 * high, best, newton


inner_search, _library_search = inner(_search), interpreted(_search)


@compiled
def _compiled_search(
    H: Array, stride: int, width: int, g: Array, sizes: Array, weights: Array, radius: float, guess: float
) -> tuple[float, float, float]:
    return inner_search(without_tensor(H, g.size, stride, width), g, sizes, weights, radius, guess)


def sigma_for(
    model: TaylorModel, sizes: Array, weights: Array, radius: float, guess: float
) -> tuple[float, float, float]:
    """About the least sigma at which A = H + 2 sigma diag(weights) is definite and A^-1 g fits the radius.

    `weights` are sizes^-2. Also returns the norm of A^-1 g / sizes, and that of Newton's step, which is
    infinite unless H is definite.
    """
    H, g = model.hessian, model.gradient
    if (shape := kernel_shape(H.layout)) is not None:
        return _compiled_search(H.data, *shape, g, sizes, weights, radius, guess)
    return _library_search(Unpacked(H.data, H.layout), g, sizes, weights, radius, guess)
