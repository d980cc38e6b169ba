"""Operations that are linear in each input: moving entries about, sums and products of matrices.

Axes are counted from the end, so that every kernel also takes leading axes of directions.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from almton_core.arrays import Indices
from almton_core.oracles.graph.nodes import Node, constant, folded
from almton_core.oracles.graph.operations import ARITHMETIC, DIRECTIONS, Kernel, Op, Shape

# Integers, slices and None, with one integer or slice for each axis.
Index: TypeAlias = tuple[Any, ...]

# NumPy sums along a last axis shorter than this several times slower than BLAS does.
SHORT_AXIS = 32


def _linear(name: str, kernel: Any, adjoint: Kernel, **options: Any) -> Op:
    """An operation on one input. Its tangent is the same operation."""

    def tangent(node: Node, along: Node) -> Node:
        return Node(node.op, (along,), node.shape, node.data)

    return Op(name, kernel, tangent=tangent, adjoint=lambda node, _, bar: adjoint(node, bar), **options)


def _leading(array: Any, rank: int) -> Shape:
    shape: Shape = array.shape[: array.ndim - rank]
    return shape


def reshape(a: Node, shape: Shape) -> Node:
    a = a.inputs[0] if a.op is RESHAPE else a
    return a if a.shape == shape else folded(Node(RESHAPE, (a,), shape))


def _reshaping(node: Node) -> Kernel:
    shape, rank = node.shape, len(node.inputs[0].shape)
    if node.depends & DIRECTIONS:
        return lambda a: a.reshape(a.shape[: a.ndim - rank] + shape)
    return operator.methodcaller("reshape", shape) if shape else lambda a: a.reshape(())[()]


def padded(a: Node, rank: int) -> Node:
    """The node with enough axes that its leading axes of directions line up in a broadcast."""
    if len(a.shape) >= rank or not a.depends & DIRECTIONS:
        return a
    return reshape(a, (1,) * (rank - len(a.shape)) + a.shape)


def broadcast(a: Node, shape: Shape) -> Node:
    if a.size == math.prod(shape):
        return reshape(a, shape)
    return folded(Node(BROADCAST, (reshape(a, (1,) * (len(shape) - len(a.shape)) + a.shape),), shape))


def _broadcasting(node: Node) -> Kernel:
    def kernel(a: Any) -> Any:
        result = np.empty(_leading(a, len(shape)) + shape)
        result[...] = a
        return result

    shape = node.shape
    return kernel


def total(a: Node, axes: Sequence[int] | None = None) -> Node:
    """The sum over these axes, or over all, which are kept with length 1."""
    rank = len(a.shape)
    summed = tuple(
        sorted(i % rank - rank for i in (range(rank) if axes is None else axes) if a.shape[i] != 1)
    )
    shape = tuple(1 if i - rank in summed else length for i, length in enumerate(a.shape))
    return folded(Node(SUM, (a,), shape, summed)) if summed else a


def _summing(node: Node) -> Kernel:
    axes, length = node.data, node.inputs[0].shape[-1]
    if axes == (-1,) and length <= SHORT_AXIS < node.size:
        ones = np.ones((length, 1))
        return lambda a: a.reshape(-1, length).dot(ones).reshape(*a.shape[:-1], 1)
    if axes == (-2,) and length <= SHORT_AXIS:
        return np.ones((1, node.inputs[0].shape[-2])).__matmul__
    return lambda a: np.add.reduce(a, axes, keepdims=True)


def unbroadcast(a: Node, shape: Shape) -> Node:
    """The sum over the axes along which `shape` was broadcast to that of a."""
    full = (1,) * (len(a.shape) - len(shape)) + shape
    return a if a.shape == shape else reshape(total(a, [i for i, n in enumerate(full) if n == 1]), shape)


def transpose(a: Node, order: Sequence[int] | None = None) -> Node:
    """By default, the last two axes are swapped."""
    rank = len(a.shape)
    order = tuple(order or (*range(rank - 2), rank - 1, rank - 2)[-rank:] * bool(rank))
    if a.op is TRANSPOSE:
        a, order = a.inputs[0], tuple(a.data[i] for i in order)
    shape, long = tuple(a.shape[i] for i in order), [i for i in order if a.shape[i] != 1]
    return reshape(a, shape) if long == sorted(long) else folded(Node(TRANSPOSE, (a,), shape, order))


def _transposing(node: Node) -> Kernel:
    order = [i - len(node.shape) for i in node.data]
    return lambda a: a.transpose(*range(a.ndim - len(order)), *order)


def view(a: Node, index: Index, shape: Shape) -> Node:
    return folded(Node(VIEW, (a,), shape, index))


def _viewing(node: Node) -> Kernel:
    return operator.itemgetter((..., *node.data) if node.depends & DIRECTIONS else node.data)


def assemble(shape: Shape, parts: Sequence[tuple[Index, Node]]) -> Node:
    """Zeros, with each part added at its index."""
    return folded(Node(ASSEMBLE, tuple(part for _, part in parts), shape, [index for index, _ in parts]))


def _assembling(node: Node) -> Kernel:
    shape, ranks = node.shape, [len(part.shape) for part in node.inputs]
    if not (node.depends & DIRECTIONS or any(ranks)) and len(shape) == 1:
        places = np.array([index[0] % shape[0] for index in node.data])
        return lambda *parts: np.bincount(places, parts, shape[0])
    first, *others = [(..., *index) for index in node.data]
    has_directions = node.depends & DIRECTIONS

    def kernel(*parts: Any) -> Any:
        leading = set(map(_leading, parts, ranks)) if has_directions else {()}
        result = np.zeros((leading.pop() if len(leading) == 1 else np.broadcast_shapes(*leading)) + shape)
        result[first] = parts[0]
        for index, part in zip(others, parts[1:], strict=True):
            result[index] += part
        return result

    return kernel


def _assembled_tangent(node: Node, *tangents: Node | None) -> Node:
    return assemble(
        node.shape,
        [(index, part) for index, part in zip(node.data, tangents, strict=True) if part is not None],
    )


def gather(a: Node, rows: Indices) -> Node:
    """a[rows]"""
    return folded(Node(GATHER, (a,), rows.shape + a.shape[1:], rows))


def _gathering(node: Node) -> Kernel:
    rows, axis = node.data, -len(node.inputs[0].shape)
    return lambda a: a.take(rows, axis)


def scatter(a: Node, rows: Indices, length: int) -> Node:
    """The array of this length whose row i sums the rows of a at which `rows` is i."""
    rest, count = a.shape[rows.ndim :], rows.size
    ones = sparse.csc_array((np.ones(count), rows.ravel(), np.arange(count + 1)), shape=(length, count))
    return reshape(by_sparse(ones, reshape(a, (count, math.prod(rest)))), (length, *rest))


def by_sparse(matrix: Any, a: Node) -> Node:
    """A constant sparse matrix times a matrix."""
    return folded(Node(BY_SPARSE, (a,), (matrix.shape[0], a.shape[1]), matrix))


def _by_sparse(node: Node) -> Kernel:
    matrix = node.data

    def kernel(a: Any) -> Any:
        if a.ndim == 2:
            return matrix @ a
        columns = np.moveaxis(a, -2, 0)
        return np.moveaxis(
            (matrix @ columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:]), 0, -2
        )

    return kernel


def running_sum(a: Node) -> Node:
    """Along the last axis."""
    return folded(Node(RUNNING_SUM, (a,), a.shape))


def _reversed(a: Node) -> Node:
    return view(a, (slice(None),) * (len(a.shape) - 1) + (slice(None, None, -1),), a.shape)


def matmul(a: Any, b: Any) -> Node:
    """Of matrices, or stacks of them."""
    a, b = constant(a), constant(b)
    stack = a.shape[:-2] if a.shape[:-2] == b.shape[:-2] else np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*stack, a.shape[-2], b.shape[-1])
    return folded(Node(MATMUL, (padded(a, len(shape)), padded(b, len(shape))), shape))


def _multiplying(node: Node) -> Kernel:
    """Many directions against one matrix make one large product, which BLAS does far faster."""
    a, b = node.inputs
    if a.shape[-1] == 1:
        return operator.mul
    if len(b.shape) > 2 or not node.depends & DIRECTIONS:
        return operator.matmul
    if len(b.shape) == 2 and not b.depends & DIRECTIONS:
        return lambda u, v: (u.reshape(-1, len(v)) @ v).reshape(*u.shape[:-1], -1)
    if len(a.shape) == 2 and b.shape[-1] == 1 and not a.depends & DIRECTIONS:
        return lambda u, v: (v.reshape(-1, u.shape[1]) @ u.T).reshape(*v.shape[:-2], -1, 1)
    return operator.matmul


def _product_tangent(node: Node, da: Node | None, db: Node | None) -> Any:
    a, b = node.inputs
    return da @ b if db is None else a @ db if da is None else da @ b + a @ db  # type: ignore[operator]


def _product_adjoint(node: Node, position: int, bar: Node) -> Node:
    a, b = node.inputs
    return unbroadcast(transpose(a) @ bar, b.shape) if position else unbroadcast(bar @ transpose(b), a.shape)


def _input_shape(node: Node) -> Shape:
    return node.inputs[0].shape


RESHAPE = _linear("reshape", _reshaping, lambda node, bar: reshape(bar, _input_shape(node)), weight=0.0)
BROADCAST = _linear("broadcast", _broadcasting, lambda node, bar: unbroadcast(bar, _input_shape(node)))
# An adjoint need only broadcast to the shape of its node.
SUM = _linear("sum", _summing, lambda node, bar: bar)
TRANSPOSE = _linear(
    "transpose", _transposing, lambda node, bar: transpose(bar, np.argsort(node.data).tolist()), weight=0.0
)
VIEW = _linear(
    "view", _viewing, lambda node, bar: assemble(_input_shape(node), [(node.data, bar)]), weight=0.0
)
GATHER = _linear(
    "gather", _gathering, lambda node, bar: scatter(bar, node.data, _input_shape(node)[0]), weight=3.0
)
BY_SPARSE = _linear(
    "sparse product",
    _by_sparse,
    lambda node, bar: by_sparse(node.data.T, bar),
    flops=lambda node: 50.0 * node.data.nnz * node.shape[1],
    is_bilinear=True,
)
RUNNING_SUM = _linear(
    "running sum",
    lambda node: lambda a: a.cumsum(-1),
    lambda node, bar: _reversed(running_sum(_reversed(bar))),
    weight=4.0,
)
ASSEMBLE = Op(
    "assemble",
    _assembling,
    tangent=_assembled_tangent,
    adjoint=lambda node, position, bar: view(bar, node.data[position], node.inputs[position].shape),
    weight=2.0,
)
MATMUL = Op(
    "matmul",
    _multiplying,
    tangent=_product_tangent,
    adjoint=_product_adjoint,
    # Reading an entry takes as long as about ten operations on it.
    flops=lambda node: 2.0 * node.size * node.inputs[0].shape[-1] + 10.0 * sum(a.size for a in node.inputs),
    is_bilinear=True,
)
MOVES = frozenset({RESHAPE, BROADCAST, TRANSPOSE, VIEW, GATHER})
ARITHMETIC.update(matmul=matmul)


def sources(node: Node, position: int = 0) -> Indices:
    """For an elementwise operation or a move: the flat position in that input of each entry's source."""
    source = node.inputs[position]
    positions = np.arange(source.size).reshape(source.shape)
    if node.op in MOVES and node.op is not BROADCAST:
        return np.ravel(node.op.kernel(node)(positions))
    return (positions if source.shape == node.shape else np.broadcast_to(positions, node.shape)).ravel()


def targets(node: Node) -> list[Indices]:
    """For a reduction or an assembly: the flat position to which each entry of each input goes."""
    positions = np.arange(node.size).reshape(node.shape)
    if node.op is not ASSEMBLE:
        return [np.broadcast_to(positions, _input_shape(node)).ravel()]
    return [np.ravel(positions[index]) for index in node.data]
