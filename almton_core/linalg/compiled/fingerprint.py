"""A digest of everything that goes into a compiled function."""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# Numba has its own code for these, so their versions stand for them.
PROVIDED = frozenset({"numba", "numpy", *sys.stdlib_module_names})


def fingerprint(dispatcher: Any) -> bytes:
    """Changes with the code, constants and options of the function, and of all that it calls in any package.

    It reads the objects in memory, which are what Numba compiles: an upgrade may replace the files under
    a running process. The files count too, for an `overload` that stands beside its stub.
    """
    parts = [sys.version, numba.__version__, np.__version__, *_describe(dispatcher, (), set())]
    return hashlib.sha256(repr(parts).encode()).digest()


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """Plain data that identify the value. Of a module, only the attributes in `names` are used."""
    if isinstance(value, np.ndarray | np.generic):
        yield str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | None):
        yield value
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list | dict):
        yield getattr(value, "_fields", len(value))
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, names, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if not _is_provided(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            yield from _describe(_used(vars(value), names), names, seen)
    elif isinstance(value, numba.core.dispatcher.Dispatcher):
        yield from _describe((value.targetoptions, value.py_func), names, seen)
    elif isinstance(value, FunctionType) and not _is_provided(value.__module__):
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            yield from _function(value, seen)
    else:
        yield str(getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__))
        # The fields of a named tuple, the members of an enumeration, and what an intrinsic wraps.
        details = [getattr(value, name, None) for name in ("_fields", "_field_defaults", "__wrapped__")]
        members = {name: each.value for name, each in getattr(value, "__members__", {}).items()}
        yield from _describe((details, members), names, seen)


def _function(function: FunctionType, seen: set[Any]) -> Iterator[Any]:
    names = tuple(_names(function.__code__))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield _file_digest(inspect.getfile(function))
    used = function.__code__, function.__defaults__, cells, _used(function.__globals__, names)
    yield from _describe(used, names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _used(namespace: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _is_provided(module: str | None) -> bool:
    return (module or "").partition(".")[0] in PROVIDED


@cache
def _file_digest(path: str) -> bytes:
    with suppress(OSError):
        return hashlib.sha256(Path(path).read_bytes()).digest()
    return b""
