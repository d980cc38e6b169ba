"""How a symmetric matrix is stored in one flat array, and factorized: dense, banded or sparse."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg.blas import dasum, dsbmv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs

from almton_core.arrays import Array, Indices
from almton_core.linalg.memory import require_memory

# A factorization is used only to solve with, so it is that function.
Solve: TypeAlias = Callable[[Array], Array]

# Below this size a dense factorization costs no more than the bookkeeping of any other.
ALWAYS_DENSE = 12
# Up to this size LAPACK's dense Cholesky beats the fixed overhead of SuperLU.
DENSE_BEATS_SPARSE = 200
# A band wider than this share of n saves too little over dense storage.
WIDEST_BAND = 0.25
# A band may hold this many entries for each nonzero before SuperLU's fill-in is the better bet.
BAND_WASTE = 40
# Above this share of nonzeros, fill-in makes a sparse factor dense.
DENSEST_SPARSE = 0.1
# Dense matrices alive at once in an iteration: H, A, T[s], M, their factors and temporaries.
DENSE_COPIES = 10


class Layout(ABC):
    """Where the entries of an n x n symmetric matrix sit in a flat array of `size` numbers."""

    n: int
    size: int
    diagonal: slice | Indices

    @abstractmethod
    def slots(self, rows: Indices, columns: Indices) -> Indices | None:
        """The position of each entry, or None if one has no place.

        An entry that is stored only through its mirror image gets position -1.
        """

    @abstractmethod
    def product(self, data: Array, vector: Array) -> Array:
        """The matrix times a vector."""

    @abstractmethod
    def factorize(self, data: Array) -> Solve | None:
        """A solver for the matrix, or None if it is not positive definite."""

    @abstractmethod
    def export(self, data: Array) -> Any:
        """The matrix as a NumPy array or a SciPy sparse array."""

    @abstractmethod
    def outer(self, vector: Array) -> Array:
        """vector[i] * vector[j] at the position of each entry (i, j)."""

    def toarray(self, data: Array) -> Array:
        """The matrix as a new dense array."""
        return np.asarray(self.export(data).toarray())


class DenseLayout(Layout):
    """All n * n entries, by rows."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.size = n * n
        self._shape = n, n
        self.diagonal = slice(None, None, n + 1)

    def slots(self, rows: Indices, columns: Indices) -> Indices:
        return rows * self.n + columns

    def product(self, data: Array, vector: Array) -> Array:
        result: Array = data.reshape(self._shape).dot(vector)
        return result

    def factorize(self, data: Array) -> Solve | None:
        factor, info = dpotrf(data.reshape(self._shape).T, 1, 0)
        # Some LAPACK builds let NaN through. It always reaches the last pivot.
        if info != 0 or not factor.item(-1) > 0.0:
            return None
        return lambda vector: dpotrs(factor, vector, 1)[0]

    def outer(self, vector: Array) -> Array:
        return np.multiply.outer(vector, vector).ravel()

    def export(self, data: Array) -> Array:
        return data.reshape(self._shape)

    def toarray(self, data: Array) -> Array:
        return data.reshape(self._shape).copy()


class BandLayout(Layout):
    """LAPACK's lower band storage, after putting the variables in `order` (None: as they are)."""

    def __init__(self, n: int, width: int, order: Indices | None) -> None:
        self.n = n
        self.width = width
        self.size = n * (width + 1)
        self.order = order
        self.rank = np.arange(n) if order is None else np.argsort(order)
        self.diagonal = slice(None, None, width + 1) if order is None else self.rank * (width + 1)

    def slots(self, rows: Indices, columns: Indices) -> Indices | None:
        columns = self.rank[columns]
        offsets = self.rank[rows] - columns
        if np.abs(offsets).max(initial=0) > self.width:
            return None
        return np.where(offsets >= 0, columns * (self.width + 1) + offsets, -1)

    def product(self, data: Array, vector: Array) -> Array:
        ordered = vector if self.order is None else vector[self.order]
        result: Array = dsbmv(self.width, 1.0, data.reshape(self.n, -1).T, ordered, lower=1)
        return result if self.order is None else result[self.rank]

    def factorize(self, data: Array) -> Solve | None:
        factor, info = dpbtrf(data.reshape(self.n, -1).T, 1)
        if info != 0 or not dasum(factor[0]) < math.inf:
            return None
        if self.order is None:
            return lambda vector: dpbtrs(factor, vector, 1)[0]
        return lambda vector: dpbtrs(factor, vector[self.order], 1)[0][self.rank]

    def outer(self, vector: Array) -> Array:
        ordered = vector if self.order is None else vector[self.order]
        below = sliding_window_view(np.append(ordered, np.zeros(self.width)), self.width + 1)
        return (below * ordered[:, None]).ravel()

    def _lower(self, data: Array) -> tuple[Indices, Indices, Array]:
        """Rows, columns and values of the stored nonzeros."""
        slots = data.nonzero()[0]
        columns, offsets = np.divmod(slots, self.width + 1)
        if self.order is None:
            return columns + offsets, columns, data[slots]
        return self.order[columns + offsets], self.order[columns], data[slots]

    def export(self, data: Array) -> Any:
        rows, columns, values = self._lower(data)
        off = rows != columns
        entries = np.append(rows, columns[off]), np.append(columns, rows[off])
        return sparse.csr_array((np.append(values, values[off]), entries), shape=(self.n, self.n))

    def toarray(self, data: Array) -> Array:
        rows, columns, values = self._lower(data)
        matrix = np.zeros((self.n, self.n))
        matrix[rows, columns] = matrix[columns, rows] = values
        return matrix


class SparseLayout(Layout):
    """Compressed columns of both triangles. `keys` holds column * n + row, sorted."""

    def __init__(self, n: int, keys: Indices) -> None:
        self.n = n
        self.size = keys.size
        self._keys = keys
        self._rows = (keys % n).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(n + 1) * n).astype(np.int32)
        self.diagonal = np.searchsorted(keys, np.arange(n) * (n + 1))

    def slots(self, rows: Indices, columns: Indices) -> Indices | None:
        keys = columns * self.n + rows
        positions = np.searchsorted(self._keys, keys)
        return positions if np.array_equal(self._keys[positions], keys) else None

    def product(self, data: Array, vector: Array) -> Array:
        result: Array = np.add.reduceat(data * vector[self._rows], self._starts[:-1])
        return result

    def factorize(self, data: Array) -> Solve | None:
        from scipy.sparse.linalg import splu

        if not data[self.diagonal].min() > 0.0:
            return None
        # With pivots kept on the diagonal, LU is Cholesky and the pivots' signs give the inertia.
        try:
            factors = splu(
                self.export(data), "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return None
        if not (np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0.0):
            return None
        solve: Solve = factors.solve
        return solve

    def outer(self, vector: Array) -> Array:
        return vector[self._rows] * np.repeat(vector, np.diff(self._starts))

    def export(self, data: Array) -> Any:
        return sparse.csc_array((data, self._rows, self._starts), shape=(self.n, self.n))


@lru_cache(maxsize=64)
def dense_layout(n: int) -> DenseLayout:
    """The shared dense layout of size n. Refuses a size that cannot fit in memory."""
    require_memory(
        8.0 * DENSE_COPIES * n * n,
        f"A dense problem with {n:,} variables",
        "Return a scipy.sparse Hessian, write the function in plain NumPy so that its sparsity can be "
        'traced, or use scipy.optimize.minimize(method="L-BFGS-B").',
    )
    return DenseLayout(n)


def layout_for(n: int, rows: Indices, columns: Indices) -> Layout:
    """The cheapest layout that holds these entries, their mirror images and the diagonal."""
    if n <= ALWAYS_DENSE:
        return dense_layout(n)
    nonzeros = rows.size + n
    width = int(np.abs(rows - columns).max(initial=0))
    if width * n <= nonzeros and width <= WIDEST_BAND * n:
        return BandLayout(n, width, None)
    if nonzeros > 2 * WIDEST_BAND * n * n:
        return dense_layout(n)

    from scipy.sparse.csgraph import reverse_cuthill_mckee

    keys = np.unique(np.concatenate([rows * n + columns, columns * n + rows, np.arange(n) * (n + 1)]))
    general = SparseLayout(n, keys)
    order = reverse_cuthill_mckee(general.export(np.ones(keys.size)), symmetric_mode=True).astype(np.intp)
    rank = np.argsort(order)
    narrowed = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
    least = min(width, narrowed)
    if least <= WIDEST_BAND * n and least * n <= BAND_WASTE * keys.size:
        return BandLayout(n, least, None if width == least else order)
    if n <= DENSE_BEATS_SPARSE or keys.size > DENSEST_SPARSE * n * n:
        return dense_layout(n)
    return general
