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
from almton_core.oracles.graph.differentiation import TaylorGraphs
from almton_core.oracles.graph.limits import Limits
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.points import AlongDirections, Gradient
from almton_core.oracles.graph.sparsity import Colouring, pattern
from almton_core.problem.scope import generic_step
from almton_core.taylor.costs import Costs

# The relative distance to a generic point, at which no entry is zero by chance.
GENERIC_DISTANCE = 1e-3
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


class ArrayDerivatives:
    """Each order is built when it is first asked for."""

    def __init__(self, x: Node, output: Node, x0: Array) -> None:
        self.graphs = TaylorGraphs(x, output)
        self._x0 = x0
        self._n = x0.size
        self._built: dict[tuple[int, bool], Any] = {}
        self.limits = Limits(x, self.order)

    def order(self, order: int, strong_zeros: bool = False) -> Any:
        """The program for f and its gradient (1), H u (2), T[u, v] (3), or the gradient alone (0)."""
        if (found := self._built.get(key := (order, strong_zeros))) is None:
            graphs = self.graphs
            if order < 2:
                found = Gradient(graphs.x, [graphs.gradient, graphs.output][: order + 1], strong_zeros)
            else:
                node = graphs.product if order == 2 else graphs.third
                found = AlongDirections(graphs.x, [graphs.u, graphs.v][: order - 1], node, strong_zeros)
            self._built[key] = found
        return found

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        both = self.limits.at(1, x)()
        return float(both[-1]), both[:-1]

    def gradient(self, x: Array) -> Array:
        # Leaving out the value saves work that a second program repays only on long arrays.
        return self.limits.at(int(self._is_light), x)()[: self._n]

    @once
    def _is_light(self) -> bool:
        nodes = ancestry([self.graphs.output])
        return work(nodes) < 2.0 * ARRAY_CALL * len(nodes)

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        product = self.limits.at(2, x.copy())
        return lambda v: result.copy() if np.may_share_memory(result := product(v), v) else result

    def hessian(self, x: Array) -> Any:
        return self._matrix(self.limits.at(2, x), self.order(2, self.limits.strong_zeros).block)

    def third(self, x: Array) -> ThirdDerivative:
        """Products that have no finite limit count as zero: a Newton step is still worth trying."""
        n, stage = self._n, self.order(3, self.limits.strong_zeros)
        # A run on products alone never pays for a pattern.
        colouring = self.colouring if n <= FEW else vars(self).get("colouring")
        product = self.limits.at(3, x.copy())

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
        n, nodes = self._n, ancestry([self.graphs.gradient])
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
        n, product = self._n, self.hessian_product(self.generic_point)
        columns = {j: np.flatnonzero(np.abs(product(np.eye(1, n, j)[0])) > 0.0) for j in self._samples}
        counts, widths = zip(
            *((rows.size, np.abs(rows - j).max(initial=0)) for j, rows in columns.items()), strict=True
        )
        return int(np.median(counts)), int(np.median(widths))

    @property
    def generic_point(self) -> Array:
        return self._x0 + generic_step(self._x0, GENERIC_DISTANCE * typical_size(self._x0))

    @property
    def _samples(self) -> list[int]:
        return [int(self._n * (share - 0.5) * 2.0) for share in np.abs(generic_direction(3))]

    @once
    def colouring(self) -> Colouring | None:
        """None if the Hessian is dense."""
        n = self._n
        if n <= SMALL or self.sampled_columns[0] > FILLED * n:
            return None
        nonzeros = pattern(
            self.graphs.gradient, self.graphs.x, max(PATTERN_ENTRIES, PATTERN_PER_VARIABLE * n)
        )
        if nonzeros is None or nonzeros.nnz > FILLED * n * n:
            return None
        return Colouring(nonzeros.indptr, nonzeros.indices)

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
