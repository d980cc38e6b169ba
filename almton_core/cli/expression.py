"""A parsed formula: a tree of NumPy ufuncs, which is differentiated like any other NumPy code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

CONSTANTS = {"pi": math.pi, "Pi": math.pi, "PI": math.pi, "π": math.pi, "e": math.e}
OPERATORS: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "ln": np.log, "log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "arcsin": np.arcsin, "arccos": np.arccos, "arctan": np.arctan, "arctan2": np.arctan2,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "arcsinh": np.arcsinh, "arccosh": np.arccosh, "arctanh": np.arctanh,
    "abs": np.absolute, "max": np.maximum, "min": np.minimum, "hypot": np.hypot, "pow": np.power,
}  # fmt: skip


@dataclass(frozen=True)
class Variable:
    index: int


@dataclass(frozen=True)
class Call:
    function: np.ufunc
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Chain:
    """A sum or product, from left to right. It is flat, so that a long one needs no deep recursion."""

    first: "Node"
    rest: tuple[tuple[np.ufunc, "Node"], ...]


Node: TypeAlias = float | Variable | Call | Chain


@dataclass(frozen=True)
class Formula:
    """A function of a vector that holds `variables` in order."""

    tree: Node
    variables: tuple[str, ...]

    def __call__(self, x: Any) -> Any:
        return evaluate(self.tree, [x[index] for index in range(len(self.variables))])


def evaluate(node: Node, values: Sequence[Any]) -> Any:
    """The value of a tree, given those of its variables."""
    if isinstance(node, float):
        return node
    if isinstance(node, Variable):
        return values[node.index]
    if isinstance(node, Call):
        return node.function(*(evaluate(operand, values) for operand in node.operands))
    total = evaluate(node.first, values)
    for operator, operand in node.rest:
        total = operator(total, evaluate(operand, values))
    return total
