"""Symmetric matrices that keep their structure."""

from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices, real_array
from almton_core.linalg.layouts import Layout, Solve, dense_layout, layout_for
from almton_core.linalg.vectors import all_finite, norm, symmetrized


class SymmetricMatrix:
    """A Hessian, stored dense, banded or sparse. Its methods return new objects.

    Plugins may rely on `@`, `shape`, `diagonal`, `shifted`, `factorize` and `toarray`.
    """

    __slots__ = ("data", "layout")

    def __init__(self, layout: Layout, data: Array) -> None:
        self.layout = layout
        self.data = data

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.n, self.layout.n

    def __matmul__(self, vector: Array) -> Array:
        return self.layout.product(self.data, vector)

    def diagonal(self) -> Array:
        """The diagonal entries. Do not write to them."""
        return self.data[self.layout.diagonal]

    def shifted(self, shift: float | Array) -> "SymmetricMatrix":
        """This matrix with a number, or one number per variable, added to its diagonal."""
        data, diagonal = self.data.copy(), self.layout.diagonal
        data[diagonal] = data[diagonal] + shift
        return SymmetricMatrix(self.layout, data)

    def scaled(self, units: Array) -> "SymmetricMatrix":
        """diag(units) times this matrix times diag(units)."""
        return SymmetricMatrix(self.layout, self.data * self.layout.outer(units))

    def restricted(self, free: Any, diagonal: Array) -> "SymmetricMatrix":
        """With each variable that is not free cut off from the rest, and given this entry on the diagonal."""
        data = np.where(self.layout.outer(free * 1.0), self.data, 0.0)
        data[self.layout.diagonal] += np.where(free, 0.0, diagonal)
        return SymmetricMatrix(self.layout, data)

    def is_finite(self) -> bool:
        return all_finite(self.data)

    def factorize(self) -> Solve | None:
        """A function that solves with this matrix, or None if it is not positive definite."""
        return self.layout.factorize(self.data)

    def export(self) -> Any:
        """The matrix as a NumPy array if it is stored dense, else as a SciPy sparse array."""
        return self.layout.export(self.data)

    def toarray(self) -> Array:
        """A dense copy."""
        return self.layout.toarray(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype=dtype)


class MatrixPattern:
    """Fixed positions of a Hessian's nonzeros, for oracles that fill them many times.

    List both triangles. Values at a repeated position add up.
    """

    def __init__(self, n: int, rows: Indices, columns: Indices) -> None:
        self.layout = layout_for(n, rows, columns)
        slots = self.layout.slots(rows, columns)
        assert slots is not None
        self._bins = slots + 1

    def positions(self, sources: Indices, nothing: int) -> Indices:
        """For entries that are listed once: the source of each stored number, or `nothing`."""
        positions = np.full(self.layout.size + 1, nothing)
        positions[self._bins] = sources
        return positions[1:]

    def fill(self, values: Array) -> SymmetricMatrix:
        """The matrix with these values."""
        return SymmetricMatrix(self.layout, _accumulate(self._bins, values, self.layout))


def _accumulate(bins: Indices, values: Array, layout: Layout) -> Array:
    """Sum values into a layout's array. Bin 0 takes the entries that it does not store."""
    return np.asarray(np.bincount(bins, values, layout.size + 1)[1:], dtype=np.float64)


def pack(matrix: Any, layout: Layout) -> Array | None:
    """A new array holding a dense, sparse or structured matrix in `layout`; None if it does not fit."""
    if isinstance(matrix, SymmetricMatrix):
        if matrix.layout is layout:
            return matrix.data.copy()
        matrix = matrix.export()
    if isinstance(matrix, np.ndarray) and layout.size == matrix.size and layout is dense_layout(layout.n):
        return np.array(matrix, dtype=np.float64).ravel()
    rows, columns, values = nonzeros(matrix)
    slots = layout.slots(rows, columns)
    return None if slots is None else _accumulate(slots + 1, values, layout)


def nonzeros(matrix: Any) -> tuple[Indices, Indices, Array]:
    """Rows, columns and values of the stored entries of a dense or sparse matrix."""
    entries = matrix.tocoo() if sparse.issparse(matrix) else sparse.coo_array(matrix)
    return entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data.astype(np.float64)


def is_lopsided(matrix: Any, tolerance: float) -> bool:
    """Whether a dense or sparse matrix differs from its transpose by more than this share of its norm."""
    if not isinstance(matrix, np.ndarray):
        return bool(abs(matrix - matrix.T).sum() > tolerance * abs(matrix).sum())
    return not is_symmetric(matrix) and norm((matrix - matrix.T).ravel()) > tolerance * norm(matrix.ravel())


def is_symmetric(matrix: Array) -> bool:
    """Comparing bytes takes a fifth of the time of any arithmetic on a small matrix."""
    return matrix.tobytes() == matrix.tobytes("F")


def as_symmetric(matrix: Any, likely: Layout | None = None) -> SymmetricMatrix:
    """The mean of a matrix and its transpose. A sparse one keeps the layout `likely` if it fits."""
    if isinstance(matrix, SymmetricMatrix):
        return matrix
    if isinstance(matrix, np.ndarray):
        if not is_symmetric(matrix):
            matrix = symmetrized(matrix)
        return SymmetricMatrix(dense_layout(len(matrix)), real_array(matrix, "The Hessian").ravel())
    rows, columns, values = nonzeros(matrix)
    rows, columns, values = np.append(rows, columns), np.append(columns, rows), np.tile(0.5 * values, 2)
    if likely is not None and (slots := likely.slots(rows, columns)) is not None:
        return SymmetricMatrix(likely, _accumulate(slots + 1, values, likely))
    return MatrixPattern(matrix.shape[0], rows, columns).fill(values)


def widened(matrix: SymmetricMatrix, other: Any) -> SymmetricMatrix:
    """`matrix` in a layout that also has room for the nonzeros of `other`."""
    rows, columns, values = nonzeros(matrix.export())
    more_rows, more_columns, _ = nonzeros(other)
    pattern = MatrixPattern(matrix.layout.n, np.append(rows, more_rows), np.append(columns, more_columns))
    return pattern.fill(np.append(values, np.zeros(more_rows.size)))
