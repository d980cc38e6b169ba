"""Sums, products and other operations along axes."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import sparse

from almton_core.oracles.graph.linear import running_sum, total
from almton_core.oracles.graph.special import extreme
from almton_core.oracles.tracing.dispatch import as_array, record, written_to
from almton_core.oracles.tracing.functions import where
from almton_core.oracles.tracing.traced import FUNCTIONS, is_live, settle

# These may be regrouped, so that a few operations on long vectors replace many on short ones.
ASSOCIATIVE = frozenset({np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logaddexp, np.hypot})


def reduce(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False) -> Any:
    """ufunc.reduce."""
    if not is_live(a := settle(a)):
        return ufunc.reduce(a, axis, dtype, keepdims=keepdims)
    a = a if dtype is None else a.astype(dtype, copy=False)
    everything = tuple(range(a.ndim))
    axes = everything if axis is None or not a.shape else normalize_axis_tuple(axis, a.ndim)
    compute = partial(ufunc.reduce, axis=axes, keepdims=keepdims)
    if ufunc in (np.logical_or, np.logical_and):
        count = np.sum(a != 0.0 if ufunc is np.logical_or else a == 0.0, axes, keepdims=keepdims)
        # Halfway between whole numbers there is no tie.
        return count > 0.5 if ufunc is np.logical_or else count < 0.5
    if ufunc is np.add:
        return record(lambda node: total(node, axes), compute, a)
    if ufunc in (np.maximum, np.minimum):
        return record(lambda node: extreme(node, axes, ufunc), compute, a)
    kept = tuple(i for i in everything if i not in axes)
    shape = tuple(a.shape[i] if i in kept else 1 for i in everything if keepdims or i in kept)
    rows = a.transpose(kept + axes).reshape(math.prod(shape), -1)
    while (width := rows.shape[1]) > 1:
        half = width // 2 if ufunc in ASSOCIATIVE else 1
        rows = np.concatenate([ufunc(rows[:, :half], rows[:, half : 2 * half]), rows[:, 2 * half :]], axis=1)
    return np.copy(rows.reshape(shape))[()]


def accumulate(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None) -> Any:
    """ufunc.accumulate."""
    if not is_live(a := settle(a)):
        return ufunc.accumulate(np.ravel(a) if axis is None else a, axis or 0, dtype)
    a = a if dtype is None else a.astype(dtype, copy=False)
    result: Any = np.ravel(a) if axis is None else np.moveaxis(a, axis, -1)
    if ufunc is np.add:
        result = record(running_sum, lambda values: values.cumsum(-1), result)
    elif ufunc in ASSOCIATIVE:
        for stride in (2**power for power in range((result.shape[-1] - 1).bit_length())):
            later = ufunc(result[..., :-stride], result[..., stride:])
            result = np.concatenate([result[..., :stride], later], axis=-1)
    else:
        result = np.stack(list(itertools.accumulate(np.moveaxis(result, -1, 0), ufunc)), axis=-1)
    return np.copy(np.moveaxis(result, -1, axis or 0))


def _outer(ufunc: Any, a: Any, b: Any) -> Any:
    a, b = settle(a), settle(b)
    return ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b)


def _at(ufunc: Any, target: Any, index: Any, values: Any) -> None:
    """np.add.at and np.subtract.at, as a product with a sparse matrix of ones."""
    if ufunc not in (np.add, np.subtract):
        raise TypeError(ufunc.__name__)
    places = np.arange(written_to(target, values).size).reshape(target.shape)[index]
    totals = _bincount(places.ravel(), np.broadcast_to(settle(values), places.shape).ravel(), target.size)
    target[...] = ufunc(target, totals.reshape(target.shape))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = np.asarray(x)
    shape = max(minlength, int(x.max()) + 1), x.size
    return sparse.csr_array((np.ones(x.size), (x, np.arange(x.size))), shape=shape) @ weights


def _along(ufunc: Any, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    return reduce(ufunc, a, axis, dtype, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    summed = reduce(np.add, a, axis, dtype, keepdims=keepdims)
    return summed / (a.size // summed.size)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    summed = reduce(np.add, (a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return summed / (a.size // summed.size - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = settle(a), settle(weights)
    if np.shape(weights) != np.shape(a):
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(np.multiply(a, weights), axis) / np.sum(weights, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = as_array(a)
    before = (slice(None),) * (axis % a.ndim)

    def edge(value: Any) -> list[Any]:
        if value is None:
            return []
        value = settle(value)
        return [value if np.ndim(value) else np.broadcast_to(value, a[(*before, slice(1))].shape)]

    if prepend is not None or append is not None:
        a = np.concatenate([*edge(prepend), a, *edge(append)], axis)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(-1))]
    return a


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
    if ord == 0:
        raise TypeError("the norm of order 0")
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
        np.nanmean: lambda a, axis=None: np.nansum(a, axis) / np.sum(~np.isnan(a), axis),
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
