"""One element, differentiated by CasADi and evaluated on all its rows."""

from itertools import permutations
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.oracles.casadi_calls import Compiled
from almton_core.oracles.tracing.elements import Element, Leaf, NotElementalError
from almton_core.oracles.tracing.translation import operation

# The most derivatives, over all rows, that are held for one point (160 MB).
MAX_TABLE = 20_000_000
# With this many steps over all rows, merging common subexpressions repays its cost.
WORTH_MERGING = 5_000


class Term:
    """The table of an element's derivatives by its leaves, with one row for each of its own.

    The columns are the value, the first derivatives, and then those by `pairs` and `triples` of leaves.
    """

    def __init__(self, element: Element) -> None:
        self.rows, self.leaves = element.rows, element.leaves
        SX = casadi.SX
        # A constant element gets one unused argument, so that its table has the usual form.
        self._width = max(len(self.leaves), 1)
        z, data = SX.sym("z", self._width), SX.sym("p", len(element.data))
        values: list[Any] = []
        for op, *operands in element.steps:
            if op in ("leaf", "data"):
                values.append((z if op == "leaf" else data).nz[operands[0]])
            else:
                values.append(
                    SX(operands[0]) if op == "number" else operation(SX, op, [values[i] for i in operands])
                )
        first = casadi.densify(casadi.gradient(values[-1], z))
        second, self.pairs = _differentiated(first, [(a,) for a in range(self._width)], z)
        third, self.triples = _differentiated(second, self.pairs, z)
        self.first = slice(1, 1 + len(self.leaves))
        self.second = slice(1 + self._width, 1 + self._width + len(self.pairs))
        self.third = slice(self.second.stop, self.second.stop + len(self.triples))
        if self.rows * self.third.stop > MAX_TABLE:
            raise NotElementalError
        options = {"cse": True} if self.rows * len(values) > WORTH_MERGING else {}
        row = casadi.Function(
            "element", [z, data], [casadi.vcat([values[-1], first, second, third])], options
        )
        self._compiled = Compiled(row.map(self.rows), [np.array(element.data).T.ravel()])

    def evaluate(self, arguments: Array) -> Array:
        return self._compiled(arguments)[0].reshape(self.rows, -1)


def _differentiated(entries: Any, labels: list[Any], z: Any) -> tuple[Any, list[Any]]:
    """The nonzero derivatives of a vector, each under the one label whose leaves descend."""
    if not labels:
        return entries, []
    slopes = casadi.jacobian(entries, z)
    rows, columns = slopes.sparsity().get_triplet()
    kept = [i for i, (row, leaf) in enumerate(zip(rows, columns, strict=True)) if leaf <= labels[row][-1]]
    if not kept:
        return casadi.SX(0, 1), []
    return casadi.vec(slopes.nz[kept]), [(*labels[rows[i]], columns[i]) for i in kept]


class IndexedTerm(Term):
    """An element whose leaves are entries of x. Its derivatives are lists of nonzeros."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self._gather = np.zeros((self.rows, self._width), dtype=np.intp)
        for position, leaf in enumerate(self.leaves):
            self._gather[:, position] = leaf.columns
        # In a curve fit every row has the same parameters, and the rows can be added up first.
        self._shared = all(leaf.columns.size == 1 for leaf in self.leaves)
        self._variables = self._gather[:1] if self._shared else self._gather

    def table(self, x: Array) -> Array:
        table = self.evaluate(x[self._gather])
        return table.sum(axis=0, keepdims=True) if self._shared else table

    def variables(self) -> Indices:
        """The variable of each first derivative, by rows."""
        return self._variables[:, : len(self.leaves)].ravel()

    def positions(self, order: int) -> tuple[Indices, Array]:
        """The variables of each second or third derivative, by rows, and how many times it counts.

        It counts more than once where different leaves are the same variable.
        """
        leaves = np.array(self.pairs if order == 2 else self.triples, dtype=np.intp).reshape(-1, order)
        indices = self._variables[:, leaves]
        return indices.reshape(-1, order), (_symmetries(indices) / _symmetries(leaves)).ravel()


def _symmetries(indices: Indices) -> Any:
    """The number of permutations that leave each pair or triple as it is."""
    first_two = indices[..., 0] == indices[..., 1]
    if indices.shape[-1] == 2:
        return 1.0 + first_two
    return (1.0 + first_two) * (
        1.0 + (indices[..., 0] == indices[..., 2]) + (indices[..., 1] == indices[..., 2])
    )


class MatrixTerm(Term):
    """An element with a leaf X @ x. Its Hessian and each T[d] are products X' D X, done by BLAS."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self._maps = [self._as_map(leaf) for leaf in self.leaves]
        self._orders = [
            (column, order)
            for column, triple in enumerate(self.triples, self.third.start)
            for order in sorted(set(permutations(triple)))
        ]

    def _as_map(self, leaf: Leaf) -> tuple[Indices, Any]:
        """Distinct variables, and the matrix that takes them to the leaf."""
        if leaf.matrix is not None:
            repeats = self.rows // len(leaf.matrix)
            return leaf.columns, leaf.matrix if repeats == 1 else leaf.matrix.repeat(repeats, axis=0)
        if leaf.columns.size == 1:
            return leaf.columns, np.ones((self.rows, 1))
        columns, which = np.unique(leaf.columns, return_inverse=True)
        return columns, sparse.csr_array((np.ones(self.rows), (np.arange(self.rows), which)))

    def _to_leaves(self, x: Array) -> list[Array]:
        return [matrix @ x[columns] for columns, matrix in self._maps]

    def table(self, x: Array) -> Array:
        return np.asfortranarray(self.evaluate(np.column_stack(self._to_leaves(x))))

    def add_gradient(self, table: Array, total: Array) -> None:
        for (columns, matrix), weights in zip(self._maps, table.T[self.first], strict=True):
            total[columns] += weights @ matrix

    def add_hessian(self, table: Array, total: Array) -> None:
        self._add_products(dict(zip(self.pairs, table.T[self.second], strict=True)), total)

    def add_third_matrix(self, table: Array, d: Array, total: Array) -> None:
        along = self._to_leaves(d)
        weights: dict[Any, Any] = {}
        for column, (a, b, c) in self._orders:
            if a >= b:
                weights[a, b] = weights.get((a, b), 0.0) + table[:, column] * along[c]
        self._add_products(weights, total)

    def add_third_vector(self, table: Array, u: Array, v: Array, total: Array) -> None:
        first = self._to_leaves(u)
        second = first if np.array_equal(u, v) else self._to_leaves(v)
        weights = np.zeros((len(self.leaves), self.rows))
        for column, (a, b, c) in self._orders:
            weights[a] += table[:, column] * first[b] * second[c]
        for (columns, matrix), each in zip(self._maps, weights, strict=True):
            total[columns] += each @ matrix

    def _add_products(self, weights: dict[Any, Array], total: Array) -> None:
        for (a, b), diagonal in weights.items():
            (rows, left), (columns, right) = self._maps[a], self._maps[b]
            block = left.T @ (right * diagonal[:, None])
            block = block if isinstance(block, np.ndarray) else block.toarray()
            block = 0.5 * block if a == b else block
            total[np.ix_(rows, columns)] += block
            total[np.ix_(columns, rows)] += block.T
