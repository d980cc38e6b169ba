"""One element, differentiated by CasADi and evaluated on all its rows."""

from typing import Any

import casadi
import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.oracles.casadi_calls import Compiled
from almton_core.oracles.scalars.elements import Element
from almton_core.oracles.scalars.translation import Translator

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
        translator = Translator()
        for op, *operands in element.steps:
            if op in ("leaf", "data"):
                values.append((z if op == "leaf" else data).nz[operands[0]])
            else:
                values.append(
                    SX(operands[0])
                    if op == "number"
                    else translator.operation(op, [values[i] for i in operands])
                )
        first = casadi.densify(casadi.gradient(values[-1], z))
        second, self.pairs = _differentiated(first, [(a,) for a in range(self._width)], z)
        third, self.triples = _differentiated(second, self.pairs, z)
        self.first = slice(1, 1 + len(self.leaves))
        self.second = slice(1 + self._width, 1 + self._width + len(self.pairs))
        self.third = slice(self.second.stop, self.second.stop + len(self.triples))
        options = {"cse": True} if self.rows * len(values) > WORTH_MERGING else {}
        entries, factor = casadi.vcat([values[-1], first, second, third]), translator.range_factor()
        entries = entries if factor is None else translator.operation("multiply", [entries, factor])
        row = casadi.Function("element", [z, data], [entries], options)
        self._compiled = Compiled(row.map(self.rows), [np.array(element.data).T.ravel()])
        self._gather = np.zeros((self.rows, self._width), dtype=np.intp)
        for position, leaf in enumerate(self.leaves):
            self._gather[:, position] = leaf
        # In a curve fit every row has the same parameters, and the rows can be added up first.
        self._shared = all(leaf.size == 1 for leaf in self.leaves)
        self._variables = self._gather[:1] if self._shared else self._gather

    def table(self, x: Array) -> Array:
        table = self._compiled(x[self._gather])[0].reshape(self.rows, -1)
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
