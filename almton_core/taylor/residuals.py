"""The user's residuals and their Jacobian: counted, checked, and never called outside the bounds."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import FLOAT64, Array, real_array
from almton_core.errors import BadReturnError, unless_undefined
from almton_core.taylor.objective import Objective, OutsideBoundsError
from almton_core.taylor.scope import SCOPE, check_deadline

# A run tries at most this many further points before it comes back to one.
REMEMBERED = 8


class Residuals:
    """Serves one fit. Each method takes a flat x. `size` is the number of residuals, once it is known."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.size, self.calls, self.jacobian_calls = objective, 0, 0, 0
        self._known: dict[bytes, Array] = {}

    def evaluate(self, x: Array) -> Array:
        """A new call of the user's function."""
        self.calls += 1
        try:
            returned = self.objective.call(self.objective.fun, x)
        except OutsideBoundsError:
            self.calls -= 1
            raise
        is_plain = type(returned) is np.ndarray and returned.dtype is FLOAT64
        vector: Array = (returned.copy() if is_plain else _real(returned, "fun")).ravel()
        if vector.size != self.size or not self.size:
            if self.size or not vector.size:
                wanted = f"{self.size} residuals at every x" if self.size else "at least one residual"
                raise BadReturnError(f"fun must return {wanted}, but returned {vector.size}.")
            self.size = vector.size
        return vector

    def at(self, x: Array) -> Array:
        """The residuals, from memory if x is among the latest points. Do not write to them."""
        if (vector := self._known.get(key := x.tobytes())) is None:
            vector = self._known[key] = self.evaluate(x)
            if len(self._known) > REMEMBERED:
                del self._known[next(iter(self._known))]
        return vector

    def value_or_nan(self, x: Array) -> Array:
        """The residuals, or NaN for each outside the domain. Workers call it by this name."""
        vector = unless_undefined(self.evaluate, x, None)
        return np.full(self.size, math.nan) if vector is None else vector

    def rows(self, points: Array) -> Array:
        """`value_or_nan` at each row of `points`, on the workers of the run if it has any."""
        scope = SCOPE.get()
        if scope is None or scope.map is None or len(points) < 2:
            return np.array([self.value_or_nan(point) for point in points]).reshape(-1, self.size)
        check_deadline()
        inside = [i for i, point in enumerate(points) if scope.box is None or scope.box.contains(point)]
        rows = np.full((len(points), self.size), math.nan)
        # On threads the workers would count in this object, and in processes they could not.
        twin: Any = vars(self).setdefault("_twin", Residuals(self.objective))
        twin.size = self.size
        rows[inside] = np.reshape(scope.map(twin, list(points[inside])), (-1, self.size))
        self.calls += len(inside)
        return rows

    def jacobian(self, x: Array) -> Any:
        """The user's Jacobian, as a new array or sparse array."""
        returned, shape = self.objective.call(self.objective.jac, x), (self.size, x.size)
        self.jacobian_calls += 1
        if hasattr(returned, "matvec"):
            returned = returned @ np.eye(returned.shape[1])
        if sparse.issparse(returned):
            matrix = sparse.csr_array(returned, dtype=float, copy=True)
        elif (matrix := _real(returned, "jac")).ndim != 2 and (matrix.ndim > 2 or 1 in shape):
            with suppress(ValueError):
                matrix = matrix.reshape(shape)
        if matrix.shape != shape:
            raise BadReturnError(
                f"jac must return a matrix of shape {shape}, a row for each residual, not {matrix.shape}."
            )
        return matrix


def _real(returned: Any, name: str) -> Array:
    try:
        if not np.iscomplexobj(returned):
            return real_array(returned, f"The result of {name}")
    except (TypeError, ValueError) as error:
        raise BadReturnError(str(error)) from None
    # A negative number to a fractional power is complex in Python, so this can be an edge of the domain.
    if np.any(np.imag(returned)):
        raise ValueError(f"{name} returned complex numbers. Give real and imaginary parts as separate rows.")
    return real_array(np.real(returned), name)
