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
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._lock = threading.Lock()
        for position, values in enumerate(fixed, function.n_in() - len(fixed)):
            if values.size:
                self._buffer.set_arg(position, values.data)

    def __call__(self, *inputs: Array) -> list[Array]:
        arrays = [np.array(values, dtype=np.float64, order="C") for values in inputs]
        outputs = [np.empty(size) for size in self._sizes]
        with self._lock:
            for position, values in enumerate(arrays):
                self._buffer.set_arg(position, values.data)
            for position, values in enumerate(outputs):
                if values.size:
                    self._buffer.set_res(position, values.data)
            self._evaluate()
            if self._buffer.ret():
                raise ArithmeticError(f"CasADi could not evaluate {self._function.name()}.")
        return outputs
