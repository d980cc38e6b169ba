"""Running a graph for a block of problems at once. Each array gets a leading axis, with one lane for each.

The kernels already take leading axes of directions, and lanes pass for those. Sums and products of matrices
are done lane by lane, since one large call of BLAS would make a lane's rounding depend on its place.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from almton_core.oracles.graph.linear import MATMUL, SUM, padded
from almton_core.oracles.graph.nodes import CONSTANT, DIRECTIONS, FIRST, Kernel, Node, Op, ancestry, variable
from almton_core.oracles.graph.program import Program

# Up to this length, adding the slices is quicker than NumPy's reduction along the last axis.
SHORT_SUM = 4


def lane_program(inputs: Sequence[Node], outputs: Sequence[Node], *, strong_zeros: bool = False) -> Program:
    """An output that does not depend on the inputs has no axis of lanes. Equal nodes are computed once."""
    new = {each: variable(each.shape, each.depends | FIRST) for each in inputs}
    known: dict[Any, Node] = {}
    for node in ancestry(outputs, inputs):
        if node.op is CONSTANT:
            new[node] = node if node.shape else known.setdefault(node.data.tobytes(), node)
            continue
        sources, rank = [new[each] for each in node.inputs], len(node.shape)
        if node.op.tangent is None or node.op is MATMUL:
            sources = [known.setdefault((each, rank), padded(each, rank)) for each in sources]
        key = node.op, *sources, node.shape, id(node.data)
        new[node] = known.setdefault(key, Node(_for_lanes(node.op), tuple(sources), node.shape, node.data))
    return Program([new[each] for each in inputs], [new[each] for each in outputs], strong_zeros=strong_zeros)


def _summing(node: Node) -> Kernel:
    axes, length = node.data, node.inputs[0].shape[-1]
    if axes != (-1,):
        return lambda a: np.add.reduce(a, axes, keepdims=True)
    if length <= SHORT_SUM:
        return lambda a: sum((a[..., i : i + 1] for i in range(1, length)), a[..., :1])
    return lambda a: np.add.reduce(np.ascontiguousarray(a), -1, keepdims=True)


def _multiplying(node: Node) -> Kernel:
    return operator.mul if node.inputs[0].shape[-1] == 1 else operator.matmul


def _failing_alone(op: Op, node: Node) -> Kernel:
    """A factorization that fails gives NaN in the shape of one lane. Each is then tried by itself."""
    kernel, ranks = op.kernel(node), [len(each.shape) for each in node.inputs]

    def guarded(*arrays: Any) -> Any:
        if np.ndim(result := kernel(*arrays)) > len(node.shape):
            return result
        splits = [(a, a.ndim - rank) for a, rank in zip(arrays, ranks, strict=True)]
        leading = np.broadcast_shapes(*(a.shape[:at] for a, at in splits))
        whole = [np.broadcast_to(a, leading + a.shape[at:]) for a, at in splits]
        parts = [kernel(*(a[index] for a in whole)) for index in np.ndindex(leading)]
        return np.reshape(parts, leading + node.shape)

    return guarded if node.depends & DIRECTIONS else kernel


_REPLACED = {SUM: replace(SUM, kernel=_summing), MATMUL: replace(MATMUL, kernel=_multiplying)}


def _for_lanes(op: Op) -> Op:
    if op.flops is not None and not op.is_bilinear:
        return replace(op, kernel=lambda node: _failing_alone(op, node))
    return _REPLACED.get(op, op)
