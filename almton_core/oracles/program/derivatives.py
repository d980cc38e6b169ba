"""The derivatives of a single run from a program, for small graphs, on which NumPy's calls are dear."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.factors import WIDEST_COMPILED
from almton_core.linalg.layouts import ALWAYS_DENSE
from almton_core.linalg.matrices import MatrixPattern, SymmetricMatrix
from almton_core.linalg.third import DenseThird, MatrixFreeThird, ThirdDerivative
from almton_core.models.costs import STEP_MATRICES
from almton_core.oracles.assembly import third_filler
from almton_core.oracles.graph.derivatives import FILLED, ArrayDerivatives
from almton_core.oracles.graph.linear import MATMUL
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.program import can_tie
from almton_core.oracles.graph.sparsity import Colouring
from almton_core.oracles.program.expansion import Expansion
from almton_core.oracles.program.machine import BLOCK_SIZE
from almton_core.oracles.program.taylor import Pairs, in_blocks, places, taylor_program

# Beyond this many entries in a graph, NumPy's long loops lose little to a program.
MOST_ENTRIES = 40_000
# A step's products with T are worth running if the graph's entries, times the blocks of directions that they
# take, are at most this many.
MOST_STEP_ENTRIES = 100_000
# Up to this size the Hessian's pattern is found by trying each variable.
MOST_PROBED = 400


def _entries(nodes: Sequence[Node]) -> int:
    return sum(node.size * (node.inputs[0].shape[-1] if node.op is MATMUL else 1) for node in nodes)


def _blocks_of_pairs(directions: int) -> int:
    return math.ceil(directions * (directions + 1) / (2 * BLOCK_SIZE))


def program_derivatives(arrays: ArrayDerivatives, nodes: Sequence[Node]) -> "ProgramDerivatives | None":
    """None if the graph is large, or has what only the arrays know: ties, and LAPACK's routines."""
    graphs, entries = arrays.graphs, _entries(nodes)
    if entries > MOST_ENTRIES or any(node.op.flops and not node.op.is_bilinear for node in nodes):
        return None
    if any(node.size == 0 or can_tie(node) for node in ancestry([graphs.output, graphs.gradient])):
        return None
    n = graphs.x.size
    is_dense = n <= ALWAYS_DENSE or any(node.op is MATMUL for node in nodes)
    if is_dense and entries * _blocks_of_pairs(n) > MOST_STEP_ENTRIES:
        return None
    program = taylor_program(graphs, strong_zeros=False)
    # A call of Python could let in another thread, which would overwrite the registers.
    if any(value.name == "function" for stage in program.listing.stages for value in stage):
        return None
    expansion = Expansion(program)
    colouring = None
    if n > ALWAYS_DENSE:
        colouring = _probed(expansion, arrays.generic_point) if n <= MOST_PROBED else arrays.colouring
    directions = n if colouring is None else colouring.count
    # Nothing is gained from storing a dense T that compiled code would not take.
    may_be_whole = n <= WIDEST_COMPILED if colouring is None else not colouring.has_hubs
    is_whole = may_be_whole and entries * _blocks_of_pairs(directions) <= MOST_STEP_ENTRIES
    if not is_whole and entries * STEP_MATRICES * math.ceil(directions / BLOCK_SIZE) > MOST_STEP_ENTRIES:
        return None
    return ProgramDerivatives(expansion, _Plan(n, colouring, is_whole=is_whole))


def _probed(expansion: Expansion, x: Array) -> Colouring | None:
    """None if the Hessian is dense. A NaN in a direction reaches each entry that depends on it."""
    n = x.size
    products = expansion.products(x, in_blocks(np.diag(np.full(n, np.nan))), None)[0]
    reached = np.isnan(products.take(places(np.arange(n), np.arange(n)[:, None], n)))
    reached |= reached.T | np.eye(n, dtype=bool)
    if np.count_nonzero(reached) > FILLED * n * n:
        return None
    rows, columns = reached.nonzero()
    colouring = Colouring(rows.searchsorted(np.arange(n + 1)), columns)
    return None if colouring.has_hubs and n <= WIDEST_COMPILED else colouring


class ProgramDerivatives:
    """The Hessian comes from its products with the axes, or with groups of them if it is sparse."""

    def __init__(self, expansion: Expansion, plan: "_Plan") -> None:
        self._expansion = expansion
        self._plan = plan
        self.value_and_gradient = expansion.value_and_gradient
        # The point of the last Hessian, and the products of T that came with it. Threads replace it whole.
        self._last: tuple[bytes, Array] = b"", np.empty(0)

    def gradient(self, x: Array) -> Array:
        return self._expansion.value_and_gradient(x)[1]

    def hessian(self, x: Array) -> Any:
        plan = self._plan
        products, thirds = self._expansion.products(x, plan.u, plan.v)
        self._last = x.tobytes(), thirds
        return plan.matrix(products)

    def third(self, x: Array) -> ThirdDerivative:
        plan = self._plan
        if plan.v is None:
            return self._by_products(x.copy())
        key, thirds = self._last
        return plan.tensor(thirds if key == x.tobytes() else self._expansion.products(x, plan.u, plan.v)[1])

    def _by_products(self, x: Array) -> MatrixFreeThird:
        """Products that are not finite count as zero: a Newton step is still worth trying."""
        plan = self._plan

        def finite(u: Array, v: Array) -> Array:
            blocks = np.tile(v.repeat(BLOCK_SIZE), u.size // (v.size * BLOCK_SIZE))
            thirds: Array = self._expansion.products(x, u, blocks)[1]
            return np.where(np.isfinite(thirds), thirds, 0.0)

        return MatrixFreeThird(
            x.size,
            lambda d: plan.matrix(finite(plan.u, d)),
            lambda u, v: finite(u.repeat(BLOCK_SIZE), v)[::BLOCK_SIZE],
        )


class _Plan:
    """The directions `u` and `v` to run, and how H and T are read from the products. Without v, only H is."""

    def __init__(self, n: int, colouring: Colouring | None, *, is_whole: bool) -> None:
        self._pattern: MatrixPattern | None = None
        self._fill_third: Any = DenseThird
        if colouring is None:
            self._shape = n, n
            directions = np.eye(n)
            columns, rows = np.sort(np.indices((n, n)).reshape(2, -1), axis=0)
            groups = columns
        else:
            directions = colouring.directions(slice(None))
            off = colouring.rows != colouring.columns
            rows, columns = (np.append(each, each[off]) for each in (colouring.rows, colouring.columns))
            mirrored = np.append(colouring.rows, colouring.columns[off])
            self._pattern = MatrixPattern(n, mirrored, np.append(colouring.columns, colouring.rows[off]))
            groups = colouring.colours[columns]
        pairs = Pairs(directions) if is_whole else None
        self.u = in_blocks(directions) if pairs is None else pairs.u
        self.v = None if pairs is None else pairs.v
        self._in_matrix = places(groups if pairs is None else pairs.number[groups, groups], rows, n)
        if self._pattern is not None:
            self._in_matrix = self._pattern.positions(self._in_matrix, -1)
            self._gaps = np.flatnonzero(self._in_matrix < 0)
        if pairs is None:
            return
        if colouring is None:
            self._in_tensor = pairs.dense_places()[1]
        else:
            triples = colouring.triples()
            i, j, k = triples.T
            self._in_tensor = places(pairs.number[colouring.colours[j], colouring.colours[k]], i, n)
            self._fill_third = third_filler(n, triples)

    def matrix(self, products: Array) -> Any:
        values = products.take(self._in_matrix)
        if self._pattern is None:
            return values.reshape(self._shape)
        values[self._gaps] = 0.0
        return SymmetricMatrix(self._pattern.layout, values)

    def tensor(self, thirds: Array) -> ThirdDerivative:
        tensor: ThirdDerivative = self._fill_third(thirds.take(self._in_tensor))
        return tensor
