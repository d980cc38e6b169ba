"""NumPy's functions that make arrays, choose between values, or are short formulas."""

from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.graph import elementwise, special
from almton_core.oracles.graph.linear import broadcast
from almton_core.oracles.graph.program_operations import search, take
from almton_core.oracles.tracing.dispatch import as_array, record, written_to
from almton_core.oracles.tracing.tape import on_steps, repeats
from almton_core.oracles.tracing.traced import (
    FUNCTIONS,
    Traced,
    is_live,
    lift,
    numbers_of,
    rounded,
    settle,
    tape_in,
)


def filled_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    """np.full_like. The result can be assigned to, unless it is not of floats."""
    shape = np.shape(a) if shape is None else shape
    dtype = dtype or getattr(a, "dtype", None) or np.asarray(a).dtype
    if np.dtype(dtype).kind not in "fO" or (tape := tape_in([a, fill_value])) is None:
        return np.full(shape, fill_value, dtype)
    fill = lift(tape, fill_value)
    value = np.full(shape, fill.value, float if np.dtype(dtype).kind == "O" else dtype)
    return (
        Traced(tape, value, broadcast(rounded(tape, fill.node, dtype), value.shape)) if value.size else value
    )


def where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return condition.decided(np.nonzero)
    a, b = branches
    if is_live(condition) and condition.dtype != bool:
        condition = condition != 0.0
    return record(elementwise.where, np.where, condition, a, b)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _putmask(a: Any, mask: Any, values: Any) -> None:
    if np.size(values) != 1 and np.shape(values) != a.shape:
        raise TypeError("values of another shape")
    if np.any(mask):
        written_to(a, mask, values)[...] = where(np.reshape(mask, a.shape), values, a)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if not copy:
        raise TypeError("copy=False")
    largest = np.finfo(float).max
    ends = where(x > 0.0, largest if posinf is None else posinf, -largest if neginf is None else neginf)
    return where(np.isfinite(x), x, where(np.isnan(x), nan, ends))


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return (np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


def _decide(function: Any, tied: Any, a: Any, *args: Any, **options: Any) -> Any:
    if "out" in options or tape_in([args, *options.values()]):
        raise TypeError("only its first argument may depend on x")
    return a.decided(lambda value: function(value, *args, **options), tied)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a, v = np.ravel(as_array(a)), as_array(v)
    both = np.concatenate([a, np.ravel(v)])
    size, shape = a.size, v.shape

    def places(values: Any) -> Any:
        return np.searchsorted(values[:size], values[size:].reshape(shape), side)  # type: ignore[call-overload]

    return both.decided(places, repeats) if isinstance(both, Traced) else places(both)


def _sort(a: Any, axis: int = -1, kind: Any = None) -> Any:
    if not is_live(a):
        return np.sort(a.value, axis)
    return np.take_along_axis(a, np.argsort(a, axis, kind="stable"), axis)


def polyval(p: Any, x: Any) -> Any:
    x = settle(x)
    result: Any = np.zeros(np.shape(x))
    for position, coefficient in enumerate(p):
        result = np.add(np.multiply(result, x) if position else result, coefficient)
    return result


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp, left, right = as_array(x), as_array(xp), as_array(fp), settle(left), settle(right)
    if (tape := tape_in([x, xp, fp])) is not None and tape.is_for_program:
        return _interp_by_search(x, xp, fp, left, right)
    if tape_in([xp, fp, left, right]) is None:
        knots, values = np.array(xp, float), np.array(fp, float)
        build = partial(special.interpolated, knots=knots, values=values, left=left, right=right)
        return record(build, lambda at: np.interp(at, knots, values, left, right), x)
    after = np.clip(_searchsorted(xp, x), 1, len(xp) - 1)
    share = (x - xp[after - 1]) / (xp[after] - xp[after - 1])
    inside = fp[after - 1] * (1.0 - share) + fp[after] * share
    return where(
        x < xp[0],
        fp[0] if left is None else left,
        where(x > xp[-1], fp[-1] if right is None else right, inside),
    )


def _interp_by_search(x: Any, xp: Any, fp: Any, left: Any, right: Any) -> Any:
    """With no guard, so that one program serves wherever x and the knots move."""
    if len(xp) < 2 or np.shape(xp) != np.shape(fp):
        raise TypeError("xp and fp must have one length, of two or more")

    def entries(table: Any, positions: Any) -> Any:
        return record(take, lambda values, at: values.take(at.astype(np.intp), mode="clip"), table, positions)

    # Each x is measured from the last knot that is not above it. From the last of all, the line is level.
    before = record(search, lambda knots, at: np.searchsorted(knots, at, "right") * 1.0, xp, x) - 1.0
    slopes = np.concatenate([np.diff(fp) / np.diff(xp), [0.0]])
    inside = entries(fp, before) + entries(slopes, before) * (x - entries(xp, before))
    inside = where(x > xp[-1], fp[-1] if right is None else right, inside)
    return where(x < xp[0], fp[0] if left is None else left, inside)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return np.multiply.outer(np.linspace(0.0, 1.0, num, endpoint), np.subtract(stop, start)) + start


def _of_form(function: Any, *args: Any, **options: Any) -> Any:
    """A function of shapes and types alone."""
    return function(*numbers_of(args), **options)


_OF_FORM = "shape ndim size result_type iscomplex iscomplexobj isreal isrealobj diag_indices_from"
FUNCTIONS.update({getattr(np, name): partial(_of_form, getattr(np, name)) for name in _OF_FORM.split()})
FUNCTIONS.update({each: partial(_decide, each, repeats) for each in (np.argmax, np.argmin, np.argsort)})
_ON_ZEROS = np.nonzero, np.flatnonzero, np.argwhere, np.count_nonzero
FUNCTIONS.update({each: partial(_decide, each, on_steps) for each in _ON_ZEROS})
FUNCTIONS.update(
    {
        np.astype: lambda x, dtype, copy=True: x.astype(dtype, copy=copy),
        np.real: lambda val: val,
        np.copy: lambda a: a.__copy__(),
        np.full_like: filled_like,
        np.zeros_like: lambda a, dtype=None, **options: filled_like(a, 0.0, dtype, **options),
        np.empty_like: lambda a, dtype=None, **options: filled_like(a, 0.0, dtype, **options),
        np.ones_like: lambda a, dtype=None, **options: filled_like(a, 1.0, dtype, **options),
        np.where: where,
        np.putmask: _putmask,
        np.select: _select,
        np.clip: _clip,
        np.nan_to_num: _nan_to_num,
        np.isclose: _isclose,
        np.allclose: lambda *args, **options: bool(np.all(_isclose(*args, **options))),
        np.searchsorted: _searchsorted,
        np.sort: _sort,
        np.polyval: polyval,
        np.interp: _interp,
        np.linspace: _linspace,
        np.sinc: lambda x: record(special.sinc, np.sinc, x),
    }
)
