"""Third derivatives: dense, sparse, or known only through their products."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.linalg.layouts import DenseLayout, Layout, dense_layout
from almton_core.linalg.matrices import SymmetricMatrix, is_lopsided, pack
from almton_core.linalg.memory import require_memory
from almton_core.linalg.once import once
from almton_core.linalg.vectors import all_finite, generic_direction, norm

_PERMUTATIONS = np.array(list(permutations(range(3))))


class LayoutTooNarrowError(Exception):
    """T[d] has nonzeros where the Hessian's storage has no room. `matrix` shows where."""

    def __init__(self, matrix: Any) -> None:
        super().__init__("The third derivative has nonzeros outside the pattern of the Hessian.")
        self.matrix = matrix


class ThirdDerivative(ABC):
    """A symmetric n x n x n tensor T.

    `accuracy` is the relative error of its products beyond rounding: nonzero only when each product
    is a finite difference of its own, so that the products are not exactly those of one tensor.
    """

    n: int
    accuracy: float = 0.0

    @abstractmethod
    def matrix(self, d: Array) -> Any:
        """T[d], as a NumPy array or a SciPy sparse array."""

    def vector(self, u: Array, v: Array) -> Array:
        """T[u, v]."""
        return np.asarray(self.matrix(u) @ v)

    def toarray(self) -> Array:
        """All n slices as an (n, n, n) array. Do not write to it."""
        require_memory(
            8.0 * self.n**3,
            f"The full third derivative of {self.n:,} variables",
            'Use strategy="valley" with backend="direct", which need only its products.',
        )
        layout = dense_layout(self.n)
        return np.stack([self.packed(d, layout) for d in np.eye(self.n)]).reshape((self.n,) * 3)

    def packed(self, d: Array, layout: Layout) -> Array:
        """T[d] as a new flat array in `layout`."""
        matrix = self.matrix(d)
        data = pack(matrix, layout)
        if data is None:
            raise LayoutTooNarrowError(matrix)
        return data

    def is_finite(self) -> bool:
        """False if a stored entry is NaN or infinite."""
        return True

    def restricted(self, free: Any) -> "ThirdDerivative":
        """Zero wherever an index is of a variable that is not free."""
        scaling = sparse.diags_array(mask := free * 1.0)

        def matrix(d: Array) -> Any:
            whole = self.matrix(mask * d)
            return (
                whole * np.outer(mask, mask) if isinstance(whole, np.ndarray) else scaling @ whole @ scaling
            )

        def vector(u: Array, v: Array) -> Array:
            result: Array = mask * self.vector(mask * u, mask * v)
            return result

        cheap = vector if getattr(self, "has_cheap_vector", False) else None
        return MatrixFreeThird(self.n, matrix, cheap, accuracy=self.accuracy)


class DenseThird(ThirdDerivative):
    """All n^3 entries, in a C-ordered float64 array that this object then owns."""

    def __init__(self, array: Array) -> None:
        self.n = len(array)
        self.slices = array.reshape(self.n, -1)

    def matrix(self, d: Array) -> Array:
        result: Array = d.dot(self.slices).reshape(self.n, self.n)
        return result

    def vector(self, u: Array, v: Array) -> Array:
        result: Array = self.matrix(u).dot(v)
        return result

    def toarray(self) -> Array:
        return self.slices.reshape((self.n,) * 3)

    def packed(self, d: Array, layout: Layout) -> Array:
        if type(layout) is DenseLayout:
            result: Array = d.dot(self.slices)
            return result
        return super().packed(d, layout)

    def is_finite(self) -> bool:
        return all_finite(self.slices.ravel())

    def restricted(self, free: Any) -> "DenseThird":
        return DenseThird(self.toarray() * (free[:, None, None] & free[:, None] & free))

    def is_lopsided(self, tolerance: float) -> bool:
        """Whether transposes differ by more than this share. One generic product shows it."""
        probe = generic_direction(self.n)
        first, last = self.matrix(probe), self.slices.reshape(-1, self.n).dot(probe)
        return is_lopsided(first, tolerance) or norm(first.ravel() - last) > tolerance * norm(last)


class SparseThird(ThirdDerivative):
    """The nonzeros of T: `values[m]` stands at `indices[m]` = (i, j, k) and at its permutations.

    List each entry under one of its permutations only. Entries listed twice add up.
    """

    def __init__(self, n: int, indices: ArrayLike, values: ArrayLike) -> None:
        listed = np.asarray(indices, dtype=np.intp)
        if listed.size == 0:
            listed = listed.reshape(0, 3)
        if listed.shape[1:] != (3,) or listed.min(initial=0) < 0 or listed.max(initial=0) >= n:
            raise ValueError(f"indices must have shape (nonzeros, 3) and lie in range({n}).")
        self.n = n
        self._listed = len(listed)
        # Of the permutations that give the same triple, keep the one that leaves equal indices in order.
        images = np.sort(listed, axis=1)[:, _PERMUTATIONS]
        distinct = np.ones(images.shape[:2], dtype=bool)
        for a, b in ((0, 1), (0, 2), (1, 2)):
            distinct &= (images[..., a] != images[..., b]) | (_PERMUTATIONS[:, a] < _PERMUTATIONS[:, b])
        self._sources = np.nonzero(distinct)[0]
        self.i, self.j, self.k = np.ascontiguousarray(images[distinct].T)
        # Shared by every copy from with_values, and replaced as a whole so that threads can share it.
        self._placed: list[tuple[Layout, Indices, Indices, Indices] | None] = [None]
        self._take(values)

    def _take(self, values: ArrayLike) -> None:
        listed = np.asarray(values, dtype=np.float64)
        if listed.shape != (self._listed,):
            raise ValueError(f"values must have shape ({self._listed},), one per row of indices.")
        self._given = listed.copy()
        vars(self).pop("values", None)
        self._entries: tuple[Layout, tuple[Indices, Indices, Array]] | None = None

    @once
    def values(self) -> Array:
        """One for each of the entries `i`, `j` and `k`."""
        return self._given.take(self._sources)

    def with_values(self, values: ArrayLike) -> "SparseThird":
        """A tensor with the same indices: much cheaper than building a new one."""
        twin = object.__new__(SparseThird)
        twin.__dict__.update(self.__dict__)
        twin._take(values)
        return twin

    def matrix(self, d: Array) -> Any:
        return sparse.csr_array((self.values * d[self.k], (self.i, self.j)), shape=(self.n, self.n))

    def vector(self, u: Array, v: Array) -> Array:
        return np.asarray(np.bincount(self.i, self.values * u[self.j] * v[self.k], self.n), dtype=np.float64)

    def entries(self, layout: Layout) -> tuple[Indices, Indices, Array]:
        """Arrays (slots, k, values) such that T[d] in `layout` sums values * d[k] into slots."""
        if (known := self._entries) is not None and known[0] is layout:
            return known[1]
        placed = self._placed[0]
        if placed is None or placed[0] is not layout:
            slots = layout.slots(self.i, self.j)
            if slots is None:
                pattern = np.ones(self.i.size), (self.i, self.j)
                raise LayoutTooNarrowError(sparse.coo_array(pattern, shape=(self.n, self.n)))
            stored = np.flatnonzero(slots >= 0)
            placed = self._placed[0] = layout, slots[stored], self.k[stored], self._sources[stored]
        known = self._entries = layout, (placed[1], placed[2], self._given.take(placed[3]))
        return known[1]

    def packed(self, d: Array, layout: Layout) -> Array:
        slots, k, values = self.entries(layout)
        return np.asarray(np.bincount(slots, values * d[k], layout.size), dtype=np.float64)

    def is_finite(self) -> bool:
        return all_finite(self._given)

    def restricted(self, free: Any) -> "SparseThird":
        is_kept = np.zeros(self._listed, bool)
        is_kept[self._sources] = free[self.i] & free[self.j] & free[self.k]
        return self.with_values(self._given * is_kept)


@lru_cache(maxsize=16)
def zero_third(n: int) -> SparseThird:
    return SparseThird(n, (), ())


class MatrixFreeThird(ThirdDerivative):
    """T known through `matrix(d)` = T[d] and, if that is cheaper than T[u] @ v, `vector(u, v)`."""

    def __init__(
        self,
        n: int,
        matrix: Callable[[Array], Any],
        vector: Callable[[Array, Array], Array] | None = None,
        *,
        accuracy: float = 0.0,
    ) -> None:
        self.n = n
        self.accuracy = accuracy
        self.has_cheap_vector = vector is not None
        self._matrix = matrix
        self._vector = vector
        self._last: tuple[bytes, Any] | None = None

    def matrix(self, d: Array) -> Any:
        # The certificate asks again for the product on which the backend ended.
        key, last = d.tobytes(), self._last
        if last is None or last[0] != key:
            product = self._matrix(d.copy())
            owned = product.export() if isinstance(product, SymmetricMatrix) else copy.copy(product)
            last = self._last = key, owned.copy() if sparse.issparse(owned) else np.asarray(owned)
        return last[1]

    def vector(self, u: Array, v: Array) -> Array:
        if self._vector is None:
            return super().vector(u, v)
        return np.array(self._vector(u.copy(), v.copy()), dtype=np.float64)
