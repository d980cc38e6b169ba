"""Inverses, solutions, determinants and factorizations of matrices, or stacks of them.

Each is one call of LAPACK. Their rules use products with the inverse, which is formed once at each point.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from almton_core.linalg.vectors import EPS
from almton_core.oracles.graph.arithmetic import elementwise
from almton_core.oracles.graph.elementwise import absolute, square
from almton_core.oracles.graph.linear import TRANSPOSE, reshape, total, transpose, unbroadcast
from almton_core.oracles.graph.nodes import Node, constant, folded
from almton_core.oracles.graph.operations import Kernel, Op, fixed

# Which part of a matrix is read: all of it, or one triangle.
WHOLE, LOWER, UPPER = None, True, False
# LAPACK's eigenvalues are off by at most this share of the largest.
EIGENVALUE_ERROR = 64 * EPS
# Dividing by a relative gap smaller than this would leave a Hessian fewer than seven digits.
SAME_EIGENVALUE = 1e-9
# So would a determinant with a larger condition number.
SINGULAR = 1e9


def _undefined_if_failed(kernel: Kernel, node: Node) -> Kernel:
    def guarded(*arrays: Any) -> Any:
        try:
            return kernel(*arrays)
        except np.linalg.LinAlgError:
            return np.full(node.shape, np.nan)[()]

    return guarded


def _op(name: str, kernel: Any, tangent: Kernel | None, adjoint: Kernel | None, work: float) -> Op:
    """`work` is the time of the routine, in operations of a matrix product for each n^3."""
    return Op(
        name,
        lambda node: _undefined_if_failed(partial(kernel, node.data), node),
        tangent=tangent,
        adjoint=adjoint,
        flops=lambda node: work * node.inputs[0].size * node.inputs[0].shape[-1],
    )


def _read(matrix: Any, part: bool | None) -> Any:
    if part is WHOLE:
        return matrix
    triangle = np.tri(matrix.shape[-1], dtype=bool)
    return matrix * constant(triangle if part is LOWER else triangle.T)


def _half_lower(matrix: Node) -> Any:
    """The lower triangle with half of the diagonal."""
    n = matrix.shape[-1]
    return matrix * constant(np.tri(n) - 0.5 * np.eye(n))


def _mirrored(matrix: Node) -> Any:
    """The symmetric matrix with the same lower triangle."""
    return (half := _half_lower(matrix)) + transpose(half)


def _mirrored_adjoint(bar: Node) -> Any:
    return _half_lower(bar + transpose(bar))


def _as_matrix(vector: Node, *, row: bool) -> Node:
    return reshape(vector, (*vector.shape[:-1], 1, vector.shape[-1]) if row else (*vector.shape, 1))


def inverse(a: Node, part: bool | None = WHOLE) -> Node:
    if a.op is TRANSPOSE and len(a.shape) == 2:
        return transpose(inverse(a.inputs[0], part if part is WHOLE else not part))
    return a.shared((INVERSE, part), lambda: folded(Node(INVERSE, (a,), a.shape, part)))


def _invert(part: bool | None, a: Any) -> Any:
    if part is WHOLE:
        return np.linalg.inv(a)
    triangle = np.tril(a) if part else np.triu(a)
    if a.ndim > 2:
        return np.linalg.inv(triangle)
    result, singular = dtrtri(triangle.T, not part, overwrite_c=True)
    return result.T * np.nan if singular else result.T


INVERSE = _op(
    "inverse",
    _invert,
    lambda y, da: -(y @ _read(da, y.data) @ y),
    lambda y, _, bar: _read(-(transpose(y) @ bar @ transpose(y)), y.data),
    3.0,
)


def solve(a: Node, b: Node, part: bool | None = WHOLE) -> Node:
    """b is a matrix too."""
    shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:]
    return folded(Node(SOLVE, (a, b), shape, part))


def _solve(part: bool | None, a: Any, b: Any) -> Any:
    return np.linalg.solve(a, b) if part is WHOLE else solve_triangular(a, b, lower=part, check_finite=False)


def _solution_tangent(y: Node, da: Node | None, db: Node | None) -> Any:
    change = db if da is None else -(_read(da, y.data) @ y) if db is None else db - _read(da, y.data) @ y
    return inverse(y.inputs[0], y.data) @ change


def _solution_adjoint(y: Node, position: int, bar: Node) -> Node:
    pulled = y.shared(bar, lambda: transpose(inverse(y.inputs[0], y.data)) @ bar)
    return unbroadcast(
        pulled if position else _read(-pulled @ transpose(y), y.data), y.inputs[position].shape
    )


SOLVE = _op("solve", _solve, _solution_tangent, _solution_adjoint, 1.0)


def _of_matrix(op: Op, a: Node) -> Node:
    return reshape(folded(Node(op, (a,), (*a.shape[:-2], 1, 1))), a.shape[:-2])


def _determinant_op(name: str, kernel: Kernel, slope: Kernel) -> Op:
    return _op(
        name,
        lambda _, a: np.asarray(kernel(a))[..., None, None],
        lambda y, da: total(slope(y) * da, (-2, -1)),
        lambda y, _, bar: slope(y) * bar,
        1.0,
    )


def _log_slope(y: Node) -> Node:
    return transpose(inverse(y.inputs[0]))


def _is_singular(condition: Any) -> Any:
    return condition > SINGULAR


def _undefined_if_singular(condition: Any, stays_singular: Any) -> Any:
    return np.where(_is_singular(condition) & np.logical_not(stays_singular), np.nan, 1.0)


_SINGULAR = Op("singular", fixed(_is_singular), tied=fixed(_is_singular))
_UNDEFINED_IF_SINGULAR = Op("undefined if singular", fixed(_undefined_if_singular))


def _cofactors(y: Node) -> Any:
    """Where the matrix is singular at x alone, their derivatives are NaN, not what cancellation leaves."""

    def slope(_: Node, inverted: Node) -> Node:
        condition = total(absolute(y.inputs[0] * inverted), (-2, -1))
        return elementwise(_UNDEFINED_IF_SINGULAR, condition, elementwise(_SINGULAR, condition))

    checked = Op("checked inverse", fixed(np.asarray), (slope,), weight=0.0)
    return y.shared(_cofactors, lambda: y * elementwise(checked, _log_slope(y)))


determinant = partial(_of_matrix, _determinant_op("det", np.linalg.det, _cofactors))
log_determinant = partial(
    _of_matrix, _determinant_op("log det", lambda a: np.linalg.slogdet(a)[1], _log_slope)
)
determinant_sign = partial(
    _of_matrix,
    _op("sign of det", lambda _, a: np.asarray(np.linalg.slogdet(a)[0])[..., None, None], None, None, 1.0),
)


def cholesky(a: Node) -> Node:
    """The lower factor, from the lower triangle."""
    return folded(Node(CHOLESKY, (a,), a.shape))


def _cholesky_tangent(y: Node, da: Node) -> Any:
    whiten = inverse(y, LOWER)
    return y @ _half_lower(whiten @ _mirrored(da) @ transpose(whiten))


def _cholesky_adjoint(y: Node, _: int, bar: Node) -> Any:
    whiten = inverse(y, LOWER)
    return _mirrored_adjoint(transpose(whiten) @ _half_lower(transpose(y) @ bar) @ whiten)


CHOLESKY = _op("cholesky", lambda _, a: np.linalg.cholesky(a), _cholesky_tangent, _cholesky_adjoint, 1.0)


def eigh(a: Node) -> tuple[Node, Node]:
    """Eigenvalues and eigenvectors, from the lower triangle."""
    # One array holds both, with the values as its last row.
    both = a.shared(EIGH, lambda: Node(EIGH, (a,), (*a.shape[:-2], a.shape[-1] + 1, a.shape[-1])))
    values = both.shared(VALUES, lambda: Node(VALUES, (a, both), a.shape[:-1]))
    return values, both.shared(VECTORS, lambda: Node(VECTORS, (a, both), a.shape))


def _eigh(_: None, a: Any) -> Any:
    values, vectors = np.linalg.eigh(a)
    return np.concatenate([vectors, values[..., None, :]], axis=-2)


def _resolution(a: Any, b: Any) -> Any:
    """The gap below which two eigenvalues count as one."""
    return SAME_EIGENVALUE * np.maximum(abs(a), abs(b)) + EIGENVALUE_ERROR * abs(a).max(-1, keepdims=True)


def _is_repeated(gaps: Any, resolution: Any) -> Any:
    return abs(gaps) <= resolution


def _invert_gaps(gaps: Any, resolution: Any, stays_repeated: Any) -> Any:
    return np.where(stays_repeated, 0.0, np.where(_is_repeated(gaps, resolution), np.nan, 1.0 / gaps))


_RESOLUTION = Op("resolution", fixed(_resolution), weight=4.0)
_REPEATED = Op("repeated", fixed(_is_repeated), tied=fixed(_is_repeated), weight=2.0)
_INVERSE_GAPS = Op("inverse gaps", fixed(_invert_gaps), (lambda y, *_: -square(y),), weight=8.0)


def _inverse_gaps(values: Node) -> Any:
    """1 / (w[j] - w[i]).

    It is 0 for eigenvalues that are also equal near x, as any basis of their space will do. It is NaN for
    those that meet at x alone, where a gap of pure rounding would give a finite and wrong answer.
    """

    def build() -> Node:
        row, column = _as_matrix(values, row=True), _as_matrix(values, row=False)
        gaps, resolution = row - column, elementwise(_RESOLUTION, row, column)
        return elementwise(_INVERSE_GAPS, gaps, resolution, elementwise(_REPEATED, gaps, resolution))

    return values.shared(_inverse_gaps, build)


def _turned(y: Node, da: Node) -> tuple[Node, Node, Any]:
    values, vectors = eigh(y.inputs[0])
    return values, vectors, da.shared(vectors, lambda: _mirrored(da) @ vectors)


def _values_tangent(y: Node, da: Node, _: None) -> Node:
    _values, vectors, moved = _turned(y, da)
    return reshape(total(vectors * moved, (-2,)), y.shape)


def _vectors_tangent(y: Node, da: Node, _: None) -> Any:
    values, vectors, moved = _turned(y, da)
    return vectors @ (_inverse_gaps(values) * (transpose(vectors) @ moved))


def _values_adjoint(y: Node, _: int, bar: Node) -> Any:
    vectors = eigh(y.inputs[0])[1]
    return _mirrored_adjoint((vectors * _as_matrix(bar, row=True)) @ transpose(vectors))


def _vectors_adjoint(y: Node, _: int, bar: Node) -> Any:
    return _mirrored_adjoint(y @ (_inverse_gaps(eigh(y.inputs[0])[0]) * (transpose(y) @ bar)) @ transpose(y))


EIGH = _op("eigh", _eigh, None, None, 30.0)
VALUES = Op("eigenvalues", fixed(lambda a, both: both[..., -1, :]), (), _values_tangent, _values_adjoint)
VECTORS = Op("eigenvectors", fixed(lambda a, both: both[..., :-1, :]), (), _vectors_tangent, _vectors_adjoint)
