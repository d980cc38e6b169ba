"""Making elementwise nodes, and the products of the chain rule. Derivatives are mostly built of these."""

import operator

import numpy as np

from almton_core.oracles.graph import operations
from almton_core.oracles.graph.linear import padded
from almton_core.oracles.graph.nodes import CONSTANT

from .nodes cimport constant, folded, new_node

cdef int DIRECTIONS = operations.DIRECTIONS


def zero_wins(a, b):
    """a * b, which is zero where either is."""
    product = a * b
    return np.where((a == 0.0) | (b == 0.0), 0.0, product) if np.isnan(product).any() else product


TIMES = operations.Op(
    "times",
    operations.fixed(operator.mul),
    (lambda y, a, b: b, lambda y, a, b: a),
    with_strong_zeros=operations.fixed(zero_wins),
)


cdef Node build(op, tuple operands, data):
    cdef Node each
    cdef tuple shape = ()
    cdef int depends = 0
    cdef list inputs = [constant(operand) for operand in operands]
    for each in inputs:
        depends |= each.depends
        if each.shape and each.shape != shape:
            shape = np.broadcast_shapes(shape, each.shape) if shape else each.shape
    if shape and depends & DIRECTIONS:
        inputs = [each if len(each.shape) == len(shape) else padded(each, len(shape)) for each in inputs]
    return folded(new_node(op, tuple(inputs), shape, data))


def elementwise(op, *operands, data=None):
    """A node with NumPy's broadcasting."""
    return build(op, operands, data)


cpdef object plain_number(operand):
    """The float that it stands for, or None."""
    if type(operand) is not Node:
        return operand if isinstance(operand, float) else None
    cdef Node node = operand
    return float(node.data) if not node.depends and not node.shape and node.op is CONSTANT else None


cpdef object times(a, b):
    """A product in the chain rule. Numbers are multiplied out, as each left in would cost a pass."""
    first = plain_number(a)
    second = plain_number(b)
    if first is None and second is None:
        return build(TIMES, (a, b), None)
    if first is not None and second is not None:
        return first * second
    number = second if first is None else first
    cdef Node other = constant(a if first is None else b)
    if other.op is TIMES and (inner := plain_number(other.inputs[0])) is not None:
        number = number * inner
        other = other.inputs[1]
    return other if number == 1.0 else build(TIMES, (number, other), None)
