"""Covariances from a Jacobian or a Hessian, with no finite variance for what it does not determine."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, generic_direction, norm

# An eigenvalue of an exact Hessian with unit diagonal below this is rounding.
EXACT = 1e3 * EPS
# A variable takes part in an undetermined direction if its share is above the root of that one's error.
LEAST_SHARE = 1e-6
# Inverse iterations that bring out the null space of a large Hessian, and steps that undo their shift.
NULL_ITERATIONS, REFINEMENTS = 4, 3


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


def of_jacobian(jacobian: Array, accuracy: float, free: Any) -> tuple[Array, int]:
    """The inverse of J'J in the free variables, and J's rank there.

    `accuracy` is the relative error of each column.
    """
    block = jacobian[:, free]
    count, n = block.shape
    if not (n and np.isfinite(block).all()):
        return np.full((free.size, free.size), np.nan), 0
    sizes = np.array([norm(column) for column in block.T])
    units = 1.0 / np.where(sizes > TINY**0.5, sizes, 1.0)
    # With fewer residuals than variables, rows of zeros bring out the missing directions.
    scaled = block * units if count >= n else np.vstack([block * units, np.zeros((n - count, n))])
    _, roots, directions = np.linalg.svd(scaled, full_matrices=False)
    blur = accuracy * max(roots[0], 1.0)
    is_soft = roots <= blur
    return covariance(roots, directions, units, free, is_soft, blur), int(np.count_nonzero(~is_soft))


def inverse_of(hessian: Any, active: Any, error: float = EXACT) -> Any:
    """The inverse in the variables that are on no bound. For a large Hessian, an operator that solves.

    `error` is that of the eigenvalues, once the Hessian has a unit diagonal.
    """
    if hessian is None:
        return None
    free = np.ones(hessian.shape[0], bool) if active is None else np.ravel(active) == 0
    if not isinstance(hessian, np.ndarray):
        return _solver(hessian, free, error)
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


def _solver(hessian: Any, free: Any, error: float) -> Any:
    """A product is infinite in the undetermined variables, if the vector has a part in any of them."""
    from scipy.sparse.linalg import LinearOperator

    def spread(block: Any, fill: float) -> Array:
        whole = np.full(free.size, fill)
        whole[free] = block
        return whole

    if sparse.issparse(hessian):
        solve, null = _by_factors(sparse.csc_array(hessian)[free][:, free], error)
    else:
        solve, null = _by_products(lambda v: (hessian @ spread(v, 0.0))[free], int(free.sum()))

    def product(vector: Any) -> Array:
        v, undetermined = np.ravel(vector)[free] * 1.0, null()
        solution = solve(np.where(undetermined, 0.0, v))
        return spread(np.where(undetermined & v[undetermined].any(), np.inf, solution), np.nan)

    return LinearOperator(hessian.shape, product, dtype=float)


def _by_factors(block: Any, error: float) -> tuple[Callable[[Array], Array], Callable[[], Any]]:
    """A solver, and a function that marks the undetermined variables."""
    from scipy.sparse.linalg import factorized

    diagonal = np.abs(block.diagonal())
    if not (diagonal.size and np.isfinite(block.data).all()):
        return lambda v: v * np.nan, lambda: np.zeros(diagonal.size, bool)
    units = 1.0 / np.sqrt(np.where(diagonal > 0.0, diagonal, 1.0))
    scaled = sparse.diags_array(units) @ block @ sparse.diags_array(units)
    shifted = factorized(sparse.csc_array(scaled + error * sparse.eye_array(units.size)))
    # Each of these keeps a vector's part in the null space, and shrinks the rest by error / eigenvalue.
    left = generic_direction(units.size)
    for _ in range(NULL_ITERATIONS):
        left = error * shifted(left)

    def solve(v: Array) -> Array:
        solution = np.zeros(v.size)
        for _ in range(REFINEMENTS):
            solution += shifted(units * v - scaled @ solution)
        return np.asarray(units * solution)

    return solve, lambda: np.abs(left) > LEAST_SHARE


def _by_products(
    product: Callable[[Array], Array], n: int
) -> tuple[Callable[[Array], Array], Callable[[], Any]]:
    """The same from products. Conjugate gradients recover all of a vector but its part in the null space."""
    from scipy.sparse.linalg import LinearOperator, cg

    operator, generic = LinearOperator((n, n), product, dtype=float), generic_direction(n)

    @cache
    def null() -> Any:
        recovered, failed = cg(operator, product(generic), rtol=EXACT)
        return (np.abs(generic - recovered) > LEAST_SHARE**0.75) & (not failed)

    return lambda v: cg(operator, v, rtol=EXACT**0.5)[0], null
