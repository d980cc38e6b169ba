"""The check that every backend's step must pass, on the unscaled cubic."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from almton_core.arrays import Array, real_array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.third import DenseThird
from almton_core.linalg.vectors import EPS, generic_direction, norm
from almton_core.taylor.cubic import Cubic
from almton_core.taylor.stationarity import check

# Half of Kantorovich's bound, and a value so far inside it that a sample of T is proof enough.
KANTOROVICH, PLAINLY_STRICT = 0.25, 1e-7
# The share of M, in any direction, that may be rounding.
BLUR = 0.25


class Certificate(NamedTuple):
    """A step shown to be stationary with a positive definite Hessian M, and what that showed."""

    step: Array
    decrease: float
    solve: Solve


def certify(cubic: Cubic, candidate: Array | None) -> Certificate | None:
    """The certificate of a strict local minimizer, or None if the candidate is not one."""
    if candidate is None or (s := real_array(candidate, "The backend's step")).shape != cubic.g.shape:
        return None
    return None if (shown := check(cubic, s)) is None else Certificate(s, *shown)


def is_clearly_strict(cubic: Cubic, s: Array) -> bool:
    """Whether a certified step stays a strict minimizer when the data move by a rounding error.

    An inflection point or a point on a line of minima can pass `certify` by luck. In variables that make
    M the identity, Kantorovich's theorem gives a minimizer nearby if |r| |T| < 1/2.
    """
    M, Q, T, size = cubic.hessian(s).toarray(), cubic.Q.toarray(), cubic.T, np.abs(s)
    factor, info = dpotrf(M, 1)
    if info != 0:
        return False
    whiten = dtrtri(factor, 1)[0]
    spread = np.abs(whiten)
    terms = np.abs(Q) + (
        size.dot(np.abs(T.slices)).reshape(M.shape) if type(T) is DenseThird else np.abs(M - Q)
    )
    residual = np.abs(cubic.g + 0.5 * (M + Q).dot(s)) + EPS * (np.abs(cubic.g) + terms.dot(size))
    if not EPS * norm(spread.dot(terms).dot(spread.T).ravel()) < BLUR:
        return False

    def bend(direction: Array) -> float:
        return norm(whiten.dot(T.matrix(direction) @ whiten.T).ravel())

    decrement = norm(spread.dot(residual))
    # One generic slice settles most cases at an n-th of the cost.
    if decrement * bend(generic_direction(cubic.n).dot(whiten)) < PLAINLY_STRICT:
        return True
    return decrement * math.hypot(*map(bend, whiten)) < KANTOROVICH
