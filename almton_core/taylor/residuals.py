"""The user's residuals and their Jacobian: counted, checked, and never called outside the bounds."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import FLOAT64, Array, Mask, real_array
from almton_core.errors import DOMAIN_ERRORS, BadReturnError
from almton_core.linalg.vectors import dot
from almton_core.taylor.box import Box
from almton_core.taylor.losses import Loss
from almton_core.taylor.objective import Objective, OutsideBoundsError
from almton_core.taylor.scope import check_deadline, current_scope

# A run tries at most this many further points before it comes back to one.
REMEMBERED = 8


class Residuals:
    """Serves one fit. Each method takes a flat x. Masked residuals are left out.

    `size` is their number, once it is known. `last` is the point of the last call, if that is known, and
    `last_error` the last error that was taken for an edge of the domain.
    """

    def __init__(self, objective: Objective, box: Box | None = None, loss: Loss | None = None) -> None:
        self.objective, self.box, self.loss = objective, box, loss
        self.size = self.calls = self.jacobian_calls = 0
        self.last: Array | None = None
        self.last_error = ""
        self.kept: Mask | None = None
        unlimited = np.full(objective.x0.size, math.inf)
        self.lower: Array = -unlimited if box is None else box.lower
        self.upper: Array = unlimited if box is None else box.upper
        self._known: dict[bytes, Array] = {}
        self._twin: Residuals | None = None
        fun, shape, args = objective.fun, objective.shape, objective.args
        self._fun = fun if len(shape) == 1 and not args else _Shaped(fun, shape, args)

    def cost(self, r: Array) -> float:
        return 0.5 * dot(r, r) if self.loss is None else self.loss.cost(r)

    def evaluate(self, x: Array) -> Array:
        """A new call of the user's function."""
        if self.box is not None and not self.box.contains(x):
            raise OutsideBoundsError
        current_scope().spend(1)
        return self.inside(x)

    def inside(self, x: Array) -> Array:
        """The same at a point that is known to be within the bounds."""
        if self.calls:
            check_deadline()
        self.calls, self.last = self.calls + 1, x
        return self._vector(self._fun(x.copy()))

    def at(self, x: Array) -> Array:
        """The residuals, from memory if x is among the latest points. Do not write to them."""
        if (vector := self._known.get(key := x.tobytes())) is None:
            vector = self._known[key] = self.evaluate(x)
            if len(self._known) > REMEMBERED:
                del self._known[next(iter(self._known))]
        return vector

    def value_or_nan(self, x: Array) -> Array:
        """The residuals, or NaN for each outside the domain. x is within the bounds. Workers call this."""
        try:
            return self.inside(x)
        except DOMAIN_ERRORS as error:
            return self._undefined(error)

    def rows(self, points: Array, *, inside: bool = False) -> Array:
        """`value_or_nan` at each row of `points`, on the workers of the run if it has any.

        Unless they are all known to be `inside` the bounds, those that are not get NaN without a call.
        """
        rows, scope = np.empty((len(points), self.size)), current_scope()
        if not (inside or self.box is None or self.box.contains(points)):
            within = ((points >= self.lower) & (points <= self.upper)).all(axis=1)
            rows[~within], rows[within] = math.nan, self.rows(points[within], inside=True)
            return rows
        scope.spend(len(points))
        if scope.map is not None and len(points) > 1:
            check_deadline()
            # On threads the workers would count in this object, and in processes they could not.
            self._twin = twin = self._twin or Residuals(self.objective)
            twin.size, twin.kept = self.size, self.kept
            rows[:], self.last = scope.map(twin, list(points)), None
            self.calls += len(points)
        else:
            self._fill(rows, points, scope.deadline < math.inf)
        return rows

    def probes(self, points: Array) -> Array:
        """`rows` at points that the run did not need, where any error marks an edge."""
        try:
            return self.rows(points)
        except Exception:
            if len(points) == 1:
                return np.full((1, self.size), math.nan)
        return np.vstack([self.probes(point[None]) for point in points])

    def _fill(self, rows: Array, points: Array, has_deadline: bool) -> None:
        """Most of a small fit's calls pass through here, so the usual result takes no further step."""
        fun, usual, self.last = self._fun, (self.size,) if self.kept is None else None, None
        for i, point in enumerate(points.copy()):
            if has_deadline:
                check_deadline()
            self.calls += 1
            try:
                r = fun(point)
                rows[i] = (
                    r
                    if type(r) is np.ndarray and r.shape == usual and r.dtype is FLOAT64
                    else self._vector(r)
                )
            except DOMAIN_ERRORS as error:
                rows[i] = self._undefined(error)

    def _undefined(self, error: Exception) -> Array:
        if isinstance(error, BadReturnError):
            raise error
        self.last_error = f"{type(error).__name__}: {error}"
        return np.full(self.size, math.nan)

    def _vector(self, returned: Any) -> Array:
        if type(returned) is np.ndarray and returned.dtype is FLOAT64 and self.kept is None:
            vector: Array = returned.flatten()
        else:
            vector = self._unmasked(returned)
        if vector.size != self.size or not self.size:
            if self.size or not vector.size:
                wanted = f"{self.size} residuals at every x" if self.size else "at least one residual"
                raise BadReturnError(f"fun must return {wanted}, but returned {vector.size}.")
            self.size = vector.size
        return vector

    def _unmasked(self, returned: Any) -> Array:
        """The mask at the start marks missing data. What is masked only later is undefined there."""
        if isinstance(returned, list | tuple) and any(np.ma.isMaskedArray(each) for each in returned):
            returned = np.ma.stack(returned)
        if not np.ma.isMaskedArray(returned) and self.kept is None:
            return _real(returned, "fun").ravel()
        vector, masked = _real(np.ma.filled(returned, 0), "fun").ravel(), np.ma.getmaskarray(returned).ravel()
        if not self.size and masked.any():
            self.kept = ~masked
        vector[masked] = math.nan
        if self.kept is None:
            return vector
        if masked.size != self.kept.size or not (masked | self.kept).all():
            raise BadReturnError(
                "fun masked residuals at x0 that it does not mask elsewhere. Mask only missing data, and "
                "start where the model is defined at all other points."
            )
        return vector[self.kept]

    def jacobian(self, x: Array) -> Any:
        """The user's Jacobian, as a new array or sparse array."""
        shape = (self.size if self.kept is None else self.kept.size, x.size)
        if self.box is not None and not self.box.contains(x):
            raise OutsideBoundsError
        check_deadline()
        current_scope().spend(1)
        self.jacobian_calls += 1
        returned = self.objective.jac(x.reshape(self.objective.shape).copy(), *self.objective.args)
        if hasattr(returned, "matvec"):
            returned = returned @ np.eye(returned.shape[1])
        if sparse.issparse(returned):
            matrix = sparse.csr_array(returned, dtype=float, copy=True)
        elif (matrix := _real(returned, "jac")).ndim != 2 and (matrix.ndim > 2 or 1 in shape):
            with suppress(ValueError):
                matrix = matrix.reshape(shape)
        if matrix.shape == shape and self.kept is not None:
            return matrix[self.kept]
        if matrix.shape != (self.size, x.size):
            raise BadReturnError(
                f"jac must return a matrix of shape {shape}, a row for each residual, not {matrix.shape}."
            )
        return matrix


class _Shaped:
    """The user's function of a flat x alone. Unlike a closure, it can be sent to workers."""

    def __init__(self, fun: Any, shape: tuple[int, ...], args: tuple[Any, ...]) -> None:
        self._fun, self._shape, self._args = fun, shape, args

    def __call__(self, x: Array) -> Any:
        return self._fun(x.reshape(self._shape), *self._args)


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
