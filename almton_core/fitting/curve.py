"""A model and its data, as residuals of unit variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.data.containers import numbers
from almton_core.data.curve import Form, Points
from almton_core.errors import BadReturnError
from almton_core.fitting.baseline import chi2_of_constants
from almton_core.problem.counts import SOFTENING, information_scales, residuals_of_counts


class Curve(NamedTuple):
    """The model gives all of y, whose flat entries have a residual where they are `kept`.

    The `weights` are a number, a vector or a matrix. `fixed` marks the parameters that are only constants.
    """

    model: Callable[..., Any]
    xdata: Any
    y: Any
    weights: Array | None = None
    kept: Mask | None = None
    form: Form = Form()
    fixed: Mask | None = None
    is_counts: bool = False

    @classmethod
    def of(
        cls, model: Callable[..., Any], points: Points, form: Form, fixed: Mask | None, *, is_counts: bool
    ) -> "Curve":
        return cls(model, points.xdata, points.y, points.weights(), points.kept, form, fixed, is_counts)

    @property
    def is_correlated(self) -> bool:
        return self.weights is not None and self.weights.ndim == 2

    @property
    def is_complex(self) -> bool:
        return bool(self.y.dtype.kind == "c")

    def values(self, returned: Any) -> Any:
        """What the model has returned, in the unit and the shape of y, or as one number."""
        y = self.y
        predicted = returned if type(returned) is np.ndarray else self.form.values_of(returned)
        if (shape := getattr(predicted, "shape", None)) == y.shape:
            return predicted
        shape = np.shape(predicted) if shape is None else shape
        if shape == (y.size,) and min(y.shape) > 1:
            return np.reshape(predicted, y.shape)
        # A column less a row would be a matrix, and its fit nonsense.
        if shape not in ((), (1,), y.shape) and y.size > 1:
            raise BadReturnError(f"f must return an array of the shape of ydata, {y.shape}, not {shape}.")
        return predicted

    def by_residual(self, flat: Any) -> Any:
        """From a row for each entry of y to one for each residual."""
        chosen = flat if self.kept is None else flat[self.kept]
        return np.concatenate([chosen.real, chosen.imag]) if self.is_complex else chosen

    def weighted(self, rows: Any) -> Any:
        weights = self.weights
        if weights is None or weights.ndim == 2:
            return rows if weights is None else weights @ rows
        if sparse.issparse(rows):
            return sparse.diags_array(np.broadcast_to(weights, rows.shape[0])) @ rows
        return weights * rows if rows.ndim == 1 else weights[:, None] * rows

    @property
    def observed(self) -> Array:
        """The entry of y behind each residual."""
        return np.asarray(self.by_residual(self.y.ravel()))

    @property
    def cost_offset(self) -> float:
        """What the residuals of zero counts add to the cost, so that they have a slope."""
        return 0.5 * SOFTENING * np.count_nonzero(self.observed == 0.0) if self.is_counts else 0.0

    def _means(self, returned: Any) -> Array:
        values = np.ma.filled(numbers(self.values(returned), "The result of f"), np.nan)
        return np.asarray(self.by_residual(np.broadcast_to(values, self.y.shape).ravel()))

    def information(self, p: Array) -> Array:
        """For counts: the factor for each row of J with which J'J is Fisher's information."""
        return information_scales(self._means(self.model(self.xdata, *p)), self.observed)

    def baseline(self) -> float:
        """Chi-square of the best constant."""
        y, weights = self.observed, self.weights
        if not (self.is_correlated or self.is_complex):
            rows = None if weights is None else np.ascontiguousarray(np.broadcast_to(weights, y.size))[None]
            return float(chi2_of_constants(np.ascontiguousarray(y)[None], rows, None, self.is_counts)[0])
        parts = 2 if self.is_complex else 1
        constants, data = self.weighted(np.repeat(np.eye(parts), y.size // parts, axis=0)), self.weighted(y)
        left = data - constants @ np.linalg.lstsq(constants, data)[0]
        return float(left @ left)

    def misfit(self, returned: Any) -> Any:
        if self.is_counts:
            return residuals_of_counts(self._means(returned), self.observed)[0]
        return self.weighted(self.by_residual((self.values(returned) - self.y).ravel()))

    def weighted_jacobian(self, jac: Callable[..., Any], p: Array) -> Any:
        matrix, size = jac(self.xdata, *p), self.y.size
        if sparse.issparse(matrix):
            matrix = matrix.toarray() if self.is_complex else sparse.csr_array(matrix)
        else:
            matrix = np.asarray(matrix)
            matrix = matrix[:, None] if matrix.shape == (size,) and p.size == 1 else matrix
            matrix = matrix.reshape(size, p.size) if matrix.shape == (*self.y.shape, p.size) else matrix
        if matrix.shape != (size, p.size):
            # Without a mask, a wrong shape gets its message from the caller.
            if self.kept is None:
                return matrix
            raise BadReturnError(f"jac must return a matrix of shape {(size, p.size)}, not {matrix.shape}.")
        if self.fixed is not None and not sparse.issparse(matrix):
            matrix = np.where(self.fixed, 0.0, matrix)
        if self.is_counts:
            slopes = residuals_of_counts(self._means(self.model(self.xdata, *p)), self.observed)[1]
            return self._replace(weights=slopes).weighted(self.by_residual(matrix))
        return self.weighted(self.by_residual(matrix))
