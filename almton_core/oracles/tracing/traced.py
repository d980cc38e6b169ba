"""The stand-in for an array that depends on x: its real numbers, and the node that computes them."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import ref

import numpy as np

from almton_core.linalg.vectors import EPS
from almton_core.oracles.base import summary
from almton_core.oracles.graph.elementwise import multiply
from almton_core.oracles.graph.linear import broadcast, gather, reshape, transpose, view
from almton_core.oracles.graph.nodes import Node, constant
from almton_core.oracles.tracing.callers import is_in_library
from almton_core.oracles.tracing.tape import Tape, UntraceableError, on_steps, rearranged

# How to trace each ufunc (by name) and each other NumPy function. Filled by the modules that define them.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
# Larger data are not copied, and the check of the trace notices if they change. For a vector, memory matters
# more. For a matrix, the copy would take several times as long as a product with it.
LARGEST_VECTOR_COPY, LARGEST_MATRIX_COPY = 1_000_000, 50_000

# A rearrangement, as a function of arrays and as a function of nodes.
Move: TypeAlias = tuple[Callable[[Any], Any], Callable[[Node], Node]]


class Traced:
    """An array that records what is done to it. Outside its own trace it acts as its numbers.

    A view keeps its `_parent` and the move that makes it. An array that is assigned to in part keeps
    `_slots`, and builds a node from them when it is next read. `_writes` tells its views that they are stale.
    """

    __slots__ = ("__weakref__", "_move", "_node", "_parent", "_root", "_slots", "_writes", "tape", "value")
    __array_priority__ = __pandas_priority__ = 10_000

    _move: Move
    _parent: "Traced"

    if TYPE_CHECKING:
        # These and the operators are attached by `dispatch` and `operators`.
        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, tape: Tape, value: Any, node: Node | None) -> None:
        self.tape, self.value, self._node, self._writes = tape, value, node, 0
        self._root: Traced | None = None
        self._slots: Any = None
        tape.stand_ins.append(ref(self))

    @property
    def node(self) -> Node:
        root = self._root
        if self._node is None or (root is not None and root._writes != self._writes):
            is_whole = root is not None and root._slots is None
            self._node = (
                self._move[1](self._parent.node) if is_whole else self.tape.resolve(self._slot_view())
            )
            self._writes = self._writes if root is None else root._writes
        return self._node

    def _slot_view(self) -> Any:
        if self._root is not None:
            return self._move[0](self._parent._slot_view())
        if self._slots is None:
            self._slots = np.empty_like(self.value, np.intp)
            self._slots[...] = self.tape.number(self.node)
        return self._slots

    def moved(self, on_array: Callable[[Any], Any], on_node: Callable[[Node], Node] | None = None) -> Any:
        """The same entries in another arrangement: a view exactly where NumPy makes one."""
        value, root = on_array(self.value), self if self._root is None else self._root
        if self.tape.closed or not value.size:
            return value
        move = (
            on_array,
            on_node or (lambda node: rearranged(node, on_array(np.arange(node.size).reshape(node.shape)))),
        )
        if type(value) is np.ndarray and value.base is not None and np.may_share_memory(value, self.value):
            result = Traced(self.tape, value, None)
            result._root, result._parent, result._move = root, self, move
            return result
        is_pending = root._slots is not None and root._node is None
        return derived(
            self.tape,
            self.tape.resolve(on_array(self._slot_view())) if is_pending else move[1](self.node),
            value,
        )

    def numbers(self, reason: str) -> Any:
        """The numbers, for an operation that needs them. If they depend on x, the trace is refused."""
        if not self.tape.closed and self.node.depends:
            self.tape.refuse(reason)
        return self.value

    def decided(self, decide: Callable[[Any], Any], tied: Callable[[Any], Any] | None = on_steps) -> Any:
        """The outcome of a function that is constant in pieces. A guard checks that it stays the same.

        `tied` marks the entries that may lie where two pieces meet.
        """
        outcome = decide(self.value)
        if not self.tape.closed and self.node.depends:
            self.tape.guard(self.node, decide, outcome, tied)
        return outcome

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if self.tape.closed or not self.node.depends:
            return np.array(self.value, dtype, copy=copy)
        # A sparse matrix leaves a product to the other operand only if that looks like one opaque object.
        caller = sys._getframe(1)
        module = caller.f_globals.get("__name__", "")
        if module.startswith("scipy.sparse"):
            return np.fromiter([Scalar(self)], object).reshape(())
        # Anything else that pandas converts may be on its way into the user's table.
        is_safe = not module.startswith("pandas") or caller.f_code.co_name == "dot"
        # A mask may be on its way to index an ordinary array, which objects cannot.
        is_safe &= self.dtype.kind == "f" and dtype in (None, object)
        if not (self.tape.rebound and is_safe and self.tape.affords(self.size, caller.f_code.co_names)):
            self.tape.refuse("fun passes x to code that converts it to an array of numbers")
            return np.array(self.value, dtype, copy=copy)
        entries = map(partial(Scalar, self.__copy__().reshape(-1)), range(self.size))
        return np.fromiter(entries, object, self.size).reshape(self.shape)

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    device = property(lambda self: self.value.device)
    T = property(lambda self: self.transpose())
    mT = property(lambda self: self.moved(lambda a: a.mT, transpose))
    flat = property(
        lambda self: (
            self.reshape(-1) if self.value.flags.c_contiguous else self.numbers("fun uses .flat").flat
        )
    )
    real = property(lambda self: self)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.value)))

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self.tape.has_ended:
            return self.value[index]
        index = plain_index(index)
        return self.moved(lambda a: a[index], _indexer(index, self.value))

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.tape.closed:
            self.value[index] = numbers_of(value)
        else:
            traced_call(Traced._assign, np.ndarray.__setitem__, (self, index, value), {})

    def _assign(self, index: Any, value: Any) -> None:
        if (
            isinstance(index, Traced)
            and index.dtype == bool
            and index.shape == self.shape
            and np.ndim(value) == 0
        ):
            index, value = ..., np.where(index, value, self)
        index, value = plain_index(index), lift(self.tape, value)
        node, root = rounded(self.tape, value.node, self.dtype), self if self._root is None else self._root
        if self.dtype.kind != "f" and value.dtype != self.dtype:
            value.numbers(f"fun stores x in an array of {self.dtype}")
        self.value[index] = value.value
        if (
            root is self
            and (index is ... or (type(index) is slice and index == slice(None)))
            and value.ndim <= self.ndim
        ):
            self._node, self._slots = broadcast(node, self.shape), None
        else:
            self._slot_view()[index] = self.tape.number(node)
            root._node = None
        root._writes += 1

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        if order not in ("C", "F"):
            self.numbers(f"fun reshapes with order={order!r}")
            return self.value.reshape(*shape, order=order)
        target = self.value.reshape(*shape).shape
        return self.moved(
            lambda a: a.reshape(target, order=order),
            (lambda node: reshape(node, target)) if order == "C" else None,
        )

    def transpose(self, *axes: Any) -> Any:
        order = np.empty(range(self.ndim)).transpose(*axes).shape
        return self.moved(lambda a: a.transpose(order), lambda node: transpose(node, order))

    def flatten(self, order: Any = "C") -> Any:
        return np.copy(np.ravel(self, order))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        self.value.item(*index)
        return self[index] if len(index) > 1 else self.reshape(-1)[index[0] if index else 0]

    def tolist(self) -> Any:
        if self.tape.closed:
            return self.value.tolist()
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        if self.tape.closed or np.dtype(dtype).kind in "iub":
            return self.decided(lambda value: value.astype(dtype))
        if np.dtype(dtype).kind == "O" or (not copy and dtype == self.dtype):
            return self
        if np.dtype(dtype).kind != "f":
            return on_numbers(np.astype, f"fun converts x to {np.dtype(dtype)}", (self[...], dtype), {})[()]
        return Traced(self.tape, self.value.astype(dtype), rounded(self.tape, self.node, dtype))

    def __copy__(self, memo: Any = None) -> Any:
        return self.value.copy() if self.tape.closed else Traced(self.tape, self.value.copy(), self.node)

    __deepcopy__ = __copy__

    def __reduce__(self) -> Any:
        return self.numbers("fun sends x to another process").__reduce__()

    def __hash__(self) -> int:
        return hash(self.numbers("fun uses x as a key"))

    def __bool__(self) -> bool:
        truth = apply(np.not_equal, self, 0.0) if self.dtype != bool and is_live(self) else self
        return bool(truth.decided(bool) if type(truth) is Traced else truth)

    def __float__(self) -> float:
        # Only in the user's own code can rebinding replace what asks for a float.
        if is_live(self):
            self.tape.refuse("fun passes x to code that converts it to a Python float", final=is_in_library())
        return float(self.value)

    def __int__(self) -> int:
        return int(self.decided(int))

    def __round__(self, digits: int | None = None) -> Any:
        return self.decided(round) if digits is None else round(self.numbers("fun rounds x"), digits)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification)

    def __repr__(self) -> str:
        return repr(self.value)

    def __str__(self) -> str:
        return str(self.value)


class Scalar:
    """One entry of an array of objects. NumPy would unpack a `Traced`, and calls `.exp()` for np.exp."""

    __slots__ = ("_index", "source")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, source: Traced, index: int | None = None) -> None:
        self.source, self._index = source, index

    @property
    def traced(self) -> Any:
        """Taken from its array only now, as most such arrays are only on their way to floats."""
        return self.source if self._index is None else self.source[self._index]

    def __getattr__(self, name: str) -> Any:
        if name not in UFUNCS:
            raise AttributeError(name)
        return lambda *others: Scalar(lift(self.source.tape, apply(getattr(np, name), self.traced, *others)))

    def __bool__(self) -> bool:
        return bool(self.traced)

    def __float__(self) -> float:
        return float(self.traced)


def derived(tape: Tape, node: Node, value: Any) -> Any:
    """A new result, unless it is empty."""
    tape.charge(node, size := value.size)
    return Traced(tape, value, node) if size and not tape.refusal else value


def _indexer(index: Any, array: Any) -> Callable[[Node], Node] | None:
    """Slices and whole rows need no list of positions."""
    parts = index if type(index) is tuple else (index,)
    if type(index) is np.ndarray and index.dtype.kind in "iu" and len(array):
        rows = index.astype(np.intp) % len(array)
        return lambda node: gather(node, rows)
    if not all(
        part is None or part is ... or type(part) in (int, slice) or isinstance(part, np.integer)
        for part in parts
    ):
        return None
    at = parts.index(...) if ... in parts else len(parts)
    rest = (slice(None),) * (array.ndim - sum(part is not None and part is not ... for part in parts))
    full, shape = (*parts[:at], *rest, *parts[at + 1 :]), array[index].shape
    if all(part is None or part == slice(None) for part in full):
        return lambda node: reshape(node, shape)
    if shape:
        return lambda node: view(node, full, shape)
    return lambda node: node.shared(full, lambda: view(node, full, ()))


def plain_index(index: Any) -> Any:
    """A copy of an index, with the present outcome of any condition on x."""
    if type(index) is tuple:
        return tuple(map(plain_index, index))
    if type(index) is Traced:
        dtype = index.dtype
        return np.array(index.decided(lambda value: value.astype(dtype)))
    return (
        np.array(index, copy=True) if isinstance(index, np.ndarray) or hasattr(index, "to_numpy") else index
    )


def rounded(tape: Tape, node: Node, dtype: Any) -> Node:
    """The node as held in this type. A narrower one gets a node of its own, on which f may not depend."""
    if np.dtype(dtype).kind == "f" and node.depends and (precision := float(np.finfo(dtype).eps)) > EPS:
        tape.roundings[node := multiply(node, 1.0)] = precision
    return node


def is_live(value: Any) -> bool:
    """Whether it is a traced array that depends on x."""
    return type(value) is Traced and not value.tape.closed and bool(value.node.depends)


def tape_in(value: Any) -> Tape | None:
    """The open tape of the first traced entry in nested lists or an array of objects."""
    if type(value) is Scalar:
        value = value.source
    if type(value) is Traced:
        return None if value.tape.closed else value.tape
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.ravel().tolist()
    return next(filter(None, map(tape_in, value)), None) if isinstance(value, list | tuple) else None


def numbers_of(value: Any) -> Any:
    """The value, with numbers for the stand-ins in it."""
    if type(value) in (list, tuple):
        return type(value)(map(numbers_of, value))
    value = value.traced if type(value) is Scalar else value
    return value.value if type(value) is Traced else value


def data(value: Any) -> Node:
    """A node for the user's numbers, which may change later."""
    if type(value) in (float, int, np.float64):
        return constant(value)
    if isinstance(value, np.ma.MaskedArray | np.matrix) or np.iscomplexobj(value):
        raise UntraceableError("fun uses complex numbers, masked arrays or np.matrix")
    is_large = np.size(value) > (LARGEST_MATRIX_COPY if np.ndim(value) > 1 else LARGEST_VECTOR_COPY)
    return constant(np.array(value, dtype=np.float64, copy=None if is_large else True))


def lift(tape: Tape, value: Any) -> Traced:
    """Numbers, nested lists or an array of objects as one traced array."""
    if type(value) is Scalar:
        value = value.traced
    if type(value) is Traced and value.tape is tape:
        return value
    if tape_in(value) is not tape:
        return Traced(tape, np.array(value := numbers_of(value))[()], data(value))
    parts = [lift(tape, item) for item in (value.ravel() if isinstance(value, np.ndarray) else value)]
    stacked: Traced = FUNCTIONS[np.stack](parts)
    return stacked.reshape(value.shape) if isinstance(value, np.ndarray) else stacked


def settle(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise something that NumPy can compute with."""
    if type(value) is not Traced:
        if isinstance(value, float | int) or (tape := tape_in(value)) is None:
            return numbers_of(value) if type(value) is Scalar else value
        value = lift(tape, value)
    return value if is_live(value) else value.value


def apply(ufunc: Any, *inputs: Any) -> Any:
    """A ufunc on inputs of any kind."""
    settled = list(map(settle, inputs))
    for value in settled:
        if type(value) is Traced:
            return traced_call(partial(UFUNCS[ufunc.__name__], ufunc, value.tape), ufunc, settled, {})
    return ufunc(*settled)


def traced_call(handler: Any, real: Any, args: Any, options: dict[str, Any]) -> Any:
    """The traceable version of a function, or else the real one. No argument is ever ignored."""
    try:
        return handler(*args, **options)
    # The real function raises these too, and the tape has noted the operation that did.
    except (np.linalg.LinAlgError, FloatingPointError, RuntimeWarning):
        raise
    except UntraceableError as error:
        reason = str(error)
    except Exception as error:
        # Python's own message starts with the name of the handler, which the user never wrote.
        fault = str(error).rpartition("() ")[2] if isinstance(error, TypeError) else summary(error)
        reason = f"fun calls {real.__name__} in this way ({fault}), which cannot be traced"
    return on_numbers(real, reason, args, options)


def on_numbers(function: Any, reason: str, args: Any, options: dict[str, Any]) -> Any:
    """A call that cannot be traced. If an argument depends on x, the trace is refused for this reason."""
    waiting, constants = [*args, *options.values()], []
    for value in waiting:
        if type(value) in (list, tuple):
            waiting += value
        elif is_live(value := value.traced if type(value) is Scalar else value):
            value.tape.refuse(reason, final=True)
        elif type(value) is Traced and type(value.value) is np.ndarray and not value.tape.closed:
            constants.append((value, value.value.copy()))
    result = function(*numbers_of(tuple(args)), **{key: numbers_of(value) for key, value in options.items()})
    # It may have written into an array, as np.put does.
    for array, before in constants:
        if not np.array_equal(array.value, before, equal_nan=True):
            array[...] = array.value
    return result
