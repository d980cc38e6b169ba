"""Calling CasADi functions on NumPy memory, and building them, from any thread."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from almton_core.arrays import Array

# CasADi's expressions share nodes and caches between threads.
BUILDING = threading.RLock()


class Compiled:
    """A CasADi function whose last inputs are fixed. It returns the nonzeros of each output."""

    def __init__(self, function: Any, fixed: Sequence[Array] = ()) -> None:
        self._function, self._fixed = function, fixed
        self._buffer, self._evaluate = function.buffer()
        # CasADi reads and writes these in place. Pointing it at new arrays costs more than copying.
        self._inputs = [np.empty(function.nnz_in(i)) for i in range(function.n_in() - len(fixed))]
        self._outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        self._lock = threading.Lock()
        for position, values in enumerate([*self._inputs, *fixed]):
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
