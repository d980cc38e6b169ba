"""The derivatives of a sum of elements, assembled from their tables."""

from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.third import ThirdDerivative
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.scalars.elements import Element
from almton_core.oracles.scalars.terms import Term


class SumDerivatives:
    """f and its derivatives. One evaluation of the tables serves all orders at a point."""

    def __init__(self, n: int, elements: list[Element]) -> None:
        self._n, self._terms = n, [Term(each) for each in elements]
        self._variables = np.concatenate([term.variables() for term in self._terms])
        pairs, self._pair_counts = self._positions(2)
        triples, self._triple_counts = self._positions(3)
        self._fill_hessian = hessian_filler(n, pairs[:, 0], pairs[:, 1])
        self._fill_third = third_filler(n, triples)
        self._last: tuple[bytes, list[Array]] = b"", []

    def _positions(self, order: int) -> tuple[Any, Array]:
        indices, counts = zip(*(term.positions(order) for term in self._terms), strict=True)
        return np.concatenate(indices), np.concatenate(counts)

    def _tables(self, x: Array) -> list[Array]:
        # Replaced as a whole, so that threads can share it.
        key, last = x.tobytes(), self._last
        if last[0] != key:
            last = self._last = key, [term.table(x) for term in self._terms]
        return last[1]

    def _listed(self, x: Array, columns: str) -> Array:
        pairs = zip(self._terms, self._tables(x), strict=True)
        parts = [table[:, getattr(term, columns)].ravel() for term, table in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return float(sum(table[:, 0].sum() for table in self._tables(x))), self.gradient(x)

    def gradient(self, x: Array) -> Array:
        return np.asarray(np.bincount(self._variables, self._listed(x, "first"), self._n), np.float64)

    def hessian(self, x: Array) -> Any:
        return self._fill_hessian(self._listed(x, "second") * self._pair_counts)

    def third(self, x: Array) -> ThirdDerivative:
        return self._fill_third(self._listed(x, "third") * self._triple_counts)
