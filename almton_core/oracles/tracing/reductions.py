"""Sums, products and other operations along axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from almton_core.oracles.tracing.tape import Node, Pick, Tape
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced, note_dtype, settle
from almton_core.oracles.tracing.ufuncs import choose, where

# The running maximum of finite numbers needs none of np.where's care for a dead branch.
_PLAIN: dict[Any, Callable[[Any, Any], Any]] = {
    np.maximum: lambda a, b: choose(a >= b, a, b),
    np.minimum: lambda a, b: choose(a <= b, a, b),
}


def reduce(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False) -> Any:
    """ufunc.reduce."""
    if not isinstance(a := settle(a), Traced):
        return ufunc.reduce(a, axis, dtype, keepdims=keepdims)
    note_dtype(a.tape, dtype)
    everything = tuple(range(a.ndim))
    axes = everything if axis is None or not a.shape else normalize_axis_tuple(axis, a.ndim)
    kept = tuple(i for i in everything if i not in axes)
    shape = tuple(a.shape[i] if i in kept else 1 for i in everything if keepdims or i in kept)
    count = math.prod(shape)
    if kept + axes != everything:
        a = a.transpose(kept + axes)
    if ufunc is np.add:
        terms = a.content()
        assert isinstance(terms, Pick)
        node = _as_product(a.tape, terms, count) or a.tape.add("sum", (terms,), count, a.size // count)
        return Traced(a.tape, node, shape)
    # Halving takes a few operations on long vectors, in place of many on short ones.
    rows, combine = a.reshape(count, -1), _PLAIN.get(ufunc, ufunc)
    while (width := rows.shape[1]) > 1:
        half = width // 2
        pairs = combine(rows[:, :half], rows[:, half : 2 * half])
        rows = np.concatenate([pairs, rows[:, -1:]], axis=1) if width % 2 else pairs
    return np.copy(rows.reshape(shape))


def _as_product(tape: Tape, terms: Pick, count: int) -> Node | None:
    """np.sum(X * w, axis=1) as X @ w, which BLAS can do."""
    if count == 1 or terms.node.op != "MUL":
        return None
    for data, factor in (terms.node.operands, terms.node.operands[::-1]):
        if isinstance(data, np.ndarray) and isinstance(factor, Pick) and factor.size > 1:
            rows = factor.take(terms.rows).positions().reshape(count, -1)
            if (rows == rows[0]).all():
                matrix = data[terms.positions()].reshape(count, -1)
                return tape.add("matmul", (Pick(factor.node, rows[0]),), count, matrix)
    return None


def accumulate(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None) -> Any:
    """ufunc.accumulate, by strides that double."""
    if not isinstance(a := settle(a), Traced):
        return ufunc.accumulate(a.ravel() if axis is None else a, axis or 0, dtype)
    note_dtype(a.tape, dtype)
    result = np.copy(a.moved(a.slots.ravel() if axis is None else np.moveaxis(a.slots, axis, 0)))
    for power in range((len(result) - 1).bit_length()):
        result[2**power :] = _PLAIN.get(ufunc, ufunc)(result[: -(2**power)], result[2**power :])
    return np.moveaxis(result, 0, axis or 0)


def _outer(ufunc: Any, a: Any, b: Any) -> Any:
    a, b = settle(a), settle(b)
    return ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b)


def _at(ufunc: Any, target: Any, index: Any, values: Any) -> None:
    """np.add.at and np.subtract.at, as a product with a sparse matrix of ones."""
    if not isinstance(target, Traced) or ufunc not in (np.add, np.subtract):
        raise TypeError(f"{ufunc.__name__}.at on an array made outside fun")
    places = np.arange(target.size).reshape(target.shape)[index]
    totals = _bincount(places.ravel(), np.broadcast_to(settle(values), places.shape).ravel(), target.size)
    target[...] = ufunc(target, totals.reshape(target.shape))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    from scipy import sparse

    x = np.asarray(x)
    shape = max(minlength, int(x.max()) + 1), x.size
    return sparse.csr_array((np.ones(x.size), (x, np.arange(x.size))), shape=shape) @ weights


def _along(ufunc: Any, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    return reduce(ufunc, a, axis, dtype, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    total = reduce(np.add, a, axis, dtype, keepdims=keepdims)
    return total / (a.size // total.size)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    total = reduce(np.add, (a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = settle(a), settle(weights)
    if np.shape(weights) != np.shape(a):
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(np.multiply(a, weights), axis) / np.sum(weights, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = np.moveaxis(settle(a), axis, 0)

    def edge(value: Any) -> list[Any]:
        if value is None:
            return []
        value = settle(value)
        return [np.moveaxis(value, axis, 0) if np.ndim(value) else np.broadcast_to(value, (1, *a.shape[1:]))]

    result = np.concatenate([*edge(prepend), a, *edge(append)])
    for _ in range(n):
        result = result[1:] - result[:-1]
    return np.moveaxis(result, 0, axis)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(settle(y), axis, -1)
    if x is not None:
        dx = np.diff(np.moveaxis(x, axis, -1) if np.ndim(x) > 1 else x)
    return 0.5 * np.sum((y[..., 1:] + y[..., :-1]) * dx, axis=-1)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = settle(x)
    of_matrix = isinstance(axis, tuple) or (axis is None and np.ndim(x) == 2)
    if ord is None or ord == "fro" or (ord == 2 and not of_matrix):
        return np.sqrt(np.sum(np.square(x), axis, keepdims=keepdims))
    if of_matrix:
        raise TypeError(f"the matrix norm of order {ord}")
    if math.isinf(ord):
        return reduce(np.maximum if ord > 0 else np.minimum, np.abs(x), axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis, keepdims=keepdims) ** (1.0 / ord)


FUNCTIONS.update(
    {
        "reduce": reduce,
        "accumulate": accumulate,
        "outer": _outer,
        "at": _at,
        np.sum: partial(_along, np.add),
        np.prod: partial(_along, np.multiply),
        np.max: partial(_along, np.maximum),
        np.amax: partial(_along, np.maximum),
        np.min: partial(_along, np.minimum),
        np.amin: partial(_along, np.minimum),
        np.all: partial(_along, np.logical_and),
        np.any: partial(_along, np.logical_or),
        np.cumsum: lambda a, axis=None, dtype=None: accumulate(np.add, a, axis, dtype),
        np.cumprod: lambda a, axis=None, dtype=None: accumulate(np.multiply, a, axis, dtype),
        np.nansum: lambda a, axis=None: np.sum(where(np.isnan(a), 0.0, a), axis),
        np.mean: _mean,
        np.var: _var,
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        np.average: _average,
        np.bincount: _bincount,
        np.diff: _diff,
        np.trapezoid: _trapezoid,
        np.linalg.norm: norm,
        np.linalg.vector_norm: lambda x, *, axis=None, keepdims=False, ord=2: norm(
            np.ravel(x) if axis is None else x, ord, axis, keepdims
        ),
    }
)
