"""The check that every backend's step must pass, on the unscaled cubic."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevr

from almton_core.arrays import EPS, Array, real_array
from almton_core.cubic import Cubic
from almton_core.layouts import Solve

# The residual, relative to the terms that cancel in it. The paper accepts 1e-7.
RESIDUAL_TOLERANCE = 1e-8
# A finite-difference tensor is not exactly linear; allow this many times its stated error.
ACCURACY_MARGIN = 10.0
# How far a minimizer's least curvature must stand above what rounding could have made of zero.
STRICTNESS_MARGIN = 30.0


class Certificate(NamedTuple):
    """A step shown to be stationary with a positive definite Hessian M, and what that showed."""

    step: Array
    decrease: float
    solve: Solve


def certify(cubic: Cubic, candidate: Array | None) -> Certificate | None:
    """The certificate of a strict local minimizer, or None if the candidate is not one."""
    if not isinstance(candidate, np.ndarray) or candidate.shape != cubic.g.shape:
        return None
    s = real_array(candidate, "The backend's step")
    passed, decrease, solve = _check()(cubic, s, RESIDUAL_TOLERANCE + ACCURACY_MARGIN * cubic.T.accuracy)
    return Certificate(s, decrease, solve) if passed else None


@cache
def _check() -> Callable[[Cubic, Array, float], tuple[bool, float, Solve]]:
    """Loads Numba, on first use."""
    from almton_core.compiled.stationarity import check

    return check


def is_clearly_strict(cubic: Cubic, s: Array) -> bool:
    """Whether a certified step stays a strict minimizer when the data move by a rounding error.

    An inflection point of (s - 1)^3 or a point on a line of minima can pass `certify` by luck. Along the
    softest direction v, with curvature m, a residual r leaves a minimizer only if m^2 > 2 |r T[v, v, v]|.
    """
    M, Q = cubic.hessian(s).toarray(), cubic.Q.toarray()
    root = np.sqrt(np.diag(M) + np.abs(np.diag(Q)))
    soft = dsyevr(M / np.outer(root, root), range="I", il=1, iu=1)[1][:, 0] / root
    curvature = soft @ M @ soft
    terms = np.abs(M) + np.abs(Q)
    rounding = EPS * np.abs(soft) @ (np.abs(cubic.g) + terms @ np.abs(s))
    residual = abs(soft @ (cubic.g + 0.5 * (M + Q) @ s)) + rounding
    bend = abs(soft @ cubic.T.vector(soft, soft))
    floor = EPS * (np.abs(soft) @ terms @ np.abs(soft))
    return bool(curvature > max(floor, math.sqrt(STRICTNESS_MARGIN * residual) * math.sqrt(bend)))
