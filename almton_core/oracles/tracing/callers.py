"""Whose code is running during a trace: for the note on a failure, and to see who may catch an error."""

import linecache
import sys
from collections.abc import Iterator
from itertools import islice
from opcode import opmap
from traceback import walk_tb
from types import FrameType, FunctionType, TracebackType
from typing import Any

# The code and the classes of these packages are not the user's.
LIBRARIES = frozenset({"numpy", "scipy", "pandas", "numba", "jax", "torch", "casadi", "sympy", "almton_core"})
LIBRARIES |= sys.stdlib_module_names
# Every `except`, `finally` and `with` begins its handler with this instruction.
_HANDLER = opmap["PUSH_EXC_INFO"]
_RECORDING = __name__.replace("callers", "recording")


def package(module_name: Any) -> str:
    return str(module_name).partition(".")[0]


def is_users(function: Any) -> bool:
    return type(function) is FunctionType and package(function.__globals__.get("__name__")) not in LIBRARIES


def _callers() -> Iterator[FrameType]:
    """The frames that are not ours, from here out to the trace's call of fun."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and (name := frame.f_globals.get("__name__")) != _RECORDING:
        if not str(name).startswith("almton_core."):
            yield frame
        frame = frame.f_back


def is_in_library() -> bool:
    return any(package(frame.f_globals.get("__name__")) in LIBRARIES for frame in islice(_callers(), 1))


def may_be_caught() -> bool:
    """Whether the user's code might catch an error that was raised here."""
    for frame in _callers():
        has_handler = frame.f_code.co_exceptiontable and _HANDLER in frame.f_code.co_code[::2]
        if has_handler and package(frame.f_globals.get("__name__")) not in LIBRARIES:
            return True
    return False


def culprit(traceback: TracebackType | None = None) -> str:
    """The user's call into a library, or else the user's last line: in this traceback, or on the way here."""
    place = None
    for frame, line_number in (
        walk_tb(traceback) if traceback else [(f, f.f_lineno) for f in _callers()][::-1]
    ):
        if (owner := package(frame.f_globals.get("__name__"))) not in LIBRARIES:
            place = frame.f_code.co_filename, line_number
        elif place is not None and owner != "almton_core":
            return f", in its call of {owner}'s {frame.f_code.co_qualname}"
    line = linecache.getline(*place).strip() if place else ""
    return f", at `{line:.100}`" if line else ""


def may_be_mended(error: Exception) -> bool:
    """Whether rebinding, which replaces float and functions of NumPy and SciPy, may avoid this error."""
    *_, (frame, _) = walk_tb(error.__traceback__)
    return (
        package(frame.f_globals.get("__name__")) in ("numpy", "scipy", "almton_core")
        or "isinstance" in frame.f_code.co_names
    )
