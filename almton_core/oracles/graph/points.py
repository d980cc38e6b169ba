"""Evaluating nodes at one point, and along directions from it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.vectors import typical_size
from almton_core.oracles.graph.nodes import CONSTANT, Node, ancestry
from almton_core.oracles.graph.operations import DIRECTIONS, Op, fixed
from almton_core.oracles.graph.program import Program
from almton_core.problem.scope import check_deadline, generic_step

# The relative distance to the generic point at which ties are decided.
TIE_DISTANCE = 1e-6
# A block of directions has about this many entries in its largest array, which keeps it near the cache.
BLOCK_ENTRIES = 120_000

_UNDEFINED = Op("undefined", fixed(lambda a: a.size - np.count_nonzero(np.isfinite(a))))


def beside(x: Array) -> Array:
    """A generic point next to x."""
    return x + generic_step(x, TIE_DISTANCE * typical_size(x))


def count_undefined(node: Node) -> Node:
    """The number of its entries that are NaN or infinite."""
    return Node(_UNDEFINED, (node,), ())


class AtPoint:
    """Nodes that depend on x alone. Each tie falls as it does at one generic point nearby.

    So all decisions agree on the side of a kink, and a special case for one point is never differentiated.
    """

    def __init__(self, x: Node, outputs: Sequence[Node], strong_zeros: bool = False) -> None:
        self._x, self._count, self._strong_zeros = x, len(outputs), strong_zeros
        self._program = Program([x], outputs, strong_zeros=strong_zeros, counts_ties=True)
        # The ties that are there at any point, as where a datum is zero.
        self._lasting = [0] * len(self._program.decisions)

    @once
    def _decide(self) -> Program:
        return Program([self._x], self._program.decisions, strong_zeros=self._strong_zeros, counts_ties=True)

    def __call__(self, x: Array) -> list[Any]:
        values, count = self._program(x), self._count
        if self._lasting and values[count:] != self._lasting:
            nearby = self._decide(beside(x))
            self._lasting = lasting = nearby[len(self._lasting) :]
            if values[count:] != lasting:
                values = self._program(x, ties_fall_as=nearby)
        return values[:count]


class Gradient:
    """The gradient, with f as one more entry if `outputs` has both. Like a product with no direction."""

    def __init__(self, x: Node, outputs: Sequence[Node], strong_zeros: bool) -> None:
        self.outputs, self._known = outputs, AtPoint(x, outputs, strong_zeros)

    def at(self, x: Array) -> Callable[..., Array]:
        gradient, *value = self._known(x)
        result = np.concatenate([gradient, value]) if value else np.array(gradient)
        return lambda: result


class AlongDirections:
    """A node that is linear in some directions. What depends on x alone is computed once at each point."""

    def __init__(self, x: Node, directions: Sequence[Node], output: Node, strong_zeros: bool) -> None:
        self.nodes = [node for node in ancestry([output]) if node.depends & DIRECTIONS]
        needed = {source: None for node in self.nodes for source in node.inputs}
        self.outputs = [node for node in needed if not node.depends & DIRECTIONS and node.op is not CONSTANT]
        self._known = AtPoint(x, self.outputs, strong_zeros)
        self._program = Program([*self.outputs, *directions], [output], strong_zeros=strong_zeros)
        self.block = max(1, BLOCK_ENTRIES // max(node.size for node in self.nodes))

    def at(self, x: Array) -> Callable[..., Array]:
        known, program = self._known(x), self._program

        def product(*directions: Array) -> Array:
            check_deadline()
            result: Array = program(*known, *directions)[0]
            return result

        return product
