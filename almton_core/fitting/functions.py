"""The user's residuals and their Jacobian: counted, checked, and never called outside the bounds."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import FLOAT64, Array, Mask, real_array
from almton_core.data.containers import opened
from almton_core.data.curve import is_container
from almton_core.errors import DOMAIN_ERRORS, BadReturnError
from almton_core.fitting import grouped
from almton_core.fitting.curve import Curve
from almton_core.linalg.vectors import EPS
from almton_core.problem.box import Box
from almton_core.problem.scope import OutsideBoundsError, check_deadline, current_scope

# A run tries at most this many further points before it comes back to one.
REMEMBERED = 8
# The relative error of a column that is exact but for rounding.
EXACT_ACCURACY = 8.0 * EPS


def curve_functions(curve: Curve, jac: Any, n: int, box: Box | None) -> "Functions":
    weighted = partial(curve.weighted_jacobian, jac) if callable(jac) else None
    return Functions(partial(_curve_residuals, curve.model, curve), (n,), (), weighted, box, curve)


def _curve_residuals(model: Callable[..., Any], curve: Curve, p: Any) -> Any:
    """The model is an argument of its own, since the tracer looks into those."""
    return curve.misfit(model(curve.xdata, *p))


class Functions:
    """Serves one fit. Each method takes a flat x. Masked residuals are left out, and the others `kept`.

    `fun` takes that x alone. `size` is the number of residuals, once it is known. `last_error` is the last
    error that was taken for an edge of the domain.
    """

    def __init__(
        self,
        given: Callable[..., Any],
        shape: tuple[int, ...],
        args: tuple[Any, ...],
        jac: Callable[..., Any] | None,
        box: Box | None,
        curve: Curve | None = None,
    ) -> None:
        self.given, self.shape, self.args, self.jac = given, shape, args, jac
        self.box = box
        self.curve = curve
        self.fun = given if len(shape) == 1 and not args else _Shaped(given, shape, args)
        self.size = self.calls = self.jacobian_calls = 0
        self.last_error: Exception | None = None
        self.kept: Mask | None = None
        self.has_jacobian = jac is not None
        self.accuracy = EXACT_ACCURACY
        self.is_sparse = False
        self._grouped: grouped.GroupedDifferences | None = None
        self._known: dict[bytes, Array] = {}
        self._twin: Functions | None = None

    def use_pattern(self, pattern: Any, x0: Array) -> None:
        """Find the Jacobian by differences, knowing which of its entries may be nonzero."""
        self._grouped = grouped.GroupedDifferences(pattern, x0)
        self.has_jacobian = self.is_sparse = True
        self.accuracy = grouped.ACCURACY

    @property
    def twin(self) -> "Functions":
        """For workers. On threads they would count in this object, and in processes they could not."""
        if self._twin is None:
            self._twin = Functions(self.given, self.shape, self.args, None, None)
            self._twin.size = self.size
            self._twin.kept = self.kept
        return self._twin

    def call(self, x: Array) -> Array:
        """A new call at a point that is within the bounds."""
        if self.calls:
            check_deadline()
        self.calls += 1
        return self.vector(self.fun(x.copy()))

    def at(self, x: Array) -> Array:
        """The residuals, from memory if x is among the latest points. Do not write to them."""
        if (vector := self._known.get(key := x.tobytes())) is None:
            if self.box is not None and not self.box.contains(x):
                raise OutsideBoundsError
            current_scope().spend(1)
            vector = self._known[key] = self.call(x)
            if len(self._known) > REMEMBERED:
                del self._known[next(iter(self._known))]
        return vector

    def value_or_nan(self, x: Array) -> Array:
        """The residuals, or NaN for each outside the domain. x is within the bounds. Workers call this."""
        try:
            return self.call(x)
        except BadReturnError:
            raise
        except DOMAIN_ERRORS as error:
            self.last_error = error
            return np.full(self.size, math.nan)

    def rows(self, points: Array) -> Array:
        """`value_or_nan` at each row of `points`, on the workers of the run if it has any."""
        scope = current_scope()
        scope.spend(len(points))
        if scope.map is None or len(points) < 2:
            return np.array([self.value_or_nan(point) for point in points])
        check_deadline()
        self.calls += len(points)
        return np.array(scope.map(self.twin, list(points)))

    def vector(self, returned: Any) -> Array:
        """What the function has returned, as a new flat array."""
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
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if any(np.ma.isMaskedArray(each) or is_container(each) for each in parts):
            returned = opened(returned, "The result of fun").loaded("The result of fun")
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
        """The user's Jacobian, or that from its pattern, as a new array or sparse array."""
        if self._grouped is not None:
            return self._grouped(self, x)
        assert self.jac is not None
        shape = (self.size if self.kept is None else self.kept.size, x.size)
        if self.box is not None and not self.box.contains(x):
            raise OutsideBoundsError
        check_deadline()
        current_scope().spend(1)
        self.jacobian_calls += 1
        returned = self.jac(x.reshape(self.shape).copy(), *self.args)
        if hasattr(returned, "matvec"):
            returned = returned @ np.eye(returned.shape[1])
        self.is_sparse = sparse.issparse(returned)
        if self.is_sparse:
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
