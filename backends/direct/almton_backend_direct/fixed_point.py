"""Stage 1: the map s <- -Q^-1 (g + T[s, s] / 2) from the proof of the paper's backstop lemma.

It needs only vectors T[s, s], so it pays when a matrix T[s] or a factorization is much dearer.
"""

import math

import numpy as np

from almton_core import Array, Cubic

# Leave the map when the squared residual falls by less than this in a step.
SLOW = 0.1
# At that rate, this many steps reach the tolerance.
MAX_STEPS = 20
# A slow map is restarted with M(s) in place of Q, which contracts much faster near the answer.
MAX_FACTORIZATIONS = 3


def fixed_point(cubic: Cubic, tolerance: float) -> Array | None:
    """The strict local minimizer, or None if the map does not reach it quickly. Says nothing of none."""
    s, residual = np.zeros(cubic.n), cubic.g
    for restart in range(MAX_FACTORIZATIONS):
        solve = (cubic.hessian(s) if restart else cubic.Q).factorize()
        if solve is None:
            return None
        previous = math.inf
        for _ in range(MAX_STEPS):
            uphill = solve(residual)
            decrement = float(residual.dot(uphill))
            if decrement <= tolerance * abs(float(cubic.g.dot(s))):
                s = s - uphill
                return s if cubic.hessian(s).factorize() is not None else None
            if not decrement < previous:
                return None
            s = s - uphill
            residual = cubic.gradient(s)
            if decrement > SLOW * previous:
                break
            previous = decrement
    return None
