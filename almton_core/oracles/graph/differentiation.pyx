# cython: boundscheck=True
"""Forward and reverse differentiation, each of which turns a graph into a larger one."""

from collections import defaultdict

from almton_core.linalg.once import once
from almton_core.oracles.graph import operations
from almton_core.oracles.graph.elementwise import add
from almton_core.oracles.graph.linear import RESHAPE, SUM, VIEW, assemble, broadcast, reshape, unbroadcast
from almton_core.oracles.graph.nodes import variable
from almton_core.problem.scope import check_deadline

from .arithmetic cimport build, times
from .nodes cimport Node, ancestry, constant

cdef int AT_X = operations.AT_X
cdef int SMOOTH = operations.SMOOTH
cdef object ADD = add.args[0]
# A tangent stays a sum of at most this many terms, each a factor times an earlier tangent.
cdef int MOST_TERMS = 3
# The clock is read once in this many nodes.
cdef int NODES_PER_CHECK = 4096


cdef object total_of(list terms):
    total = terms[0]
    for term in terms[1:]:
        total = build(ADD, (total, term), None)
    return total


cdef inline Node spread(Node node, tuple shape):
    return node if node.shape == shape else broadcast(node, shape)


cdef class Differentiator:
    """Derivatives by the node x. Each partial derivative is built once, whatever the order."""

    cdef Node x
    cdef dict _partials

    def __init__(self, Node x):
        self.x = x
        self._partials = {}

    cpdef partial(self, Node node, position):
        if (found := self._partials.get((node, position))) is None:
            found = self._partials[node, position] = node.op.partials[position](node, *node.inputs)
        return found

    def gradient(self, Node output, weights=1.0):
        """The gradient of the sum of weights * output. An adjoint need only broadcast to its node."""
        cdef Node node, source
        whole = defaultdict(list)
        parts = defaultdict(list)
        whole[output].append(weights)
        for node in reversed(ancestry([output, self.x])):
            # All the slices of one array share one array of zeros.
            terms = whole.pop(node, []) + ([assemble(node.shape, parts.pop(node))] if node in parts else [])
            if node is self.x:
                return broadcast(constant(total_of(terms) if terms else 0.0), node.shape)
            if not (terms and node.depends & SMOOTH):
                continue
            if not node.number % NODES_PER_CHECK:
                check_deadline()
            bar = total_of(terms)
            for position, source in enumerate(node.inputs):
                if not source.depends & SMOOTH:
                    continue
                if node.op is VIEW:
                    parts[source].append((node.data, spread(constant(bar), node.shape)))
                else:
                    whole[source].append(self._adjoint(node, position, bar))
        raise AssertionError("x is among the nodes")

    cdef _adjoint(self, Node node, position, bar):
        op, shape = node.op, node.inputs[position].shape
        if op.partials:
            if type(slope := self.partial(node, position)) is not tuple:
                return _pulled(node, shape, bar, slope)
            if slope[1].shape == shape:
                return times(_pulled(node, shape, bar, slope[0]), slope[1])
            return _pulled(node, shape, times(bar, slope[0]), slope[1])
        bar = constant(bar)
        if bar.size == 1 and op in (SUM, RESHAPE):
            return reshape(bar, ())
        assert op.adjoint is not None
        return op.adjoint(node, position, bar if op is SUM else broadcast(bar, node.shape))

    def tangent(self, Node output, Node direction):
        """The derivative of the output along the direction.

        Along a chain of elementwise operations only the factors are multiplied. They do not depend on the
        direction, so a logistic fit's H v is X'(D * (X v)), with D found once at each point.
        """
        cdef Node node, source
        cdef Tangents found = Tangents()
        cdef dict own
        found.terms[self.x] = {direction: 1.0}
        for node in ancestry([output], [self.x]):
            if not node.depends & SMOOTH:
                continue
            if not node.number % NODES_PER_CHECK:
                check_deadline()
            if not node.op.partials:
                tangents = [found.summed(each) if each in found.terms else None for each in node.inputs]
                found.terms[node] = {node.op.tangent(node, *tangents): 1.0}
                continue
            own = found.terms[node] = {}
            for position, source in enumerate(node.inputs):
                if source in found.terms:
                    found.chain(own, source, self.partial(node, position))
            if len(own) > (MOST_TERMS if node.shape else 1):
                found.terms[node] = {found.summed(node): 1.0}
        if output in found.terms:
            return found.summed(output)
        return broadcast(times(0.0, unbroadcast(direction, ())), output.shape)


cdef class Tangents:
    """Each node's tangent, as `terms`: a factor for each of a few earlier tangents."""

    cdef dict terms, _sums

    def __init__(self):
        self.terms = {}
        self._sums = {}

    cdef Node summed(self, Node node):
        if node not in self._sums:
            products = [times(factor, base) for base, factor in (<dict>self.terms[node]).items()]
            self._sums[node] = spread(total_of(products), node.shape)
        return self._sums[node]

    cdef int chain(self, dict own, Node source, slope) except -1:
        """Add to a node's own terms those of an input, times the partial derivative."""
        cdef dict terms = self.terms[source]
        if type(slope) is tuple:
            slope, inverse = slope
            # Such a tangent may be as large as the input, as that of a sum of exponentials is.
            if depends_on_x(terms):
                terms = {shared_product(inverse, self.summed(source)): 1.0}
            else:
                terms = {base: times(inverse, factor) for base, factor in terms.items()}
        for base, factor in terms.items():
            product = times(slope, factor)
            own[base] = own[base] + product if base in own else product
        return 0


cdef bint depends_on_x(dict terms) except -1:
    cdef Node base
    for base in terms:
        if base.depends & AT_X:
            return True
    return False


def shared_product(factor, node):
    return node.shared(factor, lambda: times(factor, node))


class TaylorGraphs:
    """The graphs of f's gradient, of H u and of T[u, v]. Each is built when it is first asked for."""

    def __init__(self, Node x, Node output):
        self.x = x
        self.output = output
        self.u = variable(x.shape, operations.FIRST)
        self.v = variable(x.shape, operations.SECOND)
        self._rules = Differentiator(x)

    @once
    def gradient(self):
        return self._rules.gradient(self.output)

    @once
    def product(self):
        return self._rules.tangent(self.gradient, self.u)

    @once
    def third(self):
        return self._rules.tangent(self.product, self.v)


cdef _pulled(Node node, shape, bar, slope):
    """The adjoint of an elementwise node's input of this shape."""
    if shape == node.shape:
        return times(bar, slope)
    # A factor that is the same along the sum is taken out of it.
    slope = constant(slope)
    if slope.size == 1:
        return times(unbroadcast(spread(constant(bar), node.shape), shape), reshape(slope, ()))
    return unbroadcast(broadcast(constant(times(bar, slope)), node.shape), shape)
