"""The derivative of an array by one scalar: a column of a fit's Jacobian.

It is kept as a product of one number and one array. Most factors in a model's chain rule are parameters, and
they go into the number, which costs no pass over the points.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from almton_core.oracles.graph.arithmetic import times
from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.elementwise import add
from almton_core.oracles.graph.linear import broadcast, reshape
from almton_core.oracles.graph.nodes import CONSTANT, Node, constant, folded
from almton_core.oracles.graph.operations import SMOOTH


class Column(NamedTuple):
    """Each is a node or a float. `number` has one entry, and `array` need only broadcast to the output."""

    number: Any
    array: Any

    def product(self) -> Node:
        return constant(times(self.number, self.array))


def column(nodes: Sequence[Node], variable: Node, rules: Differentiator) -> dict[Node, Column]:
    """The derivative of each of the nodes that depends on the variable. They come after their inputs.

    `rules` keeps the partial derivatives.
    """
    found = {variable: Column(1.0, 1.0)}
    for node in nodes:
        varying = [position for position, source in enumerate(node.inputs) if source in found]
        if not (varying and node.depends & SMOOTH):
            continue
        if node.op.tangent is not None:
            own = _through_tangent(node, [found.get(each) for each in node.inputs])
        else:
            own = _sum([_chained(found[node.inputs[k]], rules.partial(node, k)) for k in varying])
        if not any(map(_is_zero, own)):
            found[node] = own
    return found


def _through_tangent(node: Node, columns: list[Column | None]) -> Column:
    """A tangent is linear, so a number that all the inputs' columns share stays outside it."""
    numbers = [each.number for each in columns if each is not None]
    is_shared = all(number is numbers[0] for number in numbers)
    tangents = [
        None
        if each is None
        else broadcast(constant(each.array) if is_shared else each.product(), source.shape)
        for each, source in zip(columns, node.inputs, strict=True)
    ]
    assert node.op.tangent is not None
    tangent = node.op.tangent(node, *tangents)
    # A column can be constant, as no tangent along a direction is.
    return _chained(
        Column(numbers[0] if is_shared else 1.0, 1.0), folded(tangent) if tangent.inputs else tangent
    )


def _sum(terms: list[Column]) -> Column:
    if all(term.array is terms[0].array for term in terms):
        return Column(reduce(add, (term.number for term in terms)), terms[0].array)
    return _split(reduce(add, (term.product() for term in terms)))


def _is_zero(factor: Any) -> bool:
    return not np.any(factor.data if factor.op is CONSTANT else True) if type(factor) is Node else not factor


def _chained(inner: Column, slope: Any) -> Column:
    for factor in map(_split, reversed(slope) if type(slope) is tuple else (slope,)):
        inner = Column(times(inner.number, factor.number), times(factor.array, inner.array))
    return inner


def _split(factor: Any) -> Column:
    if type(factor) is not Node:
        return Column(factor, 1.0)
    if factor.size == 1:
        return Column(reshape(factor, ()), 1.0)
    if factor.op.name in ("times", "multiply"):
        for number, array in (factor.inputs, factor.inputs[::-1]):
            if number.size == 1:
                rest = _split(array)
                return Column(times(reshape(number, ()), rest.number), rest.array)
    return Column(1.0, factor)
