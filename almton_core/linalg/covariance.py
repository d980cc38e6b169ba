"""The inverse of a Hessian as a covariance, with no finite variance for what it does not determine."""

from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS

# An eigenvalue of an exact Hessian with unit diagonal below this is rounding.
EXACT = 1e3 * EPS
# A variable takes part in an undetermined direction if its share is above the root of that one's error.
LEAST_SHARE = 1e-6


def covariance(roots: Array, directions: Array, units: Array, free: Any, error: float) -> Array:
    """From the singular values and right vectors (as rows) of a scaled Jacobian with this relative error.

    An undetermined variable has infinite variance, and one that is not free has NaN.
    """
    is_soft = ~(roots > error * roots.max(initial=0.0))
    spread = directions[~is_soft] / roots[~is_soft, None] * units
    block = spread.T @ spread
    softest = roots[~is_soft].min(initial=1.0) / roots.max(initial=1.0)
    undetermined = np.linalg.norm(directions[is_soft], axis=0) > np.clip(
        error / softest, LEAST_SHARE, LEAST_SHARE**0.5
    )
    block[undetermined] = block[:, undetermined] = np.inf
    result = np.full((free.size, free.size), np.nan)
    result[np.ix_(free, free)] = block
    return result


def inverse_of(hessian: Any, active: Any, error: float = EXACT) -> Any:
    """The inverse in the variables that are on no bound. For a large Hessian, an operator that solves."""
    free = np.ones(hessian.shape[0], bool) if active is None else np.ravel(active) == 0
    if not isinstance(hessian, np.ndarray):
        return _solver(hessian, free)
    block = hessian[np.ix_(free, free)]
    if not np.isfinite(block).all():
        return np.full(hessian.shape, np.nan)
    diagonal = np.abs(np.diagonal(block))
    units = 1.0 / np.sqrt(np.where(diagonal > 0.0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(block * units * units[:, None])
    return covariance(np.sqrt(np.maximum(values, 0.0)), vectors.T, units, free, error**0.5)


def _solver(hessian: Any, free: Any) -> Any:
    from scipy.sparse.linalg import LinearOperator, cg, factorized

    count = int(free.sum())

    def spread(block: Any, fill: float) -> Array:
        whole = np.full(free.size, fill)
        whole[free] = block
        return whole

    if sparse.issparse(hessian):
        solve = factorized(sparse.csc_array(hessian)[free][:, free])
    else:
        block = LinearOperator((count, count), lambda v: (hessian @ spread(v, 0.0))[free], dtype=float)
        solve = lambda v: cg(block, v, rtol=EXACT**0.5)[0]  # noqa: E731
    return LinearOperator(
        hessian.shape, lambda v: spread(solve(np.ravel(v)[free] * 1.0), np.nan), dtype=float
    )
