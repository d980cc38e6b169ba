"""Compiling a loop over lanes, so that the rules which it calls get their arrays for next to nothing.

The rules are those of single runs, which allocate a new array for each result. For a few variables that takes
several times as long as their arithmetic. So a lane gets copies of the same code whose `np.empty` and
`np.zeros` cut pieces from one buffer, and count no references. `next_lane` gives the pieces back.
"""

import threading
from collections.abc import Callable
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from almton_core.linalg.compiled.compiling import Function, compiled, inner

# The bytes for one lane. Only those that are used take memory, and a lane that needs more raises MemoryError.
SIZE = 1 << 26
ALIGNMENT = 32
_SYMBOL = "almton_arena"
_WORD = ir.IntType(64)
_BUFFER = np.empty(SIZE + ALIGNMENT, np.uint8)
_FIRST = -(-_BUFFER.ctypes.data // ALIGNMENT) * ALIGNMENT
# The addresses of the next free byte, of the first, and of the end.
_MARKS = np.array([_FIRST, _FIRST, _FIRST + SIZE], np.uint64)
_LOCK = threading.Lock()
binding.add_symbol(_SYMBOL, _MARKS.ctypes.data)


def _mark(builder: Any, index: int) -> Any:
    marks = builder.module.globals.get(_SYMBOL) or cgutils.add_global_variable(
        builder.module, ir.ArrayType(_WORD, 3), _SYMBOL
    )
    return builder.gep(marks, [_WORD(0), _WORD(index)])


def _allocator(*, zeroed: bool) -> Any:
    def allocate(_: Any, shape: Any, dtype: Any = None) -> Any:
        item = types.float64 if dtype is None else dtype.instance_type
        array_type = types.Array(item, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            is_tuple = isinstance(shape, types.BaseTuple)
            lengths = cgutils.unpack_tuple(builder, arguments[0]) if is_tuple else [arguments[0]]
            stored = context.get_data_type(item)
            strides = [_WORD(context.get_abi_sizeof(stored))]
            for length in reversed(lengths):
                strides.insert(0, builder.mul(strides[0], length))
            first = builder.load(_mark(builder, 0))
            end = builder.add(
                first, builder.and_(builder.add(strides[0], _WORD(ALIGNMENT - 1)), _WORD(-ALIGNMENT))
            )
            with cgutils.if_unlikely(
                builder, builder.icmp_unsigned(">", end, builder.load(_mark(builder, 2)))
            ):
                context.call_conv.return_user_exc(builder, MemoryError, ("A lane has used up its memory.",))
            builder.store(end, _mark(builder, 0))
            data, array = (
                builder.inttoptr(first, stored.as_pointer()),
                context.make_array(array_type)(context, builder),
            )
            if zeroed:
                cgutils.memset(builder, data, strides[0], 0)
            context.populate_array(
                array, data=data, shape=lengths, strides=strides[1:], itemsize=strides[-1], meminfo=None
            )
            return array._getvalue()

        return array_type(shape, types.none if dtype is None else dtype), generate

    return intrinsic(allocate)


_ON_ARENA = ModuleType("numpy_on_arena")
vars(_ON_ARENA).update(
    empty=_allocator(zeroed=False), zeros=_allocator(zeroed=True), bool_=np.bool_, intp=np.intp
)


def _next_lane(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.store(builder.load(_mark(builder, 1)), _mark(builder, 0))
        return context.get_dummy_value()

    return types.none(), generate


def _borrowed(_: Any, values: Any) -> Any:
    """The arguments of a call, without their counts of references. The caller keeps them alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, arguments[0])
        for place, kind in enumerate(values):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, parts[place])
                array.meminfo = cgutils.get_null_value(array.meminfo.type)
                parts[place] = array._getvalue()
        return context.make_tuple(builder, values, parts)

    return values(values), generate


next_lane: Callable[[], None] = intrinsic(_next_lane)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _copied(function: Any, suffix: str, **changes: Any) -> Any:
    """The function, calling the arena's copies of the compiled routines that it names."""
    names = function.__globals__
    callees = {
        name: _on_arena(names[name].py_func)
        for name in _names(function.__code__)
        if hasattr(names.get(name), "py_func")
    }
    copy = FunctionType(
        function.__code__, names | callees | changes, function.__name__, function.__defaults__
    )
    copy.__qualname__ = function.__qualname__ + suffix
    return copy


@cache
def _on_arena(function: Any) -> Any:
    # A call passes seven words for each array, which for a few variables takes as long as the arithmetic.
    return inner(_copied(function, "_on_arena", np=_ON_ARENA), is_inlined=True)


def _entry(*arguments: Any) -> Any:
    return loop(*borrowed(arguments))  # type: ignore[name-defined]  # noqa: F821


def for_lanes(function: Function) -> Function:
    """An entry point that calls `next_lane` before each lane, and keeps no rule's array beyond it.

    The arrays that it makes itself are ordinary ones, and only those may be returned.
    """
    names = {
        "__name__": function.__module__,
        "loop": inner(_copied(function, "_loop")),
        "borrowed": intrinsic(_borrowed),
    }
    entry = FunctionType(_entry.__code__, names, function.__name__)
    entry.__qualname__ = f"{function.__module__}.{function.__qualname__}"
    call = compiled(entry)

    def alone(*arguments: Any) -> Any:
        with _LOCK:
            _MARKS[0] = _FIRST
            return call(*arguments)

    return cast(Function, alone)
