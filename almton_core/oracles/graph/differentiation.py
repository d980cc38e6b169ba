"""Forward and reverse differentiation, each of which turns a graph into a larger one."""

from collections import defaultdict
from functools import reduce
from typing import Any

from almton_core.linalg.once import once
from almton_core.oracles.graph.elementwise import add, times
from almton_core.oracles.graph.linear import (
    RESHAPE,
    SUM,
    VIEW,
    Index,
    assemble,
    broadcast,
    reshape,
    unbroadcast,
)
from almton_core.oracles.graph.nodes import (
    AT_X,
    FIRST,
    SECOND,
    SMOOTH,
    Node,
    Shape,
    ancestry,
    constant,
    variable,
)
from almton_core.taylor.scope import check_deadline

# A tangent stays a sum of at most this many terms, each a factor times an earlier tangent.
MOST_TERMS = 3
# The clock is read once in this many nodes.
NODES_PER_CHECK = 4096


class Differentiator:
    """Derivatives by the node x. Each partial derivative is built once, whatever the order."""

    def __init__(self, x: Node) -> None:
        self.x = x
        self._partials: dict[tuple[Node, int], Any] = {}

    def partial(self, node: Node, position: int) -> Any:
        if (found := self._partials.get((node, position))) is None:
            found = self._partials[node, position] = node.op.partials[position](node, *node.inputs)
        return found

    def gradient(self, output: Node, weights: Any = 1.0) -> Node:
        """The gradient of the sum of weights * output. An adjoint need only broadcast to its node."""
        whole: dict[Node, list[Any]] = defaultdict(list)
        parts: dict[Node, list[tuple[Index, Node]]] = defaultdict(list)
        whole[output].append(weights)
        for node in reversed(ancestry([output, self.x])):
            # All the slices of one array share one array of zeros.
            terms = whole.pop(node, []) + ([assemble(node.shape, parts.pop(node))] if node in parts else [])
            if node is self.x:
                return broadcast(constant(reduce(add, terms) if terms else 0.0), node.shape)
            if not (terms and node.depends & SMOOTH):
                continue
            if not node.number % NODES_PER_CHECK:
                check_deadline()
            bar = reduce(add, terms)
            for position, source in enumerate(node.inputs):
                if not source.depends & SMOOTH:
                    continue
                if node.op is VIEW:
                    parts[source].append((node.data, broadcast(constant(bar), node.shape)))
                else:
                    whole[source].append(self._adjoint(node, position, bar))
        raise AssertionError("x is among the nodes")

    def _adjoint(self, node: Node, position: int, bar: Any) -> Any:
        op, shape = node.op, node.inputs[position].shape
        if op.partials:
            if type(slope := self.partial(node, position)) is not tuple:
                return _pulled(node, shape, bar, slope)
            if slope[1].shape == shape:
                return times(_pulled(node, shape, bar, slope[0]), slope[1])
            return _pulled(node, shape, times(bar, slope[0]), slope[1])
        if (bar := constant(bar)).size == 1 and op in (SUM, RESHAPE):
            return reshape(bar, ())
        assert op.adjoint is not None
        return op.adjoint(node, position, bar if op is SUM else broadcast(bar, node.shape))

    def tangent(self, output: Node, direction: Node) -> Node:
        """The derivative of the output along the direction.

        Along a chain of elementwise operations only the factors are multiplied. They do not depend on the
        direction, so a logistic fit's H v is X'(D * (X v)), with D found once at each point.
        """
        terms: dict[Node, dict[Node, Any]] = {self.x: {direction: 1.0}}
        sums: dict[Node, Node] = {}

        def summed(node: Node) -> Node:
            if node not in sums:
                products = [times(factor, base) for base, factor in terms[node].items()]
                sums[node] = broadcast(reduce(add, products), node.shape)
            return sums[node]

        def chained(node: Node, position: int, source: Node) -> list[tuple[Node, Any]]:
            pairs = list(terms[source].items())
            if type(slope := self.partial(node, position)) is tuple:
                slope, inverse = slope
                # Such a tangent may be as large as the input, as that of a sum of exponentials is.
                if any(base.depends & AT_X for base, _ in pairs):
                    whole = summed(source)
                    return [(whole.shared(inverse, lambda: times(inverse, whole)), slope)]
                pairs = [(base, times(inverse, factor)) for base, factor in pairs]
            return [(base, times(slope, factor)) for base, factor in pairs]

        for node in ancestry([output], [self.x]):
            if not node.depends & SMOOTH:
                continue
            if not node.number % NODES_PER_CHECK:
                check_deadline()
            if not node.op.partials:
                assert node.op.tangent is not None
                tangents = [summed(each) if each in terms else None for each in node.inputs]
                terms[node] = {node.op.tangent(node, *tangents): 1.0}
                continue
            own = terms[node] = {}
            for position, source in enumerate(node.inputs):
                for base, product in chained(node, position, source) if source in terms else ():
                    own[base] = own[base] + product if base in own else product
            if len(own) > (MOST_TERMS if node.shape else 1):
                terms[node] = {summed(node): 1.0}
        return (
            summed(output)
            if output in terms
            else broadcast(times(0.0, unbroadcast(direction, ())), output.shape)
        )


class TaylorGraphs:
    """The graphs of f's gradient, of H u and of T[u, v]. Each is built when it is first asked for."""

    def __init__(self, x: Node, output: Node) -> None:
        self.x = x
        self.output = output
        self.u = variable(x.shape, FIRST)
        self.v = variable(x.shape, SECOND)
        self._rules = Differentiator(x)

    @once
    def gradient(self) -> Node:
        return self._rules.gradient(self.output)

    @once
    def product(self) -> Node:
        return self._rules.tangent(self.gradient, self.u)

    @once
    def third(self) -> Node:
        return self._rules.tangent(self.product, self.v)


def _pulled(node: Node, shape: Shape, bar: Any, slope: Any) -> Any:
    """The adjoint of an elementwise node's input of this shape."""
    if shape == node.shape:
        return times(bar, slope)
    # A factor that is the same along the sum is taken out of it.
    if (slope := constant(slope)).size == 1:
        return times(unbroadcast(broadcast(constant(bar), node.shape), shape), reshape(slope, ()))
    return unbroadcast(broadcast(constant(times(bar, slope)), node.shape), shape)
