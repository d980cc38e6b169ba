"""Covariances from a Jacobian or a Hessian, with no finite variance for what it does not determine."""

from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, norm

# An eigenvalue of an exact Hessian with unit diagonal below this is rounding.
EXACT = 1e3 * EPS
# A variable takes part in an undetermined direction if its share is above the root of that one's error.
LEAST_SHARE = 1e-6
# A singular value of a Jacobian means something if it is this many times the estimate of its error.
MARGIN = 10.0


def covariance(roots: Array, directions: Array, units: Array, free: Any, is_soft: Any, error: float) -> Array:
    """From the singular values and right vectors (as rows) of a scaled Jacobian with this relative error.

    An undetermined variable has infinite variance, and one that is not free has NaN.
    """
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


def of_jacobian(jacobian: Any, errors: Array, free: Any, squares: float | None) -> Array:
    """The inverse of J'J in the free variables, given the relative error of each column.

    With the sum of the `squares` of the residuals, it is scaled by their variance.
    """
    block = (jacobian.toarray() if sparse.issparse(jacobian) else jacobian)[:, free]
    count, n = block.shape
    if not (n and np.isfinite(block).all()):
        return np.full((free.size, free.size), np.nan)
    sizes = np.array([norm(column) for column in block.T])
    units = 1.0 / np.where(sizes > TINY**0.5, sizes, 1.0)
    # With fewer residuals than variables, rows of zeros bring out the missing directions.
    scaled = block * units if count >= n else np.vstack([block * units, np.zeros((n - count, n))])
    _, roots, directions = np.linalg.svd(scaled, full_matrices=False)
    blur = MARGIN * np.linalg.norm(directions * errors[free], axis=1) + EXACT * max(roots[0], 1.0)
    is_soft = roots <= blur
    result = covariance(roots, directions, units, free, is_soft, blur[is_soft].max(initial=0.0))
    if squares is not None:
        freedom, finite = count - np.count_nonzero(~is_soft), np.isfinite(result)
        result[finite] = result[finite] * (squares / freedom) if freedom else np.inf
    return result


def inverse_of(hessian: Any, active: Any, error: float = EXACT) -> Any:
    """The inverse in the variables that are on no bound. For a large Hessian, an operator that solves."""
    if hessian is None:
        return None
    free = np.ones(hessian.shape[0], bool) if active is None else np.ravel(active) == 0
    if not isinstance(hessian, np.ndarray):
        return _solver(hessian, free)
    block = hessian[np.ix_(free, free)]
    if not np.isfinite(block).all():
        return np.full(hessian.shape, np.nan)
    diagonal = np.abs(np.diagonal(block))
    units = 1.0 / np.sqrt(np.where(diagonal > 0.0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(block * units * units[:, None])
    roots = np.sqrt(np.maximum(values, 0.0))
    return covariance(
        roots, vectors.T, units, free, ~(roots > error**0.5 * roots.max(initial=0.0)), error**0.5
    )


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
