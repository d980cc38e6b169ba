"""Products of arrays."""

import math
import string
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.oracles.graph.linear import by_sparse, matmul, reshape
from almton_core.oracles.graph.nodes import Node
from almton_core.oracles.tracing.dispatch import as_array, record
from almton_core.oracles.tracing.tape import UntraceableError
from almton_core.oracles.tracing.traced import FUNCTIONS, UFUNCS, Traced


def product(a: Any, b: Any) -> Any:
    """a @ b."""
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if not isinstance(a, Traced) and not isinstance(b, Traced):
        return a @ b
    if sparse.issparse(a) or sparse.issparse(b):
        return _by_sparse(a, b) if sparse.issparse(a) else _by_sparse(b.T, a.T).T
    if a.ndim == b.ndim == 1:
        return np.sum(a * b)
    return record(_of_matrices, np.matmul, a, b)


def _of_matrices(a: Node, b: Node) -> Node:
    return matmul(
        reshape(a, (1, a.size)) if len(a.shape) == 1 else a,
        reshape(b, (b.size, 1)) if len(b.shape) == 1 else b,
    )


def _by_sparse(matrix: Any, b: Traced) -> Any:
    if np.iscomplexobj(matrix) or b.ndim > 2:
        raise UntraceableError("fun multiplies a sparse matrix that is complex, or by a stack of matrices")
    own = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    return record(lambda node: by_sparse(own, reshape(node, (len(b), b.size // len(b)))), own.__matmul__, b)


def _dot(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim):
        return a * b
    return product(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    count = len(left)
    a, b = np.moveaxis(a, list(left), range(-count, 0)), np.moveaxis(b, list(right), range(count))
    inner = math.prod(b.shape[:count])
    flat = product(a.reshape(-1, inner), b.reshape(inner, -1))
    return flat.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    arrays = [as_array(each) for each in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [a.ndim - len(term) + 3 if "..." in term else 0 for a, term in zip(arrays, terms, strict=True)]
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)[: max(hidden)]
    terms = [term.replace("...", spare[len(spare) - k :]) for term, k in zip(terms, hidden, strict=True)]
    once = "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    output = output.replace("...", spare) if arrow else spare + once

    result, letters = _distinct(arrays[0], terms[0])
    for position in range(1, len(arrays)):
        needed = output + "".join(terms[position + 1 :])
        result, letters = _contract(result, letters, *_distinct(arrays[position], terms[position]), needed)
    result, letters = _sum_out(result, letters, output)
    return np.transpose(result, [letters.index(c) for c in output])


def _distinct(a: Any, letters: str) -> tuple[Any, str]:
    """The diagonal over each repeated letter."""
    unique = "".join(dict.fromkeys(letters))
    diagonal = partial(np.einsum, f"{letters}->{unique}")
    return a if unique == letters else a.moved(diagonal) if isinstance(a, Traced) else diagonal(a), unique


def _sum_out(a: Any, letters: str, needed: str) -> tuple[Any, str]:
    axes = tuple(i for i, c in enumerate(letters) if c not in needed)
    return np.sum(a, axis=axes) if axes else a, "".join(c for c in letters if c in needed)


def _contract(a: Any, left: str, b: Any, right: str, needed: str) -> tuple[Any, str]:
    shared = [c for c in left if c in right]
    if shared and not any(c in needed for c in shared):
        axes = [left.index(c) for c in shared], [right.index(c) for c in shared]
        return _tensordot(a, b, axes), "".join(c for c in left + right if c not in shared)
    letters = "".join(dict.fromkeys(left + right))

    def spread(array: Any, own: str) -> Any:
        ordered = np.transpose(array, [own.index(c) for c in letters if c in own])
        return ordered[tuple(slice(None) if c in own else None for c in letters)]

    return _sum_out(spread(a, left) * spread(b, right), letters, needed)


def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    left = np.kron(np.arange(a.size).reshape(a.shape), np.ones(b.shape, dtype=np.intp))
    right = np.kron(np.ones(a.shape, dtype=np.intp), np.arange(b.size).reshape(b.shape))
    return np.ravel(a)[left] * np.ravel(b)[right]


def _cross(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise TypeError("np.cross of vectors that do not have three entries")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


UFUNCS.update(
    matmul=lambda _, tape, a, b: product(a, b),
    vecdot=lambda _, tape, a, b: np.sum(np.multiply(a, b), axis=-1),
)
FUNCTIONS.update(
    {
        np.dot: _dot,
        np.vdot: lambda a, b: product(np.ravel(as_array(a)), np.ravel(as_array(b))),
        np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b),
        np.outer: lambda a, b: np.ravel(as_array(a))[:, None] * np.ravel(as_array(b)),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.kron: _kron,
        np.cross: _cross,
        np.trace: lambda a, *args, **options: np.sum(np.diagonal(a, *args, **options), axis=-1),
        np.linalg.multi_dot: lambda arrays: reduce(product, arrays),
    }
)
