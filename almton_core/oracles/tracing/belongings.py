"""Putting the user's objects back as they were before a trace, so that no stand-in stays in them.

Objects are read and written through their built-in base types, so none of the user's own code runs.
"""

import sys
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import is_
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from almton_core.oracles.tracing.traced import Scalar, Traced

# The code and the objects of these packages are not the user's.
LIBRARIES = frozenset({"numpy", "scipy", "pandas", "numba", "jax", "torch", "casadi", "sympy", "almton_core"})
LIBRARIES |= sys.stdlib_module_names
# But the classes of these modules only hold the user's data.
HOLDERS = frozenset({"types", "argparse", "collections"})
# The objects that are looked into, in all and at the end of one container, and the depth of a new entry.
MOST_OBJECTS, MOST_ENTRIES, DEEPEST = 5_000, 200, 6
_MISSING = object()
_ATOMS = frozenset(map(id, (int, float, str, bool, bytes, type(None), complex, np.float64)))
_CONTAINERS = (OrderedDict, dict, list, deque, set, tuple)
# The attributes through which each kind of callable leads to others.
_WRAPPED: dict[type, tuple[str, ...]] = {
    partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
    BuiltinMethodType: ("__self__",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset"),
    FunctionType: ("__closure__", "__defaults__", "__kwdefaults__"),
}
_class_vars, _class_order, _class_module = (
    vars(type)[name].__get__ for name in ("__dict__", "__mro__", "__module__")
)


def is_users(function: Any) -> bool:
    return type(function) is FunctionType and _is_users_module(function.__globals__.get("__name__"))


def _is_users_module(name: Any) -> bool:
    return type(name) is not str or name.partition(".")[0] not in LIBRARIES


def _is_users_class(kind: type) -> bool:
    return _is_users_module(_class_module(kind))


def _base(value: Any, kinds: Any) -> Any:
    """The first of these kinds that the value is of. isinstance would ask the value for its class."""
    return next((kind for kind in kinds if issubclass(type(value), kind)), None)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _contents(container: Any, base: Any) -> list[Any]:
    """Its entries in order. Those of a mapping are its keys and values in turn."""
    if issubclass(base, dict):
        return [each for pair in list(base.items(container)) for each in pair]
    return list(base.__iter__(container))


class _Place:
    """One slot, cell, class attribute or global name, and what it held."""

    def __init__(
        self, read: Callable[[], Any], write: Callable[[Any], Any], delete: Callable[[], Any]
    ) -> None:
        self._read, self._write, self._delete = read, write, delete
        self.before = self.get()

    def get(self) -> Any:
        try:
            return self._read()
        # An empty cell raises ValueError.
        except (AttributeError, KeyError, ValueError):
            return _MISSING

    def put(self, value: Any) -> None:
        if value is _MISSING:
            self._delete()
        else:
            self._write(value)


def _described(descriptor: Any, owner: Any) -> _Place:
    return _Place(
        *(partial(getattr(descriptor, name), owner) for name in ("__get__", "__set__", "__delete__"))
    )


def _named(names: dict[str, Any], name: str) -> _Place:
    return _Place(*(partial(each, names, name) for each in (dict.__getitem__, dict.__setitem__, dict.pop)))


def _of_class(kind: type, name: str) -> _Place:
    change = (partial(each, kind, name) for each in (type.__setattr__, type.__delattr__))
    return _Place(lambda: _class_vars(kind)[name], *change)


def _state(value: Any) -> tuple[list[Any], list[_Place]]:
    """The __dict__ of one of the user's objects, if it has one, and its slots."""
    kind, dictionaries, slots = type(value), [], []
    if _is_users_class(kind) or _class_module(kind) in HOLDERS:
        for base in _class_order(kind):
            for name, member in list(_class_vars(base).items()):
                if name == "__dict__" and _base(member, (GetSetDescriptorType, MemberDescriptorType)):
                    dictionaries.append(member.__get__(value))
                elif type(member) is MemberDescriptorType and _is_users_class(base):
                    slots.append(_described(member, value))
    return dictionaries[:1], slots


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and issubclass(type(value), pandas.DataFrame | pandas.Series)


def _is_stand_in(value: Any) -> bool:
    return type(value) is Traced or type(value) is Scalar


class _Scrubber:
    """Replaces the stand-ins of finished traces by their numbers: in place, except in a tuple."""

    def __init__(self) -> None:
        # The objects are kept too, so that no id is used twice.
        self._seen: dict[int, Any] = {}

    def __call__(self, value: Any, depth: int = DEEPEST) -> Any:
        if _is_stand_in(value):
            traced = value if type(value) is Traced else value.traced
            return traced.value if traced.tape.closed else value
        if not depth or id(type(value)) in _ATOMS or id(value) in self._seen:
            return value
        if (base := _base(value, _CONTAINERS)) is tuple:
            entries = [self(each, depth - 1) for each in tuple.__iter__(value)]
            return (
                value
                if all(map(is_, entries, tuple.__iter__(value)))
                else tuple.__new__(type(value), entries)
            )
        self._seen[id(value)] = value
        if _is_table(value):
            self._table(value)
        for old, put in self._entries(value, base):
            if (new := self(old, depth - 1)) is not old:
                put(new)
        return value

    @staticmethod
    def _entries(value: Any, base: Any) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
        if base is not None and base is not set:
            pairs = list(dict.items(value)) if issubclass(base, dict) else enumerate(_contents(value, base))
            yield from ((old, partial(base.__setitem__, value, key)) for key, old in pairs)
        elif _base(value, (np.ndarray,)) and (array := np.asarray(value)).dtype == object:
            yield from ((old, partial(array.__setitem__, index)) for index, old in np.ndenumerate(array))
        dictionaries, slots = _state(value)
        yield from ((each, id) for each in dictionaries)
        yield from ((slot.get(), slot.put) for slot in slots)

    def _table(self, table: Any) -> None:
        for position in np.flatnonzero(np.atleast_1d(table.dtypes == np.dtype(object))).tolist():
            column = table if table.ndim == 1 else table.iloc[:, position]
            if any(map(_is_stand_in, entries := column.tolist())):
                numbers = [self(each, 0) for each in entries]
                if table.ndim == 1:
                    table.iloc[:] = numbers
                else:
                    table.isetitem(position, sys.modules["pandas"].Series(numbers, table.index))


class Belongings:
    """The containers and attributes that can be reached from some objects, as they are now."""

    def __init__(self, *roots: Any) -> None:
        self._containers: list[tuple[Any, Any, list[Any]]] = []
        self._places: list[_Place] = []
        self._classes: list[tuple[type, set[str]]] = []
        # Tables and arrays of objects, which are too large to copy.
        self._arrays: list[Any] = []
        seen: dict[int, Any] = {}
        waiting = deque(roots)
        while waiting and len(seen) < MOST_OBJECTS:
            if id(type(value := waiting.popleft())) not in _ATOMS and id(value) not in seen:
                seen[id(value)] = value
                # An object that cannot be read is left alone.
                with suppress(Exception):
                    waiting += self._keep(value)

    def _keep(self, value: Any) -> list[Any]:
        """Note the state of one object, and return the objects that it holds."""
        if issubclass(type(value), type):
            return self._keep_class(value)
        if value is sys.modules:
            return []
        if type(value) is CellType:
            return self._watch([_described(vars(CellType)["cell_contents"], value)])
        held, slots = _state(value)
        if (base := _base(value, _CONTAINERS)) is not None:
            contents = _contents(value, base)
            if base is not tuple:
                self._containers.append((value, base, contents))
            held += (contents[1::2] if issubclass(base, dict) else contents)[-MOST_ENTRIES:]
        elif (base := _base(value, _WRAPPED)) is not None:
            held += [vars(base)[name].__get__(value) for name in _WRAPPED[base]]
            held += self._keep_globals(value) if is_users(value) else []
        elif _is_table(value) or (type(value) is np.ndarray and value.dtype == object):
            self._arrays.append(value)
        return [*held, *self._watch(slots), type(value)]

    def _keep_class(self, kind: type) -> list[Any]:
        if not _is_users_class(kind):
            return []
        self._classes.append((kind, set(names := list(_class_vars(kind)))))
        return [*self._watch([_of_class(kind, name) for name in names]), *_class_order(kind)[1:]]

    def _keep_globals(self, function: FunctionType) -> list[Any]:
        """What its code may name, in its own module and in those of the user's that it names."""
        names = sorted(_names(function.__code__))
        held = self._watch([_named(function.__globals__, name) for name in names])
        for module in [vars(each) for each in held if type(each) is ModuleType]:
            if _is_users_module(module.get("__name__")):
                held += self._watch([_named(module, name) for name in names])
        return [function.__dict__, *held]

    def _watch(self, places: list[_Place]) -> list[Any]:
        self._places += places
        return [place.before for place in places]

    def restore(self) -> None:
        """Undo every change. If other threads may have made some, only take the stand-ins out."""
        is_alone, scrub = threading.active_count() == 1, _Scrubber()
        for kind, names in self._classes:
            for name in _class_vars(kind).keys() - names:
                self._places.append(place := _of_class(kind, name))
                place.before = _MISSING
        repairs = [partial(_restore_place, place, is_alone, scrub) for place in self._places]
        repairs += [partial(_restore_container, *kept, is_alone, scrub) for kept in self._containers]
        for repair in (*repairs, *(partial(scrub, array) for array in self._arrays)):
            # One object that cannot be written must not cost the others their repair.
            with suppress(Exception):
                repair()


def _survivor(now: Any, before: Any, scrub: _Scrubber) -> Any:
    """What a changed entry should hold if other threads are running. What a stand-in replaced comes back."""
    is_ours = _is_stand_in(now) and scrub(now) is not now
    return scrub(before if is_ours and before is not _MISSING else now)


def _restore_place(place: _Place, is_alone: bool, scrub: _Scrubber) -> None:
    # An import would not bind a package's submodule a second time.
    if (now := place.get()) is place.before or type(now) is ModuleType:
        return
    if (wanted := place.before if is_alone else _survivor(now, place.before, scrub)) is not now:
        place.put(wanted)


def _restore_container(
    container: Any, base: Any, before: list[Any], is_alone: bool, scrub: _Scrubber
) -> None:
    now = _contents(container, base)
    if len(now) == len(before) and all(map(is_, now, before)):
        return
    if issubclass(base, dict):
        _restore_mapping(container, base, now, before, None if is_alone else scrub)
    elif is_alone:
        base.clear(container)
        (set.update if base is set else base.extend)(container, before)
    elif base is not set:
        _scrub_sequence(container, base, now, before, scrub)


def _restore_mapping(
    mapping: Any, base: Any, now: list[Any], before: list[Any], scrub: _Scrubber | None
) -> None:
    if scrub is None:
        # Only a change of the keys needs their order rebuilt. Someone may be looping over them.
        if len(now) != len(before) or not all(map(is_, now[::2], before[::2])):
            base.clear(mapping)
        for key, value in zip(before[::2], before[1::2], strict=True):
            base.__setitem__(mapping, key, value)
        return
    kept = dict(zip(map(id, before[::2]), before[1::2], strict=True))
    for key, value in zip(now[::2], now[1::2], strict=True):
        old = kept.get(id(key), _MISSING)
        if value is not old and (new := _survivor(value, old, scrub)) is not value:
            base.__setitem__(mapping, key, new)


def _scrub_sequence(container: Any, base: Any, now: list[Any], before: list[Any], scrub: _Scrubber) -> None:
    """No entry is moved or dropped, so logs that are kept side by side stay in step."""
    known, present = set(map(id, before)), set(map(id, now))
    for position, value in enumerate(now):
        if id(value) not in known:
            old = before[position] if position < len(before) else _MISSING
            was_replaced = type(old) is np.ndarray and id(old) not in present
            new = _survivor(value, old if was_replaced else _MISSING, scrub)
            if new is not value and base.__getitem__(container, position) is value:
                base.__setitem__(container, position, new)
