"""The nodes of a graph."""

cimport cython

from operator import attrgetter

import numpy as np

from almton_core.oracles.graph.operations import ARITHMETIC, SMOOTH, Op, fixed

INPUT = Op("input", fixed(np.asarray))
CONSTANT = Op("constant", fixed(np.asarray))

cdef int IS_SMOOTH = SMOOTH
cdef object float64 = np.float64
cdef object number_of = attrgetter("number")
cdef long long nodes_made = 0


@cython.final
cdef class Node:
    """The result of `op` on `inputs`. `data` holds a constant's value, or the operation's parameters."""

    __array_ufunc__ = None

    def __init__(self, op, tuple inputs, shape, data=None):
        set_up(self, op, inputs, tuple(shape), data)

    def shared(self, key, build):
        """What `build` gives, built once for this node and key, so that several rules can share it."""
        if self.memo is None:
            self.memo = {}
        if key not in self.memo:
            self.memo[key] = build()
        return self.memo[key]

    def __add__(self, other):
        return ARITHMETIC["add"](self, other)

    def __radd__(self, other):
        return ARITHMETIC["add"](self, other)

    def __sub__(self, other):
        return ARITHMETIC["subtract"](self, other)

    def __rsub__(self, other):
        return ARITHMETIC["subtract"](other, self)

    def __mul__(self, other):
        return ARITHMETIC["times"](self, other)

    def __rmul__(self, other):
        return ARITHMETIC["times"](self, other)

    def __truediv__(self, other):
        return ARITHMETIC["divide"](self, other)

    def __rtruediv__(self, other):
        return ARITHMETIC["divide"](other, self)

    def __neg__(self):
        return ARITHMETIC["times"](-1.0, self)

    def __matmul__(self, other):
        return ARITHMETIC["matmul"](self, other)


cdef int set_up(Node node, op, tuple inputs, tuple shape, data) except -1:
    global nodes_made
    cdef Node source
    for source in inputs:
        node.depends |= source.depends
    if node.depends & IS_SMOOTH and not (op.partials or op.tangent):
        node.depends &= ~IS_SMOOTH
    node.size = 1
    for length in shape:
        node.size *= <Py_ssize_t>length
    node.op = op
    node.inputs = inputs
    node.shape = shape
    node.data = data
    node.number = nodes_made
    nodes_made += 1
    return 0


cdef Node new_node(op, tuple inputs, tuple shape, data):
    cdef Node node = Node.__new__(Node)
    set_up(node, op, inputs, shape, data)
    return node


def variable(shape, int depends):
    cdef Node node = Node(INPUT, (), shape)
    node.depends = depends
    return node


cpdef Node constant(value):
    """A node for numbers, which it does not copy. A node is left as it is."""
    if type(value) is Node:
        return value
    shape = () if type(value) is float else getattr(value, "shape", ())
    return new_node(CONSTANT, (), shape, value if shape else float64(value))


cpdef Node folded(Node node):
    """The node, or its value if that depends on nothing."""
    if node.depends:
        return node
    kernel = (node.op.with_strong_zeros or node.op.kernel)(node)
    return constant(kernel(*[(<Node>each).data for each in node.inputs]))


cpdef list ancestry(outputs, known=()):
    """The nodes that the outputs need beyond the known ones, each after its inputs."""
    cdef set seen = set()
    cdef list found = []
    cdef list waiting = list(outputs)
    cdef Node node
    if type(known) is not dict:
        seen.update(known)
        known = {}
    while waiting:
        node = waiting.pop()
        if node not in seen and node not in <dict>known:
            seen.add(node)
            found.append(node)
            waiting.extend(node.inputs)
    found.sort(key=number_of)
    return found
