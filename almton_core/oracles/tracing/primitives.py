"""The elementwise operations that CasADi has, and their replay in NumPy."""

from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.oracles.tracing.tape import Node, Operand, Pick, Tape, ancestry, joined

# NumPy's name for each, and CasADi's without its prefix OP_.
PRIMITIVES = {
    "add": "ADD", "subtract": "SUB", "multiply": "MUL", "divide": "DIV", "negative": "NEG",
    "square": "SQ", "sqrt": "SQRT", "power": "POW", "hypot": "HYPOT",
    "exp": "EXP", "expm1": "EXPM1", "log": "LOG", "log1p": "LOG1P",
    "sin": "SIN", "cos": "COS", "tan": "TAN", "arcsin": "ASIN", "arccos": "ACOS", "arctan": "ATAN",
    "sinh": "SINH", "cosh": "COSH", "tanh": "TANH", "arcsinh": "ASINH", "arccosh": "ACOSH",
    "arctanh": "ATANH", "arctan2": "ATAN2", "floor": "FLOOR", "ceil": "CEIL", "sign": "SIGN",
    "less": "LT", "less_equal": "LE", "equal": "EQ", "not_equal": "NE",
    "logical_and": "AND", "logical_or": "OR", "logical_not": "NOT",
    "erf": "ERF", "erfinv": "ERFINV",
}  # fmt: skip
# GATE(c, a) is a where c holds and zero elsewhere, even if a is NaN.
GATE = "IF_ELSE_ZERO"
LOGICAL = frozenset({"LT", "LE", "EQ", "NE", "AND", "OR", "NOT"})

_NUMPY_NAMES = {op: name for name, op in PRIMITIVES.items()} | {"CONSTPOW": "power"}


@np.errstate(all="ignore")
def replay(tape: Tape, pick: Pick) -> Array:
    """The numbers that these entries had at the point of the trace."""
    known = tape.replayed

    def numbers(operand: Operand) -> Any:
        return known[operand.node][operand.positions()] if isinstance(operand, Pick) else operand

    if pick.node not in known:
        for node in ancestry(pick.node):
            if node not in known:
                result = _apply(tape, node, [numbers(operand) for operand in node.operands])
                known[node] = np.asarray(result, dtype=np.float64).ravel()
    return np.asarray(numbers(pick))


def _apply(tape: Tape, node: Node, operands: list[Any]) -> Any:
    from scipy import special

    if node.op == "input":
        return tape.x0
    if node.op == "join":
        return joined(operands, node.data)
    if node.op == "sum":
        return operands[0].reshape(node.size, -1).sum(axis=1)
    if node.op == "matmul":
        return node.data @ operands[0].reshape(node.data.shape[1], -1)
    if node.op == GATE:
        return np.where(operands[0], operands[1], 0.0)
    name = _NUMPY_NAMES[node.op]
    return (getattr(np, name, None) or getattr(special, name))(*operands)
