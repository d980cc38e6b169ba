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
# The operand by which the derivatives of each operation divide.
DIVISORS = {"divide": 1, **dict.fromkeys(("reciprocal", "log", "log1p", "sqrt", "power"), 0)}
# T holds up to the fourth power of a divisor, which is a normal number within this factor of 1.
WIDEST = 1e75


class Translator:
    """Builds elementwise operations, and notes the operands that their derivatives divide by.

    CasADi forms the powers of such a divisor outright, and rewrites sqrt(z**2) as |z|, whose slope at 0 is 0.
    So its derivatives can be finite and wrong unless every divisor is of moderate size.
    """

    def __init__(self) -> None:
        self._divisors: list[Any] = []

    def operation(self, name: str, operands: list[Any]) -> Any:
        if name in DIVISORS and not (divisor := operands[DIVISORS[name]]).is_constant():
            self._divisors.append(_operation("add", divisor, SX(1.0)) if name == "log1p" else divisor)
        return _operation(name, *operands)

    def range_factor(self) -> Any:
        """An expression that is 1 where the derivatives can be trusted, and else infinite. None for 1."""
        if not self._divisors:
            return None
        sizes = SX.unary(casadi.OP_FABS, casadi.vcat(self._divisors))
        below, above = (
            SX.binary(casadi.OP_LT, *pair) for pair in ((sizes, SX(WIDEST)), (SX(1 / WIDEST), sizes))
        )
        return _operation("reciprocal", casadi.mmin(_operation("multiply", below, above)))


def _operation(name: str, *operands: Any) -> Any:
    """This skips CasADi's Python operators, which take four times as long."""
    return SX.unary(_CODES[name], *operands) if len(operands) == 1 else SX.binary(_CODES[name], *operands)


def graph_derivatives(x: Node, output: Node, x0: Array) -> GraphDerivatives:
    columns, nodes, translator = {x: SX.sym("x", x.size)}, ancestry([output], [x]), Translator()
    for node in nodes:
        check_deadline()
        columns[node] = _column(translator, node, [columns[source] for source in node.inputs])
    work = sum(node.size for node in nodes)
    return GraphDerivatives(columns[x], columns[output], x0, work, translator.range_factor())


def _column(translator: Translator, node: Node, operands: list[Any]) -> Any:
    """The entries of the node, by rows."""
    if node.op is CONSTANT:
        return SX(casadi.DM(np.ravel(node.data).tolist())) if node.shape else SX(float(node.data))
    if node.op.partials:
        for position, source in enumerate(node.inputs if node.shape else ()):
            if source.size not in (1, node.size):
                operands[position] = _entries(operands[position], sources(node, position))
        return translator.operation(node.op.name, operands)
    if node.op in MOVES:
        return operands[0] if node.op is RESHAPE else _entries(operands[0], sources(node))
    if node.op is not MATMUL:
        return _added(casadi.vertcat(*operands), np.concatenate(targets(node)), node.size)
    a, b = (np.arange(source.size).reshape(source.shape) for source in node.inputs)
    left, right = np.broadcast_arrays(a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])
    products = _operation(
        "multiply", _entries(operands[0], left.ravel()), _entries(operands[1], right.ravel())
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
