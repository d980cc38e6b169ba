"""A whole graph as one CasADi expression in scalars."""

from typing import Any

import casadi
import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.oracles.casadi_graph import GraphDerivatives
from almton_core.oracles.graph.linear import MATMUL, MOVES, RESHAPE, sources, targets
from almton_core.oracles.graph.nodes import CONSTANT, Node, ancestry
from almton_core.oracles.scalars.operations import CODES
from almton_core.taylor.scope import check_deadline

SX = casadi.SX
_CODES = {name: getattr(casadi, f"OP_{code}") for name, code in CODES.items()}


def operation(name: str, operands: list[Any]) -> Any:
    """One elementwise operation. This skips CasADi's Python operators, which take four times as long."""
    return SX.unary(_CODES[name], *operands) if len(operands) == 1 else SX.binary(_CODES[name], *operands)


def graph_derivatives(x: Node, output: Node, x0: Array) -> GraphDerivatives:
    columns, nodes = {x: SX.sym("x", x.size)}, ancestry([output], [x])
    for node in nodes:
        check_deadline()
        columns[node] = _column(node, [columns[source] for source in node.inputs])
    return GraphDerivatives(columns[x], columns[output], x0, sum(node.size for node in nodes))


def _column(node: Node, operands: list[Any]) -> Any:
    """The entries of the node, by rows."""
    if node.op is CONSTANT:
        return SX(casadi.DM(np.ravel(node.data).tolist())) if node.shape else SX(float(node.data))
    if node.op.partials:
        for position, source in enumerate(node.inputs if node.shape else ()):
            if source.size not in (1, node.size):
                operands[position] = _entries(operands[position], sources(node, position))
        return operation(node.op.name, operands)
    if node.op in MOVES:
        return operands[0] if node.op is RESHAPE else _entries(operands[0], sources(node))
    if node.op is not MATMUL:
        return _added(casadi.vertcat(*operands), np.concatenate(targets(node)), node.size)
    a, b = (np.arange(source.size).reshape(source.shape) for source in node.inputs)
    left, right = np.broadcast_arrays(a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])
    products = operation(
        "multiply", [_entries(operands[0], left.ravel()), _entries(operands[1], right.ravel())]
    )
    return _added(products, np.arange(left.size) // left.shape[-1], node.size)


def _entries(column: Any, rows: Indices) -> Any:
    return column.nz[int(rows[0])] if rows.size == 1 else casadi.vec(column.nz[rows.tolist()])


def _added(column: Any, places: Indices, size: int) -> Any:
    if size == 1:
        return casadi.sum1(column)
    if places.size == size == np.unique(places).size:
        return _entries(column, np.argsort(places))
    ones = casadi.Sparsity(size, places.size, list(range(places.size + 1)), places.tolist())
    return casadi.densify(casadi.mtimes(SX(ones, 1.0), column))
