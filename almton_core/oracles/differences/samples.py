"""The calls that differences make of the user's functions: counted, and remembered near the latest point."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.errors import unless_undefined
from almton_core.linalg.vectors import all_finite, typical_size
from almton_core.oracles.differences.stencils import (
    Sampler,
)
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope


class Samples(threading.local):
    """Each thread has its own counts, and its own record of what was `found` at its latest point."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self._typical = objective, typical_size(objective.x0)
        self.calls = [0, 0, 0]
        self._point = b""
        self._found: dict[str, Any] = {}
        self._values: dict[bytes, float] = {}

    def size(self, x: Array) -> Array:
        """The length on which the first step in each variable is based."""
        return np.maximum(np.abs(x), self._typical)

    def found(self, x: Array) -> dict[str, Any]:
        """What one derivative at x leaves for the next."""
        if self._point != (key := x.tobytes()):
            self._point, self._found, self._values = key, {}, {}
        return self._found

    def is_latest(self, x: Array) -> bool:
        return self._point == x.tobytes()

    def forget(self, x: Array) -> None:
        if self._point == x.tobytes():
            self._point, self._values = b"", {}

    def value(self, x: Array) -> float:
        """f(x), or NaN outside the domain."""
        self.calls[0] += 1
        return self.objective.value_or_nan(x)

    def kept_value(self, x: Array) -> float:
        """The same, remembered for the Hessian at the latest point."""
        if (value := self._values.get(key := x.tobytes())) is None:
            value = self._values[key] = self.value(x)
        return value

    def keep(self, x: Array, value: float) -> None:
        """Make x the latest point."""
        self.found(x)
        self._values[x.tobytes()] = value

    def kept_values(self, points: list[Array]) -> Array:
        self.fetch(points)
        return np.array([self._values[point.tobytes()] for point in points])

    def known_value(self, x: Array) -> float:
        """From memory if it is there, but not added to it: a Hessian's n^2 points are needed only once."""
        value = self._values.get(x.tobytes())
        return self.value(x) if value is None else value

    def values(self, points: list[Array]) -> Array:
        """On the run's workers, if it has any."""
        if current_scope().map is None or len(points) < 2:
            return np.array([self.value(point) for point in points])
        self.calls[0] += len(points)
        return self.objective.values_side_by_side(points)

    def fetch(self, points: list[Array]) -> None:
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._values}
        self._values.update(zip(new, self.values(list(new.values())).tolist(), strict=True))

    def apply(self, formula: Callable[..., Array], value: Sampler, x: Array, steps: Array) -> Array:
        """A difference formula. With workers, a dry run first lists its points."""
        if current_scope().map is not None:
            points: list[Array] = []
            formula(along_movable(lambda point: points.append(point) or 0.0, x), x, steps)  # type: ignore[func-returns-value]
            self.fetch(points)
        return formula(value, x, steps)

    def gradient(self, x: Array) -> Array:
        """The user's gradient, or NaN outside its domain."""
        gradient = self.derivative(1, self.movable_gradient, x)
        return np.full(x.size, math.nan) if gradient is None else np.asarray(gradient)

    def movable_gradient(self, x: Array) -> Array:
        box, gradient = current_scope().box, self.objective.gradient(x)
        return gradient if box is None else box.without_fixed(gradient)

    def derivative(self, order: int, function: Sampler, x: Array, calls: int = 1) -> Any:
        """A supplied derivative of this order at x, or None outside its domain."""
        self.calls[order] += calls
        if (result := unless_undefined(function, x, None)) is None:
            return None
        result = own_copy(result)
        return result if all_finite(result if isinstance(result, np.ndarray) else result.data) else None


def along_movable(function: Sampler, x: Array, held: Mask | bool = False) -> Sampler:
    """The function as if it did not depend on these variables, or on those that equal bounds fix."""
    box = current_scope().box
    if not np.any(still := held if box is None else box.fixed | held):
        return function
    return lambda y: function(np.where(still, x, y))


def own_copy(array: Any) -> Any:
    """A copy that can be added and compared, whatever sparse format it came in."""
    return array.copy() if isinstance(array, np.ndarray) else sparse.csr_array(array, dtype=float, copy=True)
