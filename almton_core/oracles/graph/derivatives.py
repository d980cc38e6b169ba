"""The derivatives of a graph as numbers: gradients, products, and Hessians by blocks or by colours."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import DENSE_COPIES, dense_layout
from almton_core.linalg.once import once
from almton_core.linalg.third import DenseThird, MatrixFreeThird, ThirdDerivative
from almton_core.linalg.vectors import all_finite, generic_direction, symmetrized, typical_size
from almton_core.models.costs import (
    ARRAY_CALL,
    FEW,
    FLOP,
    PLANNED_BYTES,
    SCALAR_CALL,
    STEP_MATRICES,
    dense_factorization,
)
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.nodes import CONSTANT, DIRECTIONS, FIRST, SECOND, Node, ancestry, variable
from almton_core.oracles.graph.program import Program
from almton_core.oracles.graph.sparsity import Colouring, pattern
from almton_core.taylor.costs import Costs
from almton_core.taylor.scope import check_deadline, generic_step

# Relative distances to a generic point: at which ties are decided, and at which no entry is zero by chance.
TIE_DISTANCE, GENERIC_DISTANCE = 1e-6, 1e-3
# A block of directions has about this many entries in its largest array, which keeps it near the cache.
BLOCK_ENTRIES = 120_000
# Up to this size, or with more than this share of a column filled, a Hessian is taken as dense.
SMALL, FILLED = 32, 0.25
# The search for a pattern gives up at this many entries for each variable, or in all if that is more.
PATTERN_PER_VARIABLE, PATTERN_ENTRIES = 100, 5_000_000
# All of T is formed if that takes at most this many directions: one step asks for about as many products.
WHOLE_THIRD_DIRECTIONS = 64
# The work to build T's graph, for each node of the gradient's and spread over a run; and to pass over
# one entry of a sparse factor.
BUILDING_THIRD, SPARSE_ENTRY = 3000.0, 5.0


def work(nodes: Sequence[Node], directions: float = 1.0) -> float:
    """The predicted work of running these nodes once, on this many directions."""
    calls = entries = 0.0
    for node in nodes:
        if node.inputs:
            size = max(node.size, node.inputs[0].size * bool(node.op.weight))
            calls += ARRAY_CALL if size > 1 else SCALAR_CALL
            entries += size * node.op.weight + (FLOP * node.op.flops(node) if node.op.flops else 0.0)
    return calls + directions * entries


class AtPoint:
    """Nodes that depend on x alone. Each tie falls as it does at one generic point nearby.

    So all decisions agree on the side of a kink, and a special case for one point is never differentiated.
    """

    def __init__(self, x: Node, outputs: Sequence[Node], careful: bool = False) -> None:
        self._x, self._count, self._careful = x, len(outputs), careful
        self._program = Program([x], outputs, careful=careful, counts_ties=True)
        # The ties that are there at any point, as where a datum is zero.
        self._lasting = [0] * len(self._program.decisions)

    @once
    def _decide(self) -> Program:
        return Program([self._x], self._program.decisions, careful=self._careful, counts_ties=True)

    def __call__(self, x: Array) -> list[Any]:
        values, count = self._program(x), self._count
        if self._lasting and values[count:] != self._lasting:
            nearby = self._decide(x + generic_step(x, TIE_DISTANCE * typical_size(x)))
            self._lasting = lasting = nearby[len(self._lasting) :]
            if values[count:] != lasting:
                values = self._program(x, ties_fall_as=nearby)
        return values[:count]


class AlongDirections:
    """A node that is linear in some directions. What depends on x alone is computed once at each point."""

    def __init__(self, x: Node, directions: Sequence[Node], output: Node, careful: bool) -> None:
        self.nodes = [node for node in ancestry([output]) if node.depends & DIRECTIONS]
        needed = {source: None for node in self.nodes for source in node.inputs}
        known = [node for node in needed if not node.depends & DIRECTIONS and node.op is not CONSTANT]
        self._known = AtPoint(x, known, careful)
        self._program = Program([*known, *directions], [output], careful=careful)
        self.block = max(1, BLOCK_ENTRIES // max(node.size for node in self.nodes))

    def at(self, x: Array) -> Callable[..., Array]:
        known, program = self._known(x), self._program

        def product(*directions: Array) -> Array:
            check_deadline()
            result: Array = program(*known, *directions)[0]
            return result

        return product


class ArrayDerivatives:
    """If `careful`, zero times anything is zero: for graphs with dead branches, or distances of zero."""

    def __init__(self, x: Node, output: Node, x0: Array) -> None:
        self._x, self._output, self._x0, self._n = x, output, x0, x0.size
        self._differentiator = Differentiator(x)
        self._u, self._v = variable(x.shape, FIRST), variable(x.shape, SECOND)
        self._built: dict[tuple[int, bool], Any] = {}
        self.careful = False

    @once
    def gradient_node(self) -> Node:
        return self._differentiator.gradient(self._output)

    @once
    def _product_node(self) -> Node:
        return self._differentiator.tangent(self.gradient_node, self._u)

    def order(self, order: int) -> Any:
        """The program for f and its gradient (1), H u (2), T[u, v] (3), or the gradient alone (0)."""
        if (found := self._built.get(key := (order, self.careful))) is None:
            if order < 2:
                found = AtPoint(self._x, [self.gradient_node, self._output][: order + 1], key[1])
            else:
                node = (
                    self._product_node
                    if order == 2
                    else self._differentiator.tangent(self._product_node, self._v)
                )
                found = AlongDirections(self._x, [self._u, self._v][: order - 1], node, key[1])
            self._built[key] = found
        return found

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        gradient, value = self.order(1)(x)
        return float(value), np.array(gradient)

    def gradient(self, x: Array) -> Array:
        # Leaving out the value saves work that a second program repays only on long arrays.
        return np.array(self.order(int(self._is_light))(x)[0])

    @once
    def _is_light(self) -> bool:
        nodes = ancestry([self._output])
        return work(nodes) < 2.0 * ARRAY_CALL * len(nodes)

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        product: Callable[[Array], Array] = self.order(2).at(x.copy())
        return lambda v: result.copy() if np.may_share_memory(result := product(v), v) else result

    def hessian(self, x: Array) -> Any:
        return self._matrix(self.order(2).at(x), self.order(2).block)

    def third(self, x: Array) -> ThirdDerivative:
        """Products that are not finite count as zero: a Newton step is still worth trying."""
        n, stage = self._n, self.order(3)
        # A run on products alone never pays for a pattern.
        colouring = self.colouring if n <= FEW else vars(self).get("colouring")
        product = stage.at(x.copy())

        def finite(u: Array, v: Array) -> Array:
            result: Array = product(u, v)
            return result if all_finite(result) else np.nan_to_num(result, posinf=0.0, neginf=0.0)

        count = colouring.count if colouring else n
        if count**2 > WHOLE_THIRD_DIRECTIONS or (colouring.has_hubs if colouring else count**2 > stage.block):
            return MatrixFreeThird(n, lambda d: self._matrix(partial(finite, d), stage.block), finite)
        directions = colouring.directions(slice(None)) if colouring else np.eye(n)
        if count**2 <= stage.block:
            whole = np.broadcast_to(finite(directions[:, None], directions), (count, count, n))
        else:
            whole = np.array([[finite(u, v) for v in directions] for u in directions])
        return (
            self._sparse_third(whole) if colouring else DenseThird(np.ascontiguousarray(symmetrized(whole)))
        )

    def costs(self, value: float) -> Costs:
        """Predicted from the gradient's graph and three columns, before any pattern is sought."""
        n, nodes = self._n, ancestry([self.gradient_node])
        calls = work(nodes, 0.0)
        entries = work(nodes) - calls
        # Each order has about twice the nodes of the one before, and half the entries are found once.
        directions, factorization, memory = float(n), dense_factorization(n), 8.0 * DENSE_COPIES * n * n
        if n > SMALL and (count := self.sampled_columns[0]) <= FILLED * n:
            width = self.sampled_columns[1]
            directions, memory = (
                min(n, count * max(1.0, count / 4)),
                min(memory, 8.0 * n * (DENSE_COPIES * width + 20 * count**2)),
            )
            factorization = min(factorization, n * (SPARSE_ENTRY * (count + width) + FLOP * 10 * width**2))
        hessian = 2.0 * (calls + entries) + directions * entries if memory <= PLANNED_BYTES else math.inf
        products = directions**2 if directions**2 <= WHOLE_THIRD_DIRECTIONS else STEP_MATRICES * directions
        third = (
            2.0 * products * entries
            + BUILDING_THIRD * len(nodes)
            + (4.0 if products == directions**2 else 60.0) * calls
        )
        return Costs(value, calls + entries, hessian, third, calls + entries, factorization)

    @once
    def sampled_columns(self) -> tuple[int, int]:
        """The nonzeros in a typical column of the Hessian, and how far they lie from the diagonal."""
        x0, n = self._x0, self._n
        product = self.hessian_product(x0 + generic_step(x0, GENERIC_DISTANCE * typical_size(x0)))
        columns = {j: np.flatnonzero(np.abs(product(np.eye(1, n, j)[0])) > 0.0) for j in self._samples}
        counts, widths = zip(
            *((rows.size, np.abs(rows - j).max(initial=0)) for j, rows in columns.items()), strict=True
        )
        return int(np.median(counts)), int(np.median(widths))

    @property
    def _samples(self) -> list[int]:
        return [int(self._n * (share - 0.5) * 2.0) for share in np.abs(generic_direction(3))]

    @once
    def colouring(self) -> Colouring | None:
        """None if the Hessian is dense."""
        n = self._n
        if n <= SMALL or self.sampled_columns[0] > FILLED * n:
            return None
        nonzeros = pattern(self.gradient_node, self._x, max(PATTERN_ENTRIES, PATTERN_PER_VARIABLE * n))
        if nonzeros is None or nonzeros.nnz > FILLED * n * n:
            return None
        return Colouring(nonzeros)

    @once
    def _fill_hessian(self) -> Callable[[Array], Any]:
        assert self.colouring is not None
        return hessian_filler(self._n, self.colouring.rows, self.colouring.columns)

    @once
    def _sparse_third(self) -> Callable[[Array], ThirdDerivative]:
        assert self.colouring is not None
        triples, colours = self.colouring.triples(), self.colouring.colours
        fill, places = (
            third_filler(self._n, triples),
            (colours[triples[:, 1]], colours[triples[:, 2]], triples[:, 0]),
        )
        return lambda whole: fill(whole[places])

    def _matrix(self, product: Callable[[Array], Array], block: int) -> Any:
        n, colouring = self._n, self.colouring
        if colouring is None:
            dense_layout(n)
        count = colouring.count if colouring else n
        block = math.ceil(count / math.ceil(count / block))
        rows = np.empty((count, n))
        for first in range(0, count, block):
            chosen = slice(first, min(first + block, count))
            rows[chosen] = product(
                colouring.directions(chosen) if colouring else np.eye(chosen.stop - first, n, first)
            )
        return self._fill_hessian(colouring.entries(rows)) if colouring else symmetrized(rows)
