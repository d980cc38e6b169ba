"""The stand-in for an array that depends on x.

It holds an integer array of tape slots. Whatever only moves entries about (indexing, assignment, views,
stacking) is done by NumPy on those integers, and so behaves exactly as it does on numbers.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.oracles.tracing.primitives import replay
from almton_core.oracles.tracing.tape import Node, Pick, Tape

# How to trace each ufunc (by name) and each other NumPy function. Filled by the modules that define them.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_SAME_AS_FUNCTION = frozenset({
    "sum", "mean", "prod", "var", "std", "max", "min", "cumsum", "cumprod", "dot", "trace", "clip", "all",
    "any", "ravel", "squeeze", "swapaxes", "diagonal", "repeat", "take", "copy", "conj", "conjugate",
})  # fmt: skip


class Traced:
    """An array that records what is done to it.

    Once the trace is over it acts as the numbers that it stood for, in case the function kept it.
    """

    __slots__ = ("_node", "_slots", "logical", "shape", "tape")
    __hash__ = None  # type: ignore[assignment]
    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, tape: Tape, source: Node | Indices, shape: tuple[int, ...], logical: bool = False):
        self.tape, self.shape, self.logical = tape, shape, logical
        # A fresh result is a whole node. Its slots are listed only if something asks for them.
        self._node: Node | None = source if isinstance(source, Node) else None
        self._slots: Any = source

    @property
    def slots(self) -> Indices:
        if (node := self._node) is not None:
            self._node, self._slots = None, np.arange(node.start, node.start + node.size).reshape(self.shape)
        slots: Indices = self._slots
        return slots

    def moved(self, slots: Any) -> "Traced":
        """The same entries in another arrangement."""
        slots = np.asarray(slots)
        return Traced(self.tape, slots, slots.shape, self.logical)

    def content(self) -> Pick | Array:
        """The entries in C order: a pick from the tape, or numbers if they do not depend on x."""
        node = self._node
        found = self.tape.resolve(self._slots.ravel()) if node is None else Pick(node)
        return replay(self.tape, found) if self.tape.closed and isinstance(found, Pick) else found

    def numbers(self, reason: str) -> Any:
        """The numbers, for an operation that needs them. If they depend on x, the trace ends."""
        found = self.content()
        if isinstance(found, Pick):
            self.tape.refuse(reason)
        return found.reshape(self.shape).astype(self.dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        out = options.pop("out", None)
        if self.tape.closed:
            result = _on_numbers(getattr(ufunc, method), name, inputs, options)
        elif method == "__call__":
            if options:
                note_dtype(self.tape, options.pop("dtype", None))
            known = name in UFUNCS and not options
            result = apply(ufunc, *inputs) if known else _on_numbers(ufunc, name, inputs, options)
        elif method in ("reduce", "accumulate", "outer", "at"):
            result = FUNCTIONS[method](ufunc, *inputs, **options)
        else:
            result = _on_numbers(getattr(ufunc, method), f"{name}.{method}", inputs, options)
        # An ordinary array cannot hold the result, but `total += x` only needs it returned.
        if out is not None and (isinstance(out[0], Traced) or not isinstance(result, Traced)):
            out[0][...] = result
            return out[0]
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in FUNCTIONS and not self.tape.closed:
            return FUNCTIONS[function](*args, **options)
        return _on_numbers(function, f"{function.__module__}.{function.__name__}", args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if not isinstance(found := self.content(), Pick):
            return found.reshape(self.shape).astype(dtype or self.dtype)
        # A sparse matrix leaves a product to the other operand only if that looks like one opaque object.
        opaque = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        if not opaque and not (self.tape.allow_objects and dtype in (None, object)):
            self.tape.refuse("fun passes x to code that converts it to an array of numbers")
        objects = np.empty(() if opaque else self.shape, dtype=object)
        for index in np.ndindex(objects.shape):
            objects[index] = Scalar(self[index])
        return objects

    def __getattr__(self, name: str) -> Any:
        if name in _SAME_AS_FUNCTION:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        return getattr(self.numbers(f"fun uses the array's .{name}"), name)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: np.dtype(bool if self.logical else np.float64))
    T = property(lambda self: self.moved(self.slots.T))
    mT = property(lambda self: self.moved(self.slots.mT))
    flat = property(lambda self: self.moved(self.slots.ravel()))
    real = property(lambda self: self)

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self.moved, self.slots)

    def __getitem__(self, index: Any) -> "Traced":
        return self.moved(self.slots[_plain_index(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Traced) and index.logical and index.shape == self.shape and np.ndim(value) == 0:
            index, value = ..., np.where(index, value, self)
        self.slots[_plain_index(index)] = lift(self.tape, value).slots

    def reshape(self, *shape: Any, **options: Any) -> "Traced":
        return self.moved(self.slots.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Traced":
        return self.moved(self.slots.transpose(*axes))

    def flatten(self, order: Any = "C") -> "Traced":
        return self.moved(self.slots.flatten(order))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> "Traced":
        return self.moved(self.slots.item(*index))

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        if np.dtype(dtype).kind != "f":
            return self.numbers(f"fun converts x to {np.dtype(dtype)}").astype(dtype)
        note_dtype(self.tape, dtype)
        return Traced(self.tape, self.slots.copy() if copy else self.slots, self.shape)

    def __copy__(self, memo: Any = None) -> "Traced":
        return self.moved(self.slots.copy())

    __deepcopy__ = __copy__

    def __reduce__(self) -> Any:
        return np.array, (self.numbers("fun sends x to another process"),)

    def __bool__(self) -> bool:
        return bool(self.numbers("fun branches on the value of x (if, while, or Python's max or min)"))

    def __float__(self) -> float:
        return float(
            self.numbers("fun converts x to a Python float, as math.* does; NumPy's functions trace")
        )

    def __int__(self) -> int:
        return int(self.numbers("fun converts x to an integer"))

    def __format__(self, specification: str) -> str:
        return format(self.numbers("")[()], specification) if self.tape.closed else repr(self)

    def __repr__(self) -> str:
        return repr(self.numbers("")[()]) if self.tape.closed else f"<traced array of shape {self.shape}>"


class Scalar:
    """One entry of an array of objects. NumPy would unpack a `Traced`, and calls `.exp()` for np.exp."""

    __slots__ = ("traced",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, traced: Traced) -> None:
        self.traced = traced

    def __getattr__(self, name: str) -> Any:
        if name not in UFUNCS:
            raise AttributeError(name)
        return lambda *others: Scalar(apply(getattr(np, name), self.traced, *others))

    def __bool__(self) -> bool:
        return bool(self.traced)

    def __float__(self) -> float:
        return float(self.traced)


def _plain_index(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_plain_index, index))
    if isinstance(index, Traced):
        return index.numbers("fun indexes with a condition on x; np.where traces")
    return index


def note_dtype(tape: Tape, dtype: Any) -> None:
    """Record that the function rounds to this type."""
    if dtype is not None and np.dtype(dtype).kind != "O":
        if np.dtype(dtype).kind != "f":
            tape.refuse(f"fun converts x to {np.dtype(dtype)}")
        tape.precision = max(tape.precision, float(np.finfo(dtype).eps))


def tape_in(value: Any) -> Tape | None:
    """The open tape of the first traced entry in nested lists or an array of objects."""
    if isinstance(value, Scalar):
        value = value.traced
    if isinstance(value, Traced):
        return None if value.tape.closed else value.tape
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.ravel().tolist()
    return next(filter(None, map(tape_in, value)), None) if isinstance(value, list | tuple) else None


def _on_numbers(function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, Traced):
            return value.numbers(f"fun calls {name}, which cannot be traced")
        return type(value)(map(plain, value)) if type(value) in (list, tuple) else value

    return function(*plain(args), **{key: plain(value) for key, value in options.items()})


def constant(tape: Tape, value: Any) -> Array:
    """A copy of the user's numbers, which may change later."""
    if isinstance(value, np.ma.MaskedArray) or np.iscomplexobj(value):
        tape.refuse("fun uses complex numbers or masked arrays")
    return np.array(value, dtype=np.float64, order="C")


def lift(tape: Tape, value: Any) -> Traced:
    """Numbers, nested lists or an array of objects as one traced array."""
    if isinstance(value, Scalar):
        value = value.traced
    if isinstance(value, Traced) and value.tape is tape:
        return value
    if tape_in(value) is not tape:
        data = constant(tape, value)
        start = tape.add("constant", (), data.size, data.ravel()).start if data.size else 0
        return Traced(tape, np.arange(start, start + data.size).reshape(data.shape), data.shape)
    parts = [lift(tape, item) for item in (value.ravel() if isinstance(value, np.ndarray) else value)]
    slots = np.array([part.slots for part in parts])
    slots = slots.reshape(value.shape) if isinstance(value, np.ndarray) else slots
    return Traced(tape, slots, slots.shape, all(part.logical for part in parts))


def settle(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise something that NumPy can compute with."""
    if not isinstance(value, Traced):
        if isinstance(value, float | int) or (tape := tape_in(value)) is None:
            return value
        value = lift(tape, value)
    if value._node is not None and not value.tape.closed:
        return value
    if not isinstance(found := value.content(), Pick):
        return found.reshape(value.shape).astype(value.dtype)
    return _Settled(value, found)


class _Settled(Traced):
    """A traced array for the length of one operation, with its entries looked up once."""

    __slots__ = ("_content",)

    def __init__(self, traced: Traced, content: Pick) -> None:
        super().__init__(traced.tape, traced.slots, traced.shape, traced.logical)
        self._content = content

    def content(self) -> Pick:
        return self._content


def apply(ufunc: Any, *inputs: Any) -> Any:
    """A ufunc on inputs of any kind."""
    settled = [settle(value) for value in inputs]
    for value in settled:
        if isinstance(value, Traced):
            return UFUNCS[ufunc.__name__](*settled)
    return ufunc(*settled)


def as_array(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise a NumPy or sparse one."""
    value = settle(value)
    return value if isinstance(value, Traced) or sparse.issparse(value) else np.asarray(value)
