"""The record of what a function did to x: a graph of operations on flat vectors."""

from bisect import bisect_right
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.memory import memory_budget
from almton_core.linalg.vectors import EPS

# Beyond this many operations, building derivatives takes longer than differencing would. Each variable
# adds an allowance, since a loop over many variables makes differences costlier still.
MAX_NODES, NODES_PER_VARIABLE = 50_000, 40
# The memory that one entry of an intermediate array comes to need, with its derivatives.
BYTES_PER_ENTRY = 64


class UntraceableError(Exception):
    """The function did something that a trace cannot follow."""


class Node:
    """One vector of `size` entries, which occupy the tape's slots from `start` on.

    `op` is "input", "constant" (`data`), "join" (operand i goes to the positions `data[i]`), "sum" (over
    rows of length `data`), "matmul" (the matrix `data` times the operand, laid out by rows), or the name
    of one of CasADi's elementwise operations.
    """

    __slots__ = ("data", "op", "operands", "size", "start")

    def __init__(self, op: str, operands: "tuple[Operand, ...]", size: int, start: int, data: Any) -> None:
        self.op, self.operands, self.size, self.start, self.data = op, operands, size, start, data


STRUCTURAL = frozenset({"input", "constant", "join", "sum", "matmul"})


class Pick(NamedTuple):
    """Some entries of a node. None stands for all of them, in order."""

    node: Node
    rows: Indices | None = None

    @property
    def size(self) -> int:
        return self.node.size if self.rows is None else self.rows.size

    def positions(self) -> Indices:
        return np.arange(self.node.size) if self.rows is None else self.rows

    def take(self, rows: Indices | None) -> "Pick":
        """These of its entries. A single entry stands for itself repeated."""
        if rows is None or self.size == 1:
            return self
        return Pick(self.node, rows if self.rows is None else self.rows[rows])

    def key(self) -> tuple[int, bytes | None]:
        return self.node.start, None if self.rows is None else self.rows.tobytes()


# An operand has one entry for each of its node's, or a single one for all.
Operand: TypeAlias = Pick | Array | float


class Tape:
    """The nodes of one trace, in the order of their making. The first is x."""

    def __init__(self, x0: Array, *, allow_objects: bool) -> None:
        self.x0 = x0
        self.allow_objects = allow_objects
        self.nodes: list[Node] = []
        self.precision = EPS
        self.refusal = ""
        self.closed = False
        self.replayed: dict[Node, Array] = {}
        self._starts: list[int] = []
        self._slots = 0
        self._max_nodes = MAX_NODES + NODES_PER_VARIABLE * x0.size
        self._max_slots = memory_budget() / BYTES_PER_ENTRY
        self.input = self.add("input", (), x0.size)

    def refuse(self, reason: str) -> NoReturn:
        """Stop the trace. The reason is kept, in case the function catches the exception and goes on."""
        self.refusal = self.refusal or reason
        raise UntraceableError(reason)

    def reserve(self, size: int) -> None:
        """Stop the trace if it has no room for this many more entries."""
        if len(self.nodes) >= self._max_nodes or self._slots + size > self._max_slots:
            self.refuse("fun makes too many operations; use array operations in place of Python loops")

    def add(self, op: str, operands: tuple[Operand, ...], size: int, data: Any = None) -> Node:
        if not self.closed:
            self.reserve(size)
        node = Node(op, operands, size, self._slots, data)
        self.nodes.append(node)
        self._starts.append(node.start)
        self._slots += size
        return node

    def resolve(self, slots: Indices) -> Pick | Array:
        """What a flat array of slots holds: numbers if none of them depends on x."""
        if slots.size == 0:
            return np.empty(0)
        low, high = (int(slots[0]),) * 2 if slots.size == 1 else (int(slots.min()), int(slots.max()))
        node = self.nodes[bisect_right(self._starts, low) - 1]
        if high < node.start + node.size:
            return _entries(node, slots)
        order = np.argsort(slots, kind="stable")
        ordered, places, parts, first = slots[order], [], [], 0
        while first < slots.size:
            node = self.nodes[bisect_right(self._starts, int(ordered[first])) - 1]
            last = int(ordered.searchsorted(node.start + node.size))
            places.append(order[first:last])
            parts.append(_entries(node, ordered[first:last]))
            first = last
        if any(isinstance(part, Pick) for part in parts):
            return Pick(self.add("join", tuple(parts), slots.size, places))
        return joined(parts, places)


def _entries(node: Node, slots: Indices) -> Pick | Array:
    if node.op == "constant":
        return np.asarray(node.data[slots - node.start])
    return Pick(node) if node.size == slots.size == 1 else Pick(node, slots - node.start)


def joined(parts: list[Any], places: list[Indices]) -> Array:
    """The numbers of a "join" node."""
    values = np.concatenate(parts)
    values[np.concatenate(places)] = values.copy()
    return values


def ancestry(last: Node) -> list[Node]:
    """The nodes that `last` needs, itself included, each after its operands."""
    found, waiting = {last}, [last]
    while waiting:
        for operand in waiting.pop().operands:
            if isinstance(operand, Pick) and operand.node not in found:
                found.add(operand.node)
                waiting.append(operand.node)
    return sorted(found, key=lambda node: node.start)
