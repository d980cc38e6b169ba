"""The operations that CasADi has. None of them is a decision, so it never meets a tie."""

from almton_core.oracles.graph.linear import ASSEMBLE, MATMUL, MOVES, SUM
from almton_core.oracles.graph.nodes import CONSTANT, INPUT, Node

# Our name for each, and CasADi's without its prefix OP_.
CODES = {
    "add": "ADD", "subtract": "SUB", "multiply": "MUL", "times": "MUL", "divide": "DIV", "negative": "NEG",
    "square": "SQ", "reciprocal": "INV", "sqrt": "SQRT", "power": "POW", "hypot": "HYPOT",
    "exp": "EXP", "expm1": "EXPM1", "log": "LOG", "log1p": "LOG1P",
    "sin": "SIN", "cos": "COS", "tan": "TAN", "arcsin": "ASIN", "arccos": "ACOS", "arctan": "ATAN",
    "sinh": "SINH", "cosh": "COSH", "tanh": "TANH", "arcsinh": "ASINH", "arccosh": "ACOSH",
    "arctanh": "ATANH", "arctan2": "ATAN2", "erf": "ERF",
}  # fmt: skip
_OTHERS = MOVES | {ASSEMBLE, CONSTANT, INPUT, MATMUL, SUM}


def is_translatable(node: Node) -> bool:
    return node.op.name in CODES or node.op in _OTHERS
