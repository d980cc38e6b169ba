"""Calling CasADi functions on NumPy memory, and building them, from any thread."""

import math
import threading
from collections.abc import Callable
from contextvars import copy_context
from copy import copy
from typing import Any, TypeVar

import numpy as np

from almton_core.arrays import Array
from almton_core.problem.scope import current_scope

# CasADi's expressions share nodes and caches between threads.
_BUILDING = threading.Lock()

Built = TypeVar("Built")


def built(build: Callable[[], Built]) -> Built:
    """What `build` returns. All work on CasADi's expressions goes through here.

    While it converts arguments, CasADi runs Python code and discards whatever that raises, Ctrl-C included.
    Signals are handled on the main thread alone, so that one only waits.
    """
    scope, results, errors = copy(current_scope()), [], []

    def work() -> None:
        try:
            with _BUILDING, scope:
                results.append(build())
        except BaseException as error:
            errors.append(error)

    if threading.current_thread() is threading.main_thread() and (
        worker := _started(threading.Thread(target=copy_context().run, args=(work,)))
    ):
        try:
            worker.join()
        finally:
            # After Ctrl-C, this ends the build at its next look at the clock.
            scope.deadline = -math.inf
    else:
        work()
    if errors:
        raise errors.pop()
    return results[0]


def _started(thread: threading.Thread) -> threading.Thread | None:
    """None if no more threads are to be had."""
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


class Compiled:
    """A CasADi function that returns the nonzeros of each output."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        # CasADi reads and writes these in place. Pointing it at new arrays costs more than copying.
        self._inputs = [np.empty(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        self._lock = threading.Lock()
        for position, values in enumerate(self._inputs):
            if values.size:
                self._buffer.set_arg(position, values.data)
        for position, values in enumerate(self._outputs):
            if values.size:
                self._buffer.set_res(position, values.data)

    def __call__(self, *inputs: Array) -> list[Array]:
        with self._lock:
            for place, values in zip(self._inputs, inputs, strict=True):
                place[:] = values.ravel()
            self._evaluate()
            if self._buffer.ret():
                raise ArithmeticError(f"CasADi could not evaluate {self._function.name()}.")
            return [values.copy() for values in self._outputs]
