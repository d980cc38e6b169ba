"""The low end of a Hessian's spectrum, without a dense decomposition of a large sparse one."""

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dsyevd

from almton_core.arrays import Array
from almton_core.linalg.layouts import DenseLayout, Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.third import SparseThird, ThirdDerivative
from almton_core.linalg.vectors import EPS, SEED, TINY, generic_direction, largest, norm

# Up to this size a dense decomposition takes less time than the factorizations that replace it.
SMALL = 64
# Enough halvings to narrow Gershgorin's interval to a rounding error.
MAX_BISECTIONS = 60
# An eigenvalue below this share of the largest has lost most of its digits to rounding.
DROWNED = 1e-12
MAX_INVERSE_ITERATIONS = 30
# With the shift at the lowest eigenvalue, each inverse iteration gains many digits.
INVERSE_ITERATIONS = 4
# A shift grown tenfold this often, from a rounding error, passes the norm of the matrix.
MAX_SHIFTS = 40
# Eigenvalues within this share of the diagonal from zero cannot be told apart by inverse iteration.
REPEATED = 1e-10


def _is_dense_or_small(matrix: SymmetricMatrix) -> bool:
    return matrix.layout.n <= SMALL or isinstance(matrix.layout, DenseLayout)


def absolute_product(matrix: SymmetricMatrix, vector: Array) -> Array:
    """|matrix| @ vector, with absolute values taken entry by entry."""
    if isinstance(matrix, ProductMatrix):
        return matrix.diagonal() * vector
    return matrix.layout.product(np.abs(matrix.data), vector)


def lowest_eigenvalue(matrix: SymmetricMatrix) -> float:
    """The smallest eigenvalue. That of a definite matrix is positive, however badly it is scaled."""
    if isinstance(matrix, ProductMatrix):
        return matrix.lowest_value
    if _is_dense_or_small(matrix):
        values = dsyevd(matrix.toarray(), 0)[0]
        lowest, largest = float(values[0]), float(values[-1])
    else:
        lowest, largest = _bisected(matrix), float(matrix.diagonal().max())
    if abs(lowest) > DROWNED * largest or (solve := matrix.factorize()) is None:
        return lowest
    # Cholesky's accuracy does not depend on the scaling of the variables, so inverse iteration recovers it.
    vector = generic_direction(matrix.layout.n)
    for _ in range(MAX_INVERSE_ITERATIONS):
        image = solve(vector / norm(vector))
        previous, lowest, vector = lowest, 1.0 / norm(image), image
        if not abs(lowest - previous) > DROWNED * lowest:
            break
    return lowest


def _bisected(matrix: SymmetricMatrix) -> float:
    """The smallest eigenvalue, to a rounding error of the largest, from which shifts are definite."""
    diagonal = matrix.diagonal()
    sums = absolute_product(matrix, np.ones(diagonal.size))
    low, high = float((diagonal + np.abs(diagonal) - sums).min()), float(diagonal.min())
    resolution = EPS * float(sums.max())
    for _ in range(MAX_BISECTIONS):
        if high - low <= resolution:
            break
        middle = 0.5 * (low + high)
        low, high = (low, middle) if matrix.shifted(-middle).factorize() is None else (middle, high)
    return 0.5 * (low + high)


def shifted_solver(matrix: SymmetricMatrix, shift: float) -> Solve:
    """A solver for the matrix plus `shift` * I, or the first tenfold larger shift that is definite."""
    if isinstance(matrix, ProductMatrix):
        return matrix.shifted(shift).solve
    shift = max(shift, EPS * float(np.abs(matrix.data).max()), TINY / EPS)
    for _ in range(MAX_SHIFTS):
        if (solve := matrix.shifted(shift).factorize()) is not None:
            return solve
        shift *= 10.0
    raise ValueError("The Hessian has entries that are not finite.")


def lowest_eigenpairs(matrix: SymmetricMatrix, count: int) -> tuple[Array, Array]:
    """At least the `count` smallest eigenvalues (all, if n is less), with eigenvectors as rows."""
    if isinstance(matrix, ProductMatrix):
        return np.array([matrix.lowest_value]), matrix.lowest_vector()[None]
    if _is_dense_or_small(matrix):
        values, vectors = np.linalg.eigh(matrix.toarray())
        return values, vectors.T
    # Block inverse iteration, because Lanczos finds only one vector of a repeated eigenvalue.
    lowest = lowest_eigenvalue(matrix)
    solve = shifted_solver(matrix.shifted(-lowest), 0.0)
    block = np.random.default_rng(SEED).standard_normal((count, matrix.layout.n))
    for _ in range(INVERSE_ITERATIONS):
        block = np.linalg.qr(np.array([solve(row) for row in block]).T)[0].T.copy()
    values, mixing = np.linalg.eigh(block @ np.array([matrix @ row for row in block]).T)
    vectors = mixing.T @ block
    count = int(np.count_nonzero(np.abs(values) <= REPEATED * largest(matrix.diagonal())))
    first = np.count_nonzero(values < -REPEATED * largest(matrix.diagonal()))
    vectors[first : first + count] = _along_axes(vectors[first : first + count])
    return values, vectors


def _along_axes(basis: Array) -> Array:
    """Orthonormal rows with the same span, each as near to one variable as that allows.

    A search along a mixture of variables that have very different units sees only one of them.
    """
    if len(basis) < 2:
        return basis
    return np.asarray(qr(basis, mode="economic", pivoting=True)[0].T @ basis)


def slice_norms(third: ThirdDerivative) -> Array:
    """The spectral norm of each slice of T: the vector h in the paper's alpha_LM."""
    if not isinstance(third, SparseThird):
        norms: Array = np.abs(np.linalg.eigvalsh(third.toarray())).max(axis=1)
        return norms
    # Each slice has few nonzero rows. Number those within their slice, and decompose the small blocks,
    # all of one size at a time.
    n, k = third.n, third.k
    pairs = np.unique(k * n + third.i)
    starts = np.searchsorted(pairs, np.arange(n + 1) * n)
    rows, columns = np.searchsorted(pairs, k * n + np.array([third.i, third.j])) - starts[k]
    sizes, norms = np.diff(starts), np.zeros(n)
    for size in np.unique(sizes[sizes > 0]):
        slices, chosen = np.flatnonzero(sizes == size), sizes[k] == size
        blocks = np.zeros((slices.size, size, size))
        places = np.searchsorted(slices, k[chosen]), rows[chosen], columns[chosen]
        np.add.at(blocks, places, third.values[chosen])
        norms[slices] = np.abs(np.linalg.eigvalsh(blocks)).max(axis=1)
    return norms
