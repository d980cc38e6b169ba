"""NumPy's functions that only move entries about."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from almton_core.oracles.graph.linear import Index, assemble, broadcast
from almton_core.oracles.graph.nodes import CONSTANT, Node
from almton_core.oracles.tracing.dispatch import as_array, written_to
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced, derived, lift, plain_index, tape_in

_REARRANGE = """flip fliplr flipud rot90 tile repeat take take_along_axis delete diagonal resize"""
_RESHAPE = "squeeze expand_dims"
_TRANSPOSE = "transpose matrix_transpose swapaxes moveaxis rollaxis"
_SPLIT = "split array_split hsplit vsplit"
_EACH_ARGUMENT = "atleast_1d atleast_2d atleast_3d"
_FILL_WITH_ZEROS = "diag diagflat tril triu"
# A longer array is rolled by two slices, which is faster but hides the form of a sum of elements.
SHORT_ROLL = 2000


def _tape(*values: Any) -> Tape:
    tape = tape_in(values)
    assert tape is not None
    return tape


def _rearrange(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    if "out" in options or (function is np.take and len(args) > 2):
        raise TypeError("out=")
    if not isinstance(a, Traced):
        raise TypeError("only its first argument may depend on x")
    args, options = plain_index(args), {key: plain_index(value) for key, value in options.items()}
    return a.moved(lambda array: function(array, *args, **options))


def _reshape(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    return a.reshape(function(a.value, *args, **options).shape)


def _ravel(a: Traced, order: str = "C") -> Any:
    """Unlike `reshape`, it copies whatever is not contiguous."""
    flat = a.reshape(-1, order=order)
    return flat if np.may_share_memory(a.value.ravel(order), a.value) else np.copy(flat)


def _transpose(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    # An array whose shape is (0, 1, 2, ...) shows the order of the axes.
    return a.transpose(function(np.empty(range(a.ndim)), *args, **options).shape)


def _split(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    count = len(function(a.value, *args, **options))
    return [a.moved(lambda array, k=k: function(array, *args, **options)[k]) for k in range(count)]  # type: ignore[misc]


def _each_argument(function: Any, *arrays: Any) -> Any:
    parts = [_reshape(function, lift(_tape(arrays), each)) for each in arrays]
    return parts[0] if len(parts) == 1 else tuple(parts)


def _join(arrays: Any, axis: int, dtype: Any, stacking: bool) -> Any:
    tape = _tape(arrays)
    parts = [lift(tape, each) for each in arrays]
    value = (np.stack if stacking else np.concatenate)([part.value for part in parts], axis)
    placed: list[tuple[Index, Node]] = []
    axis, start = normalize_axis_index(axis, value.ndim), 0
    before, after = (slice(None),) * axis, (slice(None),) * (value.ndim - axis - 1)
    for part in parts:
        stop = start + (1 if stacking else part.shape[axis])
        if part.size and not (placed and part.node.op is CONSTANT and not part.node.data.any()):
            placed.append(((*before, start if stacking else slice(start, stop), *after), part.node))
        start = stop
    joined = derived(tape, assemble(value.shape, placed), value) if placed else value
    return joined if dtype is None else joined.astype(dtype)


def _concatenate(arrays: Any, axis: Any = 0, *, dtype: Any = None) -> Any:
    return _join(
        [np.ravel(as_array(each)) for each in arrays] if axis is None else arrays, axis or 0, dtype, False
    )


def _hstack(arrays: Any, *, dtype: Any = None) -> Any:
    parts = [np.atleast_1d(as_array(each)) for each in arrays]
    return np.concatenate(parts, int(parts[0].ndim > 1), dtype=dtype)


def _stacker(prepare: Any, axis: int) -> Any:
    return lambda arrays, *, dtype=None: np.concatenate(
        [prepare(as_array(a)) for a in arrays], axis, dtype=dtype
    )


def _block(arrays: Any, depth: int = 0) -> Any:
    if not isinstance(arrays, list):
        return np.atleast_2d(as_array(arrays)) if depth > 1 else np.atleast_1d(as_array(arrays))
    if depth == 2:
        raise TypeError("more than two levels of blocks")
    is_innermost = not isinstance(arrays[0], list)
    return np.concatenate([_block(each, depth + 1) for each in arrays], -1 if is_innermost else -2)


def _roll(a: Traced, shift: Any, axis: Any = None) -> Any:
    axis = 0 if axis is None and a.ndim == 1 else axis
    if a.size <= SHORT_ROLL or axis is None or np.ndim(shift) or np.ndim(axis):
        return _rearrange(np.roll, a, shift, axis)
    before, cut = (slice(None),) * normalize_axis_index(axis, a.ndim), -int(shift) % a.shape[axis]
    return np.concatenate([a[(*before, slice(cut, None))], a[(*before, slice(cut))]], axis)


def _broadcast_to(a: Traced, shape: Any) -> Any:
    target = np.broadcast_to(a.value, shape).shape
    return a.moved(lambda array: np.broadcast_to(array, target), lambda node: broadcast(node, target))


def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast_shapes(*(np.shape(as_array(each)) for each in arrays))
    return tuple(np.broadcast_to(as_array(each), shape) for each in arrays)


def _meshgrid(*axes: Any, **options: Any) -> Any:
    flat = [np.ravel(as_array(each)) for each in axes]
    grids = np.meshgrid(*(np.arange(each.size) for each in flat), **options)
    return tuple(each[grid] for each, grid in zip(flat, grids, strict=True))


def _through_slots(function: Callable[..., Any], *arrays: Any) -> Any:
    """A function that only moves the entries of several arrays."""
    tape = _tape(arrays)
    parts = [lift(tape, each) for each in arrays]
    node = tape.resolve(function(*(tape.number(part.node) for part in parts)))
    return derived(tape, node, function(*(np.asarray(part.value, dtype=float) for part in parts)))


def _fill_with_zeros(function: Any, a: Traced, *args: Any, **options: Any) -> Any:
    if function is np.diag and a.ndim == 2:
        return np.diagonal(a, *args, *options.values())
    if function in (np.tril, np.triu):
        return np.where(function(np.ones(a.shape[-2:], bool), *args, **options), a, 0.0)
    return _through_slots(lambda array, zero: function(array - zero, *args, **options) + zero, a, 0.0)


def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0.0) -> Any:
    if mode == "constant":
        return _through_slots(
            lambda a, edges: np.pad(a, pad_width, constant_values=edges), array, constant_values
        )
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise TypeError(f"mode={mode!r}")
    return _rearrange(np.pad, array, pad_width, mode)


def _fill_diagonal(a: Traced, val: Any) -> None:
    rows, columns = a.shape
    written_to(a, val)[np.diag_indices(min(rows, columns))] = val


def _register(names: str, handler: Callable[..., Any]) -> None:
    FUNCTIONS.update({getattr(np, name): partial(handler, getattr(np, name)) for name in names.split()})


_register(_REARRANGE, _rearrange)
_register(_RESHAPE, _reshape)
_register(_TRANSPOSE, _transpose)
_register(_SPLIT, _split)
_register(_EACH_ARGUMENT, _each_argument)
_register(_FILL_WITH_ZEROS, _fill_with_zeros)
FUNCTIONS.update(
    {
        np.reshape: lambda a, shape, order="C": a.reshape(shape, order=order),
        np.ravel: _ravel,
        np.concatenate: _concatenate,
        np.stack: lambda arrays, axis=0, *, dtype=None: _join(arrays, axis, dtype, True),
        np.hstack: _hstack,
        np.vstack: _stacker(np.atleast_2d, 0),
        np.dstack: _stacker(np.atleast_3d, 2),
        np.column_stack: _stacker(lambda a: a.reshape(-1, 1) if a.ndim < 2 else a, 1),
        np.block: _block,
        np.roll: _roll,
        np.broadcast_to: _broadcast_to,
        np.broadcast_arrays: _broadcast_arrays,
        np.meshgrid: _meshgrid,
        np.compress: lambda condition, a, axis=None: np.take(
            a if isinstance(a, Traced) else np.asarray(a), np.flatnonzero(condition), axis
        ),
        np.pad: _pad,
        np.insert: lambda arr, obj, values, axis=None: _through_slots(
            lambda a, v: np.insert(a, obj, v, axis), arr, values
        ),
        np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
        np.fill_diagonal: _fill_diagonal,
    }
)
