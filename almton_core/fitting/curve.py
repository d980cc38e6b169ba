"""A model and its data, as residuals of unit variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.data.curve import Form, Points
from almton_core.errors import BadReturnError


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

    @classmethod
    def of(cls, model: Callable[..., Any], points: Points, form: Form, fixed: Mask | None) -> "Curve":
        return cls(model, points.xdata, points.y, points.weights(), points.kept, form, fixed)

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

    def misfit(self, returned: Any) -> Any:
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
        return self.weighted(self.by_residual(matrix))
