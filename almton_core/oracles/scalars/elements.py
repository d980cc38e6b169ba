"""Recognizing f as a few sums, each of one small function applied to many rows.

Chained Rosenbrock is the sum over i of e(x[i], x[i + 1]), and a curve fit that of e(p; t[i], y[i]).
Only e has to be differentiated, so the time to build does not grow with n or with the data.
"""

from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.oracles.graph.linear import (
    ASSEMBLE,
    MATMUL,
    MOVES,
    RESHAPE,
    SUM,
    TRANSPOSE,
    sources,
    targets,
)
from almton_core.oracles.graph.nodes import CONSTANT, INPUT, Node, ancestry, constant

# Beyond these, one graph of the whole function is the cheaper to build or to run.
MAX_TERMS, MAX_LEAVES, MAX_STEPS, MAX_DEPTH = 8, 12, 600, 250
# Sums of up to this many entries are written out inside an element.
NARROW_SUM = 6

# The operations to apply to each row of a summand, with their second operands.
Factors: TypeAlias = tuple[tuple[str, Node], ...]


class NotElementalError(Exception):
    """The function does not have this form."""


class Element:
    """A program that gives one row's share of f, in its last step.

    A step is ("leaf", index), ("data", index), ("number", value), or an operation and earlier steps. A leaf
    lists the variable of each row, or one for all.
    """

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.leaves: list[Indices] = []
        self.data: list[Array] = []
        self.steps: list[tuple[Any, ...]] = []
        self._known: dict[Any, int] = {}

    def step(self, *step: Any) -> int:
        if len(self.steps) == MAX_STEPS:
            raise NotElementalError
        self.steps.append(step)
        return len(self.steps) - 1

    def expand(self, node: Node, rows: Indices | None = None, depth: int = 0) -> int:
        """The step that computes these entries of a node. None stands for all of them."""
        if depth == MAX_DEPTH:
            raise NotElementalError
        if node.size == 1:
            rows = None
        elif rows is not None and rows[0] == rows[-1] and (rows == rows[0]).all():
            rows = rows[:1]
        if (key := (node, None if rows is None else rows.tobytes())) not in self._known:
            self._known[key] = self._expand(node, rows, depth + 1)
        return self._known[key]

    def _expand(self, node: Node, rows: Indices | None, depth: int) -> int:
        def through(position: int) -> int:
            source = node.inputs[position]
            if source.size == 1 or node.op is RESHAPE or (node.op.partials and source.shape == node.shape):
                return self.expand(source, rows, depth)
            return self.expand(source, sources(node, position)[chosen], depth)

        chosen = slice(None) if rows is None else rows
        if node.op.partials:
            return self.step(node.op.name, *map(through, range(len(node.inputs))))
        if node.op in MOVES:
            return through(0)
        if node.op is CONSTANT:
            if (values := np.ravel(node.data)[chosen]).size == 1:
                return self.step("number", float(values[0]))
            self.data.append(values)
            return self.step("data", len(self.data) - 1)
        if node.op is INPUT and len(self.leaves) < MAX_LEAVES:
            self.leaves.append(np.arange(node.size)[chosen])
            return self.step("leaf", len(self.leaves) - 1)
        if node.op is SUM and node.inputs[0].size <= NARROW_SUM * node.size:
            terms = np.argsort(targets(node)[0], kind="stable").reshape(node.size, -1)[chosen]
            total, *others = [self.expand(node.inputs[0], column, depth) for column in terms.T]
            for other in others:
                total = self.step("add", total, other)
            return total
        raise NotElementalError


def split(output: Node) -> list[Element]:
    """The elements whose rows add up to f."""
    wide: set[Node] = set()
    for node in ancestry([output]):
        if node.op is MATMUL:
            raise NotElementalError
        if (
            node.op is ASSEMBLE
            or not wide.isdisjoint(node.inputs)
            or (node.op is SUM and node.inputs[0].size > NARROW_SUM * node.size)
        ):
            wide.add(node)
    elements: list[Element] = []
    waiting: list[tuple[Node, Factors]] = [(output, ())]
    for _ in range(MAX_STEPS):
        if not waiting:
            return elements
        node, factors = waiting.pop()
        if node in wide or node.op in (SUM, RESHAPE):
            waiting += _summands(node, factors, wide)
            continue
        if len(elements) == MAX_TERMS:
            break
        element = Element(node.size)
        last = element.expand(node)
        for name, factor in factors:
            last = element.step(name, last, element.expand(factor))
        assert last == len(element.steps) - 1
        elements.append(element)
    raise NotElementalError


def _summands(node: Node, factors: Factors, wide: set[Node]) -> list[tuple[Node, Factors]]:
    """The sum of all entries of a node, as sums over its inputs."""
    if node.op in (SUM, RESHAPE, TRANSPOSE, ASSEMBLE):
        return [(source, factors) for source in node.inputs]
    name, negated = node.op.name, (*factors, ("multiply", constant(-1.0)))

    def repeated(source: Node, outer: Factors) -> tuple[Node, Factors]:
        return source, outer if source.size == node.size else (
            *outer,
            ("multiply", constant(node.size / source.size)),
        )

    if name == "negative":
        return [repeated(node.inputs[0], negated)]
    if name in ("add", "subtract"):
        pair = (
            repeated(node.inputs[0], factors),
            repeated(node.inputs[1], factors if name == "add" else negated),
        )
        # Python's sum starts from 0.
        return [(each, outer) for each, outer in pair if each.op is not CONSTANT or each.data.any()]
    for summand, factor in {"multiply": [node.inputs, node.inputs[::-1]], "divide": [node.inputs]}.get(
        name, []
    ):
        if factor.size == 1 and factor not in wide:
            return [repeated(summand, (*factors, (name, factor)))]
    raise NotElementalError
