"""Choosing sigma from a radius by factorizations alone, after Moré and Sorensen."""

import math
from typing import NamedTuple

from almton_core import TaylorModel
from almton_core.arrays import EPS, TINY, Array, largest, norm
from almton_core.spectrum import absolute_product

# A step within this factor of the radius is near enough: the cubic term will change it anyway.
RADIUS_SLACK = 1.25
# Each factorization halves the logarithm of the bracket at least, so this is rarely approached.
MAX_FACTORIZATIONS = 40
# The bracket is closed when its ends are within this factor: the gradient misses the lowest curvature.
CLOSED_BRACKET = 1.1
# With a singular Hessian, a smaller share of |g| / radius would let rounding steer along its null space.
LEAST_PULL = 1e-5


class Shift(NamedTuple):
    """A sigma at which A = H + 2 sigma diag(sizes)^-2 is definite, and the norm of A^-1 g / sizes."""

    sigma: float
    length: float


def shift_for(model: TaylorModel, sizes: Array, weights: Array, radius: float, guess: float) -> Shift:
    """About the least positive sigma whose quadratic step fits the radius. `weights` are sizes^-2."""
    hessian, gradient = model.hessian, model.gradient
    pull = norm(gradient * sizes) / radius
    low, high = 0.0, pull
    if model.newton_step is None:
        # Gershgorin bounds the lowest eigenvalue from below, and the diagonal bounds it from above.
        bound = largest(absolute_product(hessian, sizes) * sizes)
        low, high = (
            max(EPS * bound, LEAST_PULL * pull, -float((hessian.diagonal() / weights).min())),
            pull + 2.0 * bound,
        )
    high = max(high, TINY)
    best = Shift(0.5 * high, radius)
    shift = 2.0 * guess if low < 2.0 * guess < high else _between(low, high)
    for _ in range(MAX_FACTORIZATIONS):
        solve = hessian.shifted(shift * weights).factorize()
        following = -1.0
        if solve is None:
            low = shift
        else:
            step = solve(gradient)
            length = norm(step / sizes)
            if length <= RADIUS_SLACK * radius:
                high, best = shift, Shift(0.5 * shift, length)
                if length * RADIUS_SLACK >= radius:
                    break
            else:
                low = shift
            # Newton's method on 1/length, which is nearly linear in the shift.
            pushed = weights * step / length
            following = shift + float((length / radius - 1.0) / pushed.dot(solve(pushed)))
        if high <= CLOSED_BRACKET * low:
            break
        shift = following if low < following < high else _between(low, high)
    return best


def _between(low: float, high: float) -> float:
    return math.sqrt(low) * math.sqrt(high) if low > 0.0 else 1e-3 * high
