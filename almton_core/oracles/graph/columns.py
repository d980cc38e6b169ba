"""The derivative of an array by one scalar: a column of a fit's Jacobian.

It is kept as a product of one number and one array. Most factors in a model's chain rule are parameters, and
they go into the number, which costs no pass over the points.
"""

from functools import reduce
from typing import Any, NamedTuple

from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.elementwise import add, times
from almton_core.oracles.graph.linear import broadcast
from almton_core.oracles.graph.nodes import SMOOTH, Node, ancestry, constant, folded


class Column(NamedTuple):
    """Each is a node or a float. `number` has one entry, and `array` need only broadcast to the output."""

    number: Any
    array: Any

    def product(self) -> Node:
        return constant(times(self.number, self.array))


def column(output: Node, variable: Node, rules: Differentiator) -> Column | None:
    """None if the output does not depend on the variable. `rules` keeps the partial derivatives."""
    found = {variable: Column(1.0, 1.0)}
    for node in ancestry([output], [variable]):
        if not (node.depends & SMOOTH and any(each in found for each in node.inputs)):
            continue
        if node.op.tangent is not None:
            tangents = [
                broadcast(found[each].product(), each.shape) if each in found else None
                for each in node.inputs
            ]
            # A column can be constant, as no tangent along a direction is.
            tangent = node.op.tangent(node, *tangents)
            found[node] = _split(folded(tangent) if tangent.inputs else tangent)
            continue
        terms = [
            _chained(found[source], rules.partial(node, position))
            for position, source in enumerate(node.inputs)
            if source in found
        ]
        if all(term.array is terms[0].array for term in terms):
            found[node] = Column(reduce(add, (term.number for term in terms)), terms[0].array)
        else:
            found[node] = _split(reduce(add, (term.product() for term in terms)))
    return found.get(output)


def _chained(inner: Column, slope: Any) -> Column:
    for factor in map(_split, reversed(slope) if type(slope) is tuple else (slope,)):
        inner = Column(times(inner.number, factor.number), times(factor.array, inner.array))
    return inner


def _split(factor: Any) -> Column:
    if type(factor) is not Node or factor.size == 1:
        return Column(factor, 1.0)
    if factor.op.name == "times":
        for number, array in (factor.inputs, factor.inputs[::-1]):
            if number.size == 1:
                rest = _split(array)
                return Column(times(number, rest.number), rest.array)
    return Column(1.0, factor)
