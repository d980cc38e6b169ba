"""SciPy's robust losses. Each gives rho and its first two derivatives at z, the squared scaled residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.errors import BadReturnError

Derivatives = tuple[Array, Array, Array]


def soft_l1(z: Array) -> Derivatives:
    root = np.sqrt(1.0 + z)
    return 2.0 * z / (root + 1.0), 1.0 / root, -0.5 / root**3


def huber(z: Array) -> Derivatives:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1.0, z, 2.0 * root - 1.0), 1.0 / root, np.where(z <= 1.0, 0.0, -0.5 / root**3)


def cauchy(z: Array) -> Derivatives:
    slope = 1.0 / (1.0 + z)
    return np.log1p(z), slope, -slope * slope


def arctan(z: Array) -> Derivatives:
    slope = 1.0 / (1.0 + z * z)
    return np.arctan(z), slope, -2.0 * z * slope * slope


LOSSES = {each.__name__: each for each in (soft_l1, huber, cauchy, arctan)}


class Loss(NamedTuple):
    """The cost is the sum of scale^2 rho((r / scale)^2) / 2."""

    rho: Callable[[Array], Any]
    scale: float

    def cost(self, r: Array) -> float:
        return 0.5 * self.scale**2 * float(self._at(r)[0].sum()) if np.isfinite(r).all() else np.nan

    def derivatives(self, r: Array) -> Derivatives:
        """The cost's first and second derivative in each residual, and the first over the residual."""
        return self.terms(r)[1:]

    def terms(self, r: Array) -> tuple[Array, Array, Array, Array]:
        """Each residual's part of the cost, and then its `derivatives`."""
        value, slope, bend = self._at(r)
        return 0.5 * self.scale**2 * value, slope * r, slope + 2.0 * bend * (r / self.scale) ** 2, slope

    def _at(self, r: Array) -> Array:
        values = real_array(self.rho((r / self.scale) ** 2), "The result of loss")
        if values.shape != (3, r.size):
            raise BadReturnError(
                f"loss must return rho and two derivatives, of shape {(3, r.size)}, not {values.shape}."
            )
        return values
