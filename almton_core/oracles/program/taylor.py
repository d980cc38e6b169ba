"""An objective as a program: its value, its gradient, and H u and T[u, v] for a block of directions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.oracles.graph.differentiation import TaylorGraphs
from almton_core.oracles.graph.nodes import Node
from almton_core.oracles.program.listing import WITH_DATA, WITH_DIRECTION, WITH_POINT, Listing, Value
from almton_core.oracles.program.lowering import Lowering
from almton_core.oracles.program.machine import BLOCK_SIZE


class TaylorProgram(NamedTuple):
    """`is_off_branch` is not zero where the trace does not hold."""

    listing: Listing
    x: Value
    u: Value
    v: Value
    data: list[Value]
    value: Value
    is_off_branch: Value
    gradient: Value
    product: Value
    third: Value


def taylor_program(
    graphs: TaylorGraphs, data: Sequence[Node] = (), guards: Sequence[Node] = (), *, strong_zeros: bool
) -> TaylorProgram:
    """`data` are inputs that each problem of a batch replaces."""
    lower = Lowering(strong_zeros=strong_zeros)
    x = lower.input(graphs.x, WITH_POINT)
    u, v = (lower.input(each, WITH_DIRECTION) for each in (graphs.u, graphs.v))
    own = [lower.input(each, WITH_DATA) for each in data]
    nodes = [graphs.output, graphs.gradient, graphs.product, graphs.third]
    lower.prepare(nodes)
    value, gradient, product, third = map(lower, nodes)
    is_off_branch = lower.off_branch(guards)
    listing = Listing([x, u, v, *own], [[value, is_off_branch], [gradient], [product], [third]])
    return TaylorProgram(listing, x, u, v, own, value, is_off_branch, gradient, product, third)


def in_blocks(directions: Array) -> Array:
    """Rows as a program takes them: a block of directions at a time, with those side by side."""
    count, n = directions.shape
    padded = np.zeros((count + -count % BLOCK_SIZE, n))
    padded[:count] = directions
    return padded.reshape(-1, BLOCK_SIZE, n).transpose(0, 2, 1).ravel()


def places(direction: Indices, entry: Indices, n: int) -> Indices:
    """Where these entries of the products with these directions are, in the order of `in_blocks`."""
    return (direction // BLOCK_SIZE * n + entry) * BLOCK_SIZE + direction % BLOCK_SIZE


class Pairs:
    """Each pair of some directions once, as `u` and `v`. The products H u come with those of T for nothing.

    `number[i, j]` is the place of a pair in that list.
    """

    def __init__(self, directions: Array) -> None:
        count, self._n = directions.shape
        first, second = np.nonzero(np.tri(count, dtype=bool))
        self.u = in_blocks(directions[first])
        self.v = in_blocks(directions[second])
        self.number = np.empty((count, count), np.intp)
        self.number[first, second] = self.number[second, first] = np.arange(first.size)

    def dense_places(self) -> tuple[Indices, Indices]:
        """Those of all of H and T, if the directions are the axes. Equal entries share one."""
        n = self._n
        j, i = np.sort(np.indices((n, n)), axis=0)
        c, b, a = np.sort(np.indices((n, n, n)), axis=0)
        return places(self.number[j, j], i, n).ravel(), places(self.number[b, c], a, n)
