"""NumPy's other functions: those that move entries about, make arrays, or are short formulas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.tracing.special import sinc
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced, lift, note_dtype, settle, tape_in
from almton_core.oracles.tracing.ufuncs import where

_REARRANGE = """reshape ravel transpose matrix_transpose swapaxes moveaxis rollaxis squeeze expand_dims flip
    fliplr flipud rot90 roll tile repeat take take_along_axis delete diagonal broadcast_to copy resize real
    split array_split hsplit vsplit compress"""
_COMBINE = "concatenate stack hstack vstack dstack column_stack"
_EACH_ARGUMENT = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"
_FILL_WITH_ZEROS = "diag diagflat tril triu"


def _tape(*values: Any) -> Tape:
    tape = tape_in(values)
    assert tape is not None
    return tape


def _wrap(like: Traced, slots: Any) -> Any:
    return type(slots)(map(like.moved, slots)) if isinstance(slots, list | tuple) else like.moved(slots)


def _rearrange(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    return _wrap(a, function(a.slots, *args, **options))


def _combine(function: Any, arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
    tape = _tape(arrays)
    note_dtype(tape, dtype)
    parts = [lift(tape, each) for each in arrays]
    slots = function([part.slots for part in parts], *args, **options)
    return Traced(tape, slots, slots.shape, all(part.logical for part in parts))


def _each_argument(function: Any, *arrays: Any, **options: Any) -> Any:
    parts = [lift(_tape(arrays), each) for each in arrays]
    return _wrap(parts[0], function(*(part.slots for part in parts), **options))


def _fill_with_zeros(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    zero = lift(a.tape, 0.0).slots
    return a.moved(function(a.slots - zero, *args, **options) + zero)


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Any:
    array = lift(_tape(array, constant_values), array)
    if mode == "constant":
        edges = lift(array.tape, constant_values).slots
        return array.moved(np.pad(array.slots, pad_width, constant_values=edges))
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise TypeError(f"np.pad with mode={mode!r}")
    return array.moved(np.pad(array.slots, pad_width, mode))  # type: ignore[call-overload]


def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Any:
    arr = lift(_tape(arr, values), arr)
    return arr.moved(np.insert(arr.slots, obj, lift(arr.tape, values).slots, axis))


def _append(arr: Any, values: Any, axis: Any = None) -> Any:
    return _combine(np.concatenate, [arr, values], axis)


def _fill_diagonal(a: Traced, val: Any) -> None:
    np.fill_diagonal(a.slots, lift(a.tape, val).slots)


def filled_like(tape: Tape | None, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    """np.full_like. The result can be assigned to, unless it is not of floats."""
    shape = np.shape(a) if shape is None else shape
    dtype = dtype or getattr(a, "dtype", None) or np.asarray(a).dtype
    if np.dtype(dtype).kind not in "fO":
        return np.full(shape, fill_value, dtype)
    tape = tape or a.tape
    note_dtype(tape, dtype)
    return np.copy(np.broadcast_to(lift(tape, fill_value), shape))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def polyval(p: Any, x: Any) -> Any:
    x = settle(x)
    result: Any = np.zeros(np.shape(x))
    for position, coefficient in enumerate(p):
        result = np.add(np.multiply(result, x) if position else result, coefficient)
    return result


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    x, xp, fp = (np.asarray(each) if tape_in(each) is None else settle(each) for each in (x, xp, fp))
    if isinstance(x, Traced) or isinstance(xp, Traced):
        raise TypeError("np.interp at points that depend on x")
    right = np.clip(np.searchsorted(xp, x), 1, len(xp) - 1)
    share = np.clip((x - xp[right - 1]) / (xp[right] - xp[right - 1]), 0.0, 1.0)
    return fp[right - 1] * (1.0 - share) + fp[right] * share


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return np.multiply.outer(np.linspace(0.0, 1.0, num, endpoint), np.subtract(stop, start)) + start


def _register(names: str, handler: Callable[..., Any]) -> None:
    FUNCTIONS.update({getattr(np, name): partial(handler, getattr(np, name)) for name in names.split()})


_register(_REARRANGE, _rearrange)
_register(_COMBINE, _combine)
_register(_EACH_ARGUMENT, _each_argument)
_register(_FILL_WITH_ZEROS, _fill_with_zeros)
FUNCTIONS.update(
    {
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
        np.iscomplexobj: lambda x: False,
        np.isrealobj: lambda x: True,
        np.result_type: lambda *each: np.result_type(
            *(a.dtype if isinstance(a, Traced) else a for a in each)
        ),
        np.astype: lambda x, dtype, copy=True: x.astype(dtype, copy=copy),
        np.pad: _pad,
        np.insert: _insert,
        np.append: _append,
        np.fill_diagonal: _fill_diagonal,
        np.full_like: partial(filled_like, None),
        np.zeros_like: lambda a, dtype=None, **options: filled_like(None, a, 0.0, dtype, **options),
        np.empty_like: lambda a, dtype=None, **options: filled_like(None, a, 0.0, dtype, **options),
        np.ones_like: lambda a, dtype=None, **options: filled_like(None, a, 1.0, dtype, **options),
        np.where: where,
        np.select: _select,
        np.clip: _clip,
        np.polyval: polyval,
        np.interp: _interp,
        np.linspace: _linspace,
        np.sinc: sinc,
    }
)
