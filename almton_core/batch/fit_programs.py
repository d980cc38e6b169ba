"""The programs of a batch's model: one for each way through its branches on which some problem starts."""

import threading
from functools import cached_property

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.batch.functions import MOST_BRANCHES, CurveFunction, Sample, taken
from almton_core.data.xdata import at_points
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fitting.programs import Check, ModelProgram, curve_program, verify
from almton_core.linalg.vectors import agree


class Programs:
    """Threads share it. It raises `UnsupportedObjectiveError` if the model has no program that is true."""

    def __init__(self, sample: Sample, fixed: Mask | None) -> None:
        model: CurveFunction = sample.function
        self._model = model
        self._fixed = fixed
        self._lock = threading.Lock()
        self._checks: list[Check] = []
        for k, x in enumerate(sample.x):
            data = taken(sample.data, k)
            self._checks.append((x, data[0] if data else None, model.single(x, data)))
        self._found = [self._built(*self._checks[0][:2])]

    def _built(self, x: Array, own: Array | None) -> ModelProgram:
        model = self._model
        xdata = model.args[0] if own is None else own
        program = curve_program(
            model.fun,
            xdata,
            x,
            model.size,
            is_shared=own is None,
            fixed=self._fixed,
            from_own=model.xdata_from,
        )
        verify(program, self._checks, self._fixed)
        return program

    @property
    def first(self) -> ModelProgram:
        return self._found[0]

    def get(self, number: int, x: Array, own: Array | None) -> ModelProgram | None:
        """A new one is traced at x. None if that fails, or if there are too many."""
        with self._lock:
            if number == len(self._found) < MOST_BRANCHES:
                try:
                    self._found.append(self._built(x, own))
                except UnsupportedObjectiveError:
                    return None
            return self._found[number] if number < len(self._found) else None

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether dropping points leaves the other values as they are.

        Each point is dropped in some trial.
        """
        model, (x, own, values) = self._model, self._checks[0]
        assert values is not None
        xdata = model.args[0] if own is None else model.xdata_from(own)
        places = np.arange(model.size)
        try:
            for kept in (places % 3 != 0, places % 3 != 1, places % 3 != 2):
                fewer = model.fun(at_points(xdata, kept.reshape(model.points)), *x)
                if not agree(np.broadcast_to(fewer, kept.sum()), values[kept]):
                    return False
        except Exception:
            return False
        return True
