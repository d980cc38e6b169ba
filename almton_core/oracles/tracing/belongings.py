"""Putting the user's objects back as they were before a trace, so that no stand-in stays in them."""

import contextlib
import sys
import threading
from collections import deque
from functools import partial
from operator import is_
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from almton_core.oracles.tracing.traced import Scalar, Traced

# The code and the objects of these packages are not the user's.
LIBRARIES = frozenset({"numpy", "scipy", "pandas", "numba", "jax", "torch", "casadi", "sympy", "almton_core"})
LIBRARIES |= sys.stdlib_module_names
# The objects that are looked into, in all and at the end of one container, and the depth of a new entry.
MOST_OBJECTS, MOST_ENTRIES, DEEPEST = 5_000, 200, 6
_MISSING = object()
_ATOMS = frozenset({int, float, str, bool, bytes, type(None), complex})


def is_users(function: Any) -> bool:
    if not isinstance(function, FunctionType):
        return False
    return str(function.__globals__.get("__name__")).partition(".")[0] not in LIBRARIES


def _is_users_class(kind: type) -> bool:
    return kind is SimpleNamespace or str(kind.__module__).partition(".")[0] not in LIBRARIES


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _holds_stand_in(value: Any, depth: int = DEEPEST) -> bool:
    if type(value) in (Traced, Scalar):
        return True
    if isinstance(value, list | tuple | deque | dict):
        inside = value.values() if isinstance(value, dict) else value
    elif getattr(value, "dtype", None) == "O":
        inside = getattr(value, "flat", ())
    else:
        inside = getattr(value, "__dict__", {}).values() if _is_users_class(type(value)) else ()
    return depth > 0 and any(_holds_stand_in(each, depth - 1) for each in inside)


class Belongings:
    """The containers and attributes that can be reached from some objects, as they are now."""

    def __init__(self, *roots: Any) -> None:
        self._sequences: list[tuple[Any, list[Any]]] = []
        self._mappings: list[tuple[Any, dict[Any, Any], bool]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        seen, waiting = set(), deque(roots)
        while waiting and len(seen) < MOST_OBJECTS:
            if type(value := waiting.popleft()) not in _ATOMS and id(value) not in seen:
                seen.add(id(value))
                waiting += self._keep(value)[-MOST_ENTRIES:]

    def _keep(self, value: Any) -> list[Any]:
        """Note the state of one object, and return the objects that it holds."""
        if isinstance(value, dict):
            self._mappings.append((value, dict(value), True))
            return list(value.values())
        if isinstance(value, list | deque):
            self._sequences.append((value, list(value)))
        if isinstance(value, list | deque | tuple):
            return list(value)
        if isinstance(value, partial | MethodType):
            return (
                [value.func, value.args, value.keywords]
                if isinstance(value, partial)
                else [value.__func__, value.__self__]
            )
        if type(value) is type([].append):
            return [] if isinstance(value.__self__, ModuleType) else [value.__self__]
        if isinstance(value, FunctionType):
            held = [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, value.__dict__]
            if not is_users(value):
                return held[:-3]
            named = {name: value.__globals__.get(name, _MISSING) for name in _names(value.__code__)}
            self._mappings.append((value.__globals__, named, False))
            return [*held, *named.values()]
        if isinstance(value, CellType | type):
            is_class = isinstance(value, type)
            names = (
                [*vars(value)]
                if is_class and _is_users_class(value)
                else []
                if is_class
                else ["cell_contents"]
            )
            return self._keep_attributes(value, names) + ([*value.__bases__] if is_class and names else [])
        if not _is_users_class(kind := type(value)):
            return []
        slots = [
            name
            for base in kind.__mro__
            for name, each in vars(base).items()
            if type(each) is type(Traced.tape)
        ]
        return [kind, getattr(value, "__dict__", None), *self._keep_attributes(value, slots)]

    def _keep_attributes(self, owner: Any, names: list[str]) -> list[Any]:
        kept = [(owner, name, _attribute(owner, name)) for name in names]
        self._attributes += kept
        return [value for _, _, value in kept]

    def restore(self) -> None:
        """Undo every change. If other threads may have made some, undo only those that hold a stand-in."""
        is_alone = threading.active_count() == 1

        def is_ours(now: Any, before: Any) -> bool:
            return now is not before and (is_alone or _holds_stand_in(now))

        for sequence, before in self._sequences:
            if len(sequence) != len(before) or not all(map(is_, sequence, before)):
                now = list(sequence)
                if not is_alone:
                    before = [
                        old if is_ours(new, old) else new for new, old in zip(now, before, strict=False)
                    ] + [new for new in now[len(before) :] if not is_ours(new, _MISSING)]
                sequence.clear()
                sequence.extend(before)
        for mapping, kept, is_whole in self._mappings:
            for key in [*kept, *(key for key in list(mapping) if key not in kept)] if is_whole else kept:
                if is_ours(mapping.get(key, _MISSING), old := kept.get(key, _MISSING)):
                    mapping.pop(key) if old is _MISSING else mapping.__setitem__(key, old)
        for owner, name, old in self._attributes:
            if is_ours(_attribute(owner, name), old):
                with contextlib.suppress(AttributeError, TypeError):
                    delattr(owner, name) if old is _MISSING else setattr(owner, name, old)


def _attribute(owner: Any, name: str) -> Any:
    try:
        return vars(owner).get(name, _MISSING) if isinstance(owner, type) else getattr(owner, name, _MISSING)
    except ValueError:  # an empty cell
        return _MISSING
