"""Choosing sigma from a radius by factorizations alone, after Moré and Sorensen."""

import math
from typing import NamedTuple

import numpy as np

from almton_core import TaylorModel
from almton_core.arrays import EPS, TINY, Array
from almton_core.spectrum import absolute_product

# A step within this factor of the radius is near enough: the cubic term will change it anyway.
RADIUS_SLACK = 1.25
# Each factorization halves the logarithm of the bracket at least, so this is rarely approached.
MAX_FACTORIZATIONS = 40
# The bracket is closed when its ends are within this factor: the gradient misses the lowest curvature.
CLOSED_BRACKET = 1.1


class Shift(NamedTuple):
    """A sigma at which A = H + 2 sigma W is positive definite, and the length of A^-1 g in W's norm."""

    sigma: float
    length: float


def weighted_norm(vector: Array, weights: Array) -> float:
    return math.sqrt(float((vector * weights).dot(vector)))


def shift_for(model: TaylorModel, weights: Array, radius: float, guess: float) -> Shift:
    """About the least sigma whose quadratic step is no longer than the radius."""
    newton = model.newton_step
    if newton is not None and (length := weighted_norm(newton, weights)) <= RADIUS_SLACK * radius:
        return Shift(0.0, length)
    hessian, gradient = model.hessian, model.gradient
    roots = np.sqrt(weights)
    pull = weighted_norm(gradient / weights, weights) / radius
    low, high = 0.0, pull
    if newton is None:
        # Gershgorin bounds the lowest eigenvalue from below, and the diagonal bounds it from above.
        bound = float((absolute_product(hessian, 1.0 / roots) / roots).max())
        low, high = max(EPS * bound, -float((hessian.diagonal() / weights).min())), pull + 2.0 * bound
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
            pushed = weights * step
            length = math.sqrt(float(pushed.dot(step)))
            if length <= RADIUS_SLACK * radius:
                high, best = shift, Shift(0.5 * shift, length)
                if length * RADIUS_SLACK >= radius:
                    break
            else:
                low = shift
            # Newton's method on 1/length, which is nearly linear in the shift.
            slope = float(pushed.dot(solve(pushed)))
            if slope > 0.0:
                following = shift + length * length / slope * (length / radius - 1.0)
        if high <= CLOSED_BRACKET * low:
            break
        shift = following if low < following < high else _between(low, high)
    return best


def _between(low: float, high: float) -> float:
    return math.sqrt(low) * math.sqrt(high) if low > 0.0 else 1e-3 * high
