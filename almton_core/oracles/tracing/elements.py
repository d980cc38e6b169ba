"""Recognizing f as a few sums, each of one small function applied to many rows.

Chained Rosenbrock is the sum over i of e(x[i], x[i + 1]), and a logistic loss that of e(X[i] @ x; y[i]).
Only e has to be differentiated, so the time to build does not grow with n or with the data.
"""

from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.oracles.tracing.primitives import GATE
from almton_core.oracles.tracing.tape import Node, Operand, Pick, ancestry

# Beyond these, one graph of the whole function is the cheaper to build or to run.
MAX_TERMS, MAX_LEAVES, MAX_STEPS, MAX_DEPTH = 8, 12, 600, 250
# Sums and joins of up to this many entries are written out inside an element.
NARROW_SUM, NARROW_JOIN = 6, 3


class NotElementalError(Exception):
    """The function does not have this form."""


class Leaf(NamedTuple):
    """An argument of the element: x[columns], or `matrix @ x[columns]`. One row stands for all."""

    columns: Indices
    matrix: Array | None = None


class Element:
    """A program that gives one row's share of f, in its last step.

    A step is ("leaf", index), ("data", index), ("number", value), or an operation and earlier steps.
    """

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.leaves: list[Leaf] = []
        self.data: list[Array] = []
        self.steps: list[tuple[Any, ...]] = []
        self._known: dict[Any, int] = {}

    def step(self, *step: Any) -> int:
        if len(self.steps) == MAX_STEPS:
            raise NotElementalError
        self.steps.append(step)
        return len(self.steps) - 1

    def expand(self, source: Operand, rows: Indices | None = None, depth: int = 0) -> int:
        """The step that computes these rows of an operand."""
        if isinstance(source, float):
            return self.step("number", source)
        if not isinstance(source, Pick):
            values = source if rows is None or source.size == 1 else source[rows]
            if values.size == 1:
                return self.step("number", float(values[0]))
            self.data.append(values)
            return self.step("data", len(self.data) - 1)
        if depth == MAX_DEPTH:
            raise NotElementalError
        pick = source.take(rows)
        if pick.rows is not None and pick.rows.size > 1 and pick.rows[0] == pick.rows[-1]:
            pick = Pick(pick.node, pick.rows[:1]) if (pick.rows == pick.rows[0]).all() else pick
        if (key := pick.key()) not in self._known:
            self._known[key] = self._expand(pick, depth + 1)
        return self._known[key]

    def _expand(self, pick: Pick, depth: int) -> int:
        node = pick.node
        if node.op == "input":
            return self._leaf(Leaf(pick.positions()))
        if node.op == "matmul":
            return self._leaf(_product_leaf(pick))
        if node.op == "join":
            return self._join(pick, depth)
        if node.op != "sum":
            return self.step(node.op, *[self.expand(each, pick.rows, depth) for each in node.operands])
        if node.data > NARROW_SUM:
            raise NotElementalError
        first = pick.positions() * node.data
        return self._total([self.expand(node.operands[0], first + k, depth) for k in range(node.data)])

    def _leaf(self, leaf: Leaf) -> int:
        if len(self.leaves) == MAX_LEAVES:
            raise NotElementalError
        self.leaves.append(leaf)
        return self.step("leaf", len(self.leaves) - 1)

    def _total(self, steps: list[int]) -> int:
        total = steps[0]
        for step in steps[1:]:
            total = self.step("ADD", total, step)
        return total

    def _join(self, pick: Pick, depth: int) -> int:
        node, wanted = pick.node, pick.positions()
        owners, offsets = np.empty((2, node.size), dtype=np.intp)
        for part, places in enumerate(node.data):
            owners[places], offsets[places] = part, np.arange(places.size)
        owners, offsets = owners[wanted], offsets[wanted]
        parts = np.unique(owners).tolist()
        if len(parts) == 1:
            return self.expand(node.operands[parts[0]], offsets, depth)
        if len(parts) > NARROW_JOIN:
            raise NotElementalError
        steps = []
        for part in parts:
            # A row that belongs to another part reads a neighbour's entry, which keeps a band narrow.
            own = owners == part
            nearest = np.maximum.accumulate(np.where(own, np.arange(own.size), np.argmax(own)))
            value = self.expand(node.operands[part], offsets[nearest], depth)
            steps.append(self.step(GATE, self.expand(own.astype(np.float64)), value))
        return self._total(steps)


def _product_leaf(pick: Pick) -> Leaf:
    node, (source,) = pick.node, pick.node.operands
    matrix = node.data
    assert isinstance(source, Pick)
    if source.node.op != "input" or not isinstance(matrix, np.ndarray):
        raise NotElementalError
    columns = source.positions().reshape(matrix.shape[1], -1)
    rows, which = np.divmod(pick.positions(), columns.shape[1])
    if (which != which[0]).any() or np.unique(columns[:, which[0]]).size < len(columns):
        raise NotElementalError
    in_order = np.array_equal(rows, np.arange(len(matrix)))
    return Leaf(columns[:, which[0]], matrix if in_order else matrix[rows])


def split(output: Pick) -> list[Element]:
    """The elements whose rows add up to f."""
    wide: set[Node] = set()
    for node in ancestry(output.node):
        inner = [each.node for each in node.operands if isinstance(each, Pick)]
        if (node.op == "sum" and node.data > NARROW_SUM) or not wide.isdisjoint(inner):
            wide.add(node)
    elements: list[Element] = []
    # Each entry: what is to be summed, and the operations to apply to each of its rows first.
    waiting: list[tuple[Operand, tuple[tuple[str, Operand], ...]]] = [(output, ())]
    for _ in range(MAX_STEPS):
        if not waiting:
            return elements
        source, factors = waiting.pop()
        if isinstance(source, Pick) and (source.node in wide or source.node.op == "sum"):
            waiting += _summands(source, factors, wide)
            continue
        if len(elements) == MAX_TERMS:
            break
        element = Element(1 if isinstance(source, float) else source.size)
        last = element.expand(source)
        for op, factor in factors:
            last = element.step(op, last, element.expand(factor))
        assert last == len(element.steps) - 1
        elements.append(element)
    raise NotElementalError


def _summands(source: Pick, factors: Any, wide: set[Node]) -> list[tuple[Operand, Any]]:
    """The sum of all entries of `source`, as sums over its operands."""
    node, operands = source.node, source.node.operands
    if source.rows is not None and not np.array_equal(source.rows, np.arange(node.size)):
        raise NotElementalError
    if node.op in ("sum", "join"):
        return [(each, factors) for each in operands]
    negated = (*factors, ("MUL", -1.0))

    def repeated(each: Operand, outer: Any) -> tuple[Operand, Any]:
        single = node.size > 1 and (isinstance(each, float) or each.size == 1)
        return each, (*outer, ("MUL", float(node.size))) if single else outer

    if node.op == "NEG":
        return [repeated(operands[0], negated)]
    if node.op in ("ADD", "SUB"):
        pair = repeated(operands[0], factors), repeated(operands[1], factors if node.op == "ADD" else negated)
        # Python's sum starts from 0.
        return [(each, outer) for each, outer in pair if not (isinstance(each, float) and each == 0.0)]
    for summand, factor in {"MUL": [operands, operands[::-1]], "DIV": [operands]}.get(node.op, []):
        if isinstance(factor, float) or (
            isinstance(factor, Pick) and factor.size == 1 and factor.node not in wide
        ):
            return [repeated(summand, (*factors, (node.op, factor)))]
    raise NotElementalError
