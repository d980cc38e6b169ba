"""The stand-in for an array that depends on x: its real numbers, and the node that computes them."""

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from almton_core.oracles.graph.linear import broadcast, gather, reshape, transpose, view
from almton_core.oracles.graph.nodes import Node, constant
from almton_core.oracles.tracing.tape import Tape, on_steps, rearranged

# How to trace each ufunc (by name) and each other NumPy function. Filled by the modules that define them.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
# Larger data are not copied: memory matters more, and the check of the trace notices if they change.
LARGEST_COPY = 1_000_000

# A rearrangement, as a function of arrays and as a function of nodes.
Move: TypeAlias = tuple[Callable[[Any], Any], Callable[[Node], Node]]


class Traced:
    """An array that records what is done to it. Once the trace is over it acts as its numbers.

    A view keeps its `_parent` and the move that makes it. An array that is assigned to in part keeps
    `_slots`, and builds a node from them when it is next read. `_writes` tells its views that they are stale.
    """

    __slots__ = ("_move", "_node", "_parent", "_root", "_slots", "_writes", "tape", "value")
    __hash__ = None  # type: ignore[assignment]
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
        """The numbers, for an operation that needs them. If they depend on x, the trace ends."""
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
            return np.array(self.value, dtype)
        # A sparse matrix leaves a product to the other operand only if that looks like one opaque object.
        caller = sys._getframe(1)
        module = caller.f_globals.get("__name__", "")
        opaque = module.startswith("scipy.sparse")
        # Anything else that pandas converts may be on its way into the user's table.
        is_safe = not module.startswith("pandas") or caller.f_code.co_name == "dot"
        if not opaque and not (self.tape.allow_objects and dtype in (None, object) and is_safe):
            self.tape.refuse("fun passes x to code that converts it to an array of numbers")
        objects = np.empty(() if opaque else self.shape, dtype=object)
        for index in np.ndindex(objects.shape):
            objects[index] = Scalar(self[index])
        return objects

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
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
        index = plain_index(index)
        return self.moved(lambda a: a[index], _indexer(index, self.value))

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.tape.closed:
            self.value[index] = numbers_of(value)
            return
        if (
            isinstance(index, Traced)
            and index.dtype == bool
            and index.shape == self.shape
            and np.ndim(value) == 0
        ):
            index, value = ..., np.where(index, value, self)
        index, value = plain_index(index), lift(self.tape, value)
        node, root = value.node, self if self._root is None else self._root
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
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        if self.tape.closed or np.dtype(dtype).kind in "iub":
            return self.decided(lambda value: value.astype(dtype))
        note_dtype(self.tape, dtype)
        if np.dtype(dtype).kind == "O" or (not copy and dtype == self.dtype):
            return self
        return Traced(self.tape, self.value.astype(dtype), self.node)

    def __copy__(self, memo: Any = None) -> Any:
        return self.value.copy() if self.tape.closed else Traced(self.tape, self.value.copy(), self.node)

    __deepcopy__ = __copy__

    def __reduce__(self) -> Any:
        return np.array, (self.numbers("fun sends x to another process"),)

    def __bool__(self) -> bool:
        return (
            bool((self if self.dtype == bool else apply(np.not_equal, self, 0.0)).decided(bool))
            if is_live(self)
            else bool(self.value)
        )

    def __float__(self) -> float:
        return float(self.numbers("fun passes x to code that converts it to a Python float"))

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


def derived(tape: Tape, node: Node, value: Any) -> Any:
    """A new result, unless it is empty."""
    tape.charge(node, size := value.size)
    return Traced(tape, value, node) if size else value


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


def note_dtype(tape: Tape, dtype: Any) -> None:
    """Record that the function rounds to this type."""
    if dtype is not None and np.dtype(dtype).kind != "O":
        if np.dtype(dtype).kind != "f":
            tape.refuse(f"fun converts x to {np.dtype(dtype)}", final=True)
        tape.precision = max(tape.precision, float(np.finfo(dtype).eps))


def is_live(value: Any) -> bool:
    """Whether it is a traced array that depends on x."""
    return type(value) is Traced and not value.tape.closed and bool(value.node.depends)


def tape_in(value: Any) -> Tape | None:
    """The open tape of the first traced entry in nested lists or an array of objects."""
    if type(value) is Scalar:
        value = value.traced
    if type(value) is Traced:
        return None if value.tape.closed else value.tape
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.ravel().tolist()
    return next(filter(None, map(tape_in, value)), None) if isinstance(value, list | tuple) else None


def numbers_of(value: Any) -> Any:
    return value.value if type(value) is Traced else value


def data(tape: Tape, value: Any) -> Node:
    """A node for the user's numbers, which may change later."""
    if type(value) in (float, int, np.float64):
        return constant(value)
    if isinstance(value, np.ma.MaskedArray | np.matrix) or np.iscomplexobj(value):
        tape.refuse("fun uses complex numbers, masked arrays or np.matrix", final=True)
    return constant(np.array(value, dtype=np.float64, copy=None if np.size(value) > LARGEST_COPY else True))


def lift(tape: Tape, value: Any) -> Traced:
    """Numbers, nested lists or an array of objects as one traced array."""
    if type(value) is Scalar:
        value = value.traced
    if type(value) is Traced and value.tape is tape:
        return value
    if tape_in(value) is not tape:
        return Traced(tape, np.array(value := numbers_of(value))[()], data(tape, value))
    parts = [lift(tape, item) for item in (value.ravel() if isinstance(value, np.ndarray) else value)]
    stacked: Traced = FUNCTIONS[np.stack](parts)
    return stacked.reshape(value.shape) if isinstance(value, np.ndarray) else stacked


def settle(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise something that NumPy can compute with."""
    if type(value) is not Traced:
        if isinstance(value, float | int) or (tape := tape_in(value)) is None:
            return value
        value = lift(tape, value)
    return value if is_live(value) else value.value


def apply(ufunc: Any, *inputs: Any) -> Any:
    """A ufunc on inputs of any kind."""
    settled = [settle(value) for value in inputs]
    for value in settled:
        if type(value) is Traced:
            return UFUNCS[ufunc.__name__](ufunc, value.tape, *settled)
    return ufunc(*settled)
