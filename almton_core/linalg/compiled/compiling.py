"""Compiling with Numba, cached on disk wherever that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let the loops vectorize. NaN and infinity keep their meaning, which the tests need.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Function) -> Function:
    """An entry point from Python. It is cached beside the source, or else in the user's cache folder."""
    dispatcher = numba.njit(**OPTIONS)(function)
    # If neither place is writable, or Numba's internals have moved, each process compiles.
    with suppress(Exception):
        from almton_core.linalg.compiled.disk_cache import DiskCache

        dispatcher._cache = DiskCache(dispatcher)

    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except SystemError as error:
            # A pending Ctrl-C is raised while Numba builds the result, and comes out disguised.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None

    # As a dispatcher has, so that a loop over lanes can call the same code.
    vars(call)["py_func"] = function
    return cast(Function, call)


def inner(function: Function, *, is_inlined: bool = False) -> Function:
    """A routine that only compiled code calls. It needs no wrapper, which saves compile time."""
    options = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": is_inlined}
    return cast(Function, numba.njit(**options)(function))
