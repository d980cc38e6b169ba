"""The derivatives of a sum of elements, assembled from their tables."""

from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import DENSE_BEATS_SPARSE, WIDEST_BAND, dense_layout
from almton_core.linalg.third import MatrixFreeThird, SparseThird, ThirdDerivative
from almton_core.linalg.vectors import all_finite
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.tracing.elements import Element, NotElementalError
from almton_core.oracles.tracing.terms import IndexedTerm, MatrixTerm

# A larger matrix with a smaller share of nonzeros than this is left to the route that keeps them sparse.
MOSTLY_ZEROS = 0.05


class SumDerivatives:
    """f and its derivatives. One evaluation of the tables serves all orders at a point."""

    def __init__(self, n: int, elements: list[Element]) -> None:
        self._n = n
        products = [leaf.matrix for each in elements for leaf in each.leaves if leaf.matrix is not None]
        if products and n > DENSE_BEATS_SPARSE:
            few_variables = sum(matrix.shape[1] for matrix in products) < WIDEST_BAND * n
            if few_variables or all(np.count_nonzero(m) < MOSTLY_ZEROS * m.size for m in products):
                raise NotElementalError
            dense_layout(n)
        dense = [each for each in elements if any(leaf.matrix is not None for leaf in each.leaves)]
        self._dense = [MatrixTerm(each) for each in dense]
        self._indexed = [IndexedTerm(each) for each in elements if each not in dense]
        self._variables = _chain([term.variables() for term in self._indexed], np.empty(0, np.intp))
        pairs, self._pair_counts = self._positions(2)
        triples, self._triple_counts = self._positions(3)
        self._fill_hessian = hessian_filler(n, pairs[:, 0], pairs[:, 1])
        self._fill_third = third_filler(n, triples)
        self._last: tuple[bytes, list[Array], list[Array]] = b"", [], []

    def _positions(self, order: int) -> tuple[Any, Array]:
        found = [term.positions(order) for term in self._indexed]
        indices = _chain([each[0] for each in found], np.empty((0, order), np.intp))
        return indices, _chain([each[1] for each in found])

    def _tables(self, x: Array) -> tuple[list[Array], list[Array]]:
        # Replaced as a whole, so that threads can share it.
        key, last = x.tobytes(), self._last
        if last[0] != key:
            last = self._last = key, [t.table(x) for t in self._indexed], [t.table(x) for t in self._dense]
        return last[1], last[2]

    def _listed(self, tables: list[Array], columns: str) -> Array:
        pairs = zip(self._indexed, tables, strict=True)
        return np.asarray(_chain([table[:, getattr(term, columns)].ravel() for term, table in pairs]))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        indexed, dense = self._tables(x)
        return float(sum(table[:, 0].sum() for table in indexed + dense)), self.gradient(x)

    def gradient(self, x: Array) -> Array:
        indexed, dense = self._tables(x)
        total = np.asarray(np.bincount(self._variables, self._listed(indexed, "first"), self._n), np.float64)
        for term, table in zip(self._dense, dense, strict=True):
            term.add_gradient(table, total)
        return total

    def hessian(self, x: Array) -> Any:
        indexed, dense = self._tables(x)
        listed = self._fill_hessian(self._listed(indexed, "second") * self._pair_counts)
        if not dense:
            return listed
        total = listed.toarray()
        for term, table in zip(self._dense, dense, strict=True):
            term.add_hessian(table, total)
        return total

    def third(self, x: Array) -> ThirdDerivative:
        indexed, dense = self._tables(x)
        listed = self._fill_third(self._listed(indexed, "third") * self._triple_counts)
        terms = [(term, table) for term, table in zip(self._dense, dense, strict=True) if term.triples]
        if not terms or not listed.is_finite():
            return listed
        if not all(all_finite(table[:, term.third]) for term, table in terms):
            return SparseThird(self._n, [(0, 0, 0)], [np.nan])

        def matrix(d: Array) -> Array:
            total = listed.packed(d, dense_layout(self._n)).reshape(self._n, self._n)
            for term, table in terms:
                term.add_third_matrix(table, d, total)
            return total

        def vector(u: Array, v: Array) -> Array:
            total = listed.vector(u, v)
            for term, table in terms:
                term.add_third_vector(table, u, v, total)
            return total

        return MatrixFreeThird(self._n, matrix, vector)


def _chain(parts: list[Any], empty: Any = None) -> Any:
    if not parts:
        return np.empty(0) if empty is None else empty
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
