"""Newton steps that take an SDP's rough point to the accuracy of the certificate."""

import math

from almton_core.arrays import Array
from almton_core.taylor.cubic import Cubic

# From an error of 1e-2, quadratic convergence needs 4 steps. The rest are for a nearly singular Hessian.
MAX_STEPS = 12


def polish(cubic: Cubic, start: Array) -> Array:
    """The best point of Newton's iteration, which ends when rounding keeps the decrement from falling."""
    s, best, least = start, start, math.inf
    for _ in range(MAX_STEPS):
        solve = cubic.hessian(s).factorize()
        if solve is None:
            break
        gradient = cubic.gradient(s)
        step = solve(gradient)
        decrement = float(gradient.dot(step))
        if not decrement < least:
            break
        best, least, s = s, decrement, s - step
    return best
