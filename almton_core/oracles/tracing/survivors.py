"""Replacing the stand-ins that outlive a trace's call, as in a log, by what they stood for.

Weak references tell whether any is left. The search spreads out from fun, nearest holders first, and ends
with the last survivor. It goes through built-in types alone, so none of the user's own code runs.
"""

import gc
import heapq
import itertools
import sys
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from operator import is_
from types import CellType, CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from almton_core.oracles.tracing.callers import LIBRARIES, is_users, package
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Scalar, Traced, tape_in

# A container is read from both ends: this many entries at first, and four times as many at each later visit.
FIRST_ENTRIES = 16
# State is seldom kept on a class, so a class counts as this many steps further away.
CLASS_DISTANCE = 3
# After this many entries, the survivors may well be garbage in a cycle.
NEAR_ENTRIES = 200
# After this many more, and some for each survivor, one pass of the collector over all objects is the faster.
FAR_ENTRIES, ENTRIES_PER_SURVIVOR = 20_000, 100
# Tuples are rebuilt down to this depth.
DEEPEST = 6
_ATOMS = frozenset(map(id, (int, float, str, bool, bytes, type(None), np.float64, CodeType)))
# Each is read through its slot in `type`, which no metaclass can change.
_class_vars, _bases, _module = (vars(type)[name].__get__ for name in ("__dict__", "__mro__", "__module__"))

# Keys with their values, and the function that stores a value under a key.
Entries = tuple[Iterable[tuple[Any, Any]], Callable[[Any, Any], Any] | None]


def replace_survivors(tape: Tape, roots: Iterable[Any]) -> None:
    """Leave only plain values in the user's objects, once the trace's call has ended."""
    search = _Search(tape, roots)
    if search.walk(NEAR_ENTRIES):
        return
    if gc.isenabled():
        gc.collect(1)
    if not search.walk(FAR_ENTRIES + ENTRIES_PER_SURVIVOR * len(search.alive)):
        search.ask_collector()


class _Search:
    def __init__(self, tape: Tape, roots: Iterable[Any]) -> None:
        self._tape, self._order = tape, itertools.count()
        self.alive = [each for each in tape.stand_ins if each() is not None]
        self._waiting = [(0, next(self._order), root, FIRST_ENTRIES) for root in roots]
        # The objects are kept too, so that no id is used twice.
        self._seen: dict[int, Any] = {}

    def is_done(self) -> bool:
        while self.alive and self.alive[-1]() is None:
            self.alive.pop()
        return not self.alive

    def walk(self, entries: int) -> bool:
        """Read about this many more entries. True if no survivor is left."""
        while not self.is_done() and self._waiting and entries > 0:
            distance, _, holder, most = heapq.heappop(self._waiting)
            held = self._clean(holder, most)
            entries -= 1 + len(held)
            if len(held) >= most:
                heapq.heappush(self._waiting, (distance + 2, next(self._order), holder, 4 * most))
            for each in held:
                if id(kind := type(each)) not in _ATOMS and id(each) not in self._seen:
                    self._seen[id(each)] = each
                    further = distance + 1 + CLASS_DISTANCE * issubclass(kind, type)
                    heapq.heappush(self._waiting, (further, next(self._order), each, FIRST_ENTRIES))
        return self.is_done()

    def ask_collector(self) -> None:
        """For holders that no walk from fun reaches, such as a logging handler."""
        targets = tuple(found for each in self.alive if (found := each()) is not None)
        for _ in range(DEEPEST):
            holders = [each for each in gc.get_referrers(*targets) if each is not targets] if targets else []
            for holder in holders:
                self._clean(holder, sys.maxsize)
            # What cannot be changed in place must be replaced in its own holder.
            targets = tuple(h for h in holders if issubclass(type(h), tuple | Scalar) or _is_of_class(h))
            holders.clear()

    def _clean(self, holder: Any, most: int) -> list[Any]:
        """Replace the stand-ins among some entries of the holder, and return those entries."""
        held = []
        # An object that cannot be read or written, or that another thread is changing, is left alone.
        with suppress(Exception):
            for entries, store in self._entries(holder, most):
                for key, old in list(entries):
                    new = old if id(type(old)) in _ATOMS else self._plain(old, DEEPEST)
                    if new is not old and store is not None:
                        store(key, new)
                    held.append(new)
        return held

    def _plain(self, value: Any, depth: int) -> Any:
        if (kind := type(value)) is Traced:
            return value.value if value.tape is self._tape else value
        if kind is Scalar:
            return value if tape_in(value) else self._plain(value.traced, 0)
        if issubclass(kind, tuple) and depth and tuple.__len__(value) < FAR_ENTRIES:
            entries = [self._plain(each, depth - 1) for each in tuple.__iter__(value)]
            return value if all(map(is_, entries, tuple.__iter__(value))) else tuple.__new__(kind, entries)
        # NumPy made such an array where a real call gets one of floats.
        if kind is np.ndarray and value.dtype == object and value.size and type(value.flat[0]) is Scalar:
            return np.array([self._plain(each, 0) for each in value.flat]).reshape(value.shape)
        return self._tape.original(value)

    def _entries(self, holder: Any, most: int) -> Iterable[Entries]:
        if _is_of_class(holder):
            return
        kind = type(holder)
        base: Any = next(
            (b for b in (OrderedDict, dict, list, deque, tuple, set) if issubclass(kind, b)), None
        )
        if base in (OrderedDict, dict):
            pairs = [*itertools.islice(reversed(base.items(holder)), most)]
            pairs += itertools.islice(base.items(holder), min(most, base.__len__(holder) - len(pairs)))
            yield pairs, partial(base.__setitem__, holder)
            yield ((key, key) for key, _ in pairs[::-1]), partial(_change_key, base, holder)
        elif base is set:
            yield (
                ((each, each) for each in itertools.islice(set.__iter__(holder), most)),
                partial(_swap, holder),
            )
        elif base is not None:
            found = ((i, base.__getitem__(holder, i)) for i in _ends(base.__len__(holder), most))
            yield found, None if base is tuple else partial(self._store, base, holder)
        elif issubclass(kind, np.ndarray) and (array := np.asarray(holder)).dtype == object:
            yield ((i, array.flat[i]) for i in _ends(array.size, most)), array.flat.__setitem__
        elif kind is CellType:
            yield [("cell_contents", holder.cell_contents)], partial(setattr, holder)
        elif kind is FunctionType and is_users(holder):
            yield enumerate([*(holder.__closure__ or ()), holder.__defaults__, holder.__kwdefaults__]), None
            yield from _globals(holder)
        elif issubclass(kind, type) and package(_module(holder)) not in LIBRARIES:
            yield _class_vars(holder).items(), partial(type.__setattr__, holder)
            yield enumerate(_bases(holder)[1:]), None
        elif (pandas := sys.modules.get("pandas")) and issubclass(kind, pandas.DataFrame):
            for position in np.flatnonzero(holder.dtypes == np.dtype(object)).tolist():
                if any(type(each) in (Traced, Scalar) for each in holder.iloc[-FAR_ENTRIES:, position].array):
                    holder.isetitem(position, holder.iloc[:, position].map(partial(self._plain, depth=0)))
        elif not issubclass(kind, type | ModuleType | FunctionType | np.ndarray | Traced):
            yield enumerate(gc.get_referents(holder)[:most]), None
        if base is not kind and not issubclass(kind, type | ModuleType | Traced | Scalar):
            yield from _attributes(holder)

    def _store(self, base: Any, sequence: Any, index: int, _: Any) -> None:
        """Another thread may have moved the entries since they were read."""
        if (plain := self._plain(now := base.__getitem__(sequence, index), DEEPEST)) is not now:
            base.__setitem__(sequence, index, plain)


def _is_of_class(holder: Any) -> bool:
    """Whether it may be the dict of a class, which only the class may change: Python caches what it holds."""
    return type(holder) is dict and "__module__" in holder


def _ends(length: int, most: int) -> Iterable[int]:
    return range(length) if length <= 2 * most else (*range(length - most, length), *range(most))


def _change_key(base: Any, mapping: Any, old: Any, new: Any) -> None:
    base.__setitem__(mapping, new, base.pop(mapping, old))


def _swap(members: set[Any], old: Any, new: Any) -> None:
    set.remove(members, old)
    set.add(members, new)


def _globals(function: FunctionType) -> Iterable[Entries]:
    """What its code names, in its own module and in the modules that it names."""
    codes, own = [function.__code__], function.__globals__
    for code in codes:
        codes += [each for each in code.co_consts if type(each) is CodeType]
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    for space in (own, *(vars(own[name]) for name in names if type(own.get(name)) is ModuleType)):
        if package(space.get("__name__")) not in LIBRARIES:
            yield [(name, space[name]) for name in names if name in space], space.__setitem__


def _attributes(owner: Any) -> Iterable[Entries]:
    for base in _bases(type(owner)):
        if "__slots__" in (members := _class_vars(base)):
            for slot in [each for each in members.values() if type(each) is MemberDescriptorType]:
                with suppress(AttributeError):
                    yield [(owner, slot.__get__(owner))], slot.__set__
    attributes = object.__getattribute__(owner, "__dict__")
    yield itertools.islice(reversed(attributes.items()), FAR_ENTRIES), attributes.__setitem__
