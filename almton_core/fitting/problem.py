"""What the parts of one fit share: its residuals, their Jacobian, and the scale of its errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.errors import unless_undefined
from almton_core.linalg.compiled.fit_steps import rounding_of
from almton_core.linalg.vectors import EPS, TINY, all_finite, dot, typical_size
from almton_core.models.gauss_newton import GaussNewton, gauss_newton, loss_weights, weighted
from almton_core.oracles.residuals import grouped
from almton_core.oracles.residuals.differences import OFFSET, Differences
from almton_core.taylor.residuals import Residuals

# The relative error of a column from forward differences, and of one that is exact but for rounding.
FORWARD_ACCURACY, EXACT_ACCURACY = 1e-7, 8.0 * EPS
# A sparse Jacobian of at most this many entries is quicker as a dense one.
SMALL_JACOBIAN = 20_000
# The scatter of the data counts as no less than this many noise levels of the model.
LEAST_SCATTER = 10.0


class Point(NamedTuple):
    """The cost is NaN where the residuals are undefined."""

    x: Array
    r: Array
    cost: float


class Slopes(NamedTuple):
    """A Jacobian with a row for each parameter, the relative error of each, and how much rank it lacks."""

    matrix: Any
    accuracy: float
    nullity: int = 0


class Problem:
    """If `absolute`, each residual is known to have unit variance."""

    def __init__(self, residuals: Residuals, pattern: Any, *, absolute: bool) -> None:
        self.residuals, self.absolute, self.njev = residuals, absolute, 0
        self._noise, self._cost_at_noise = 0.0, math.inf
        self.lower, self.upper, self.x0 = residuals.lower, residuals.upper, residuals.objective.x0
        self.differences, self.typical = Differences(residuals), typical_size(self.x0)
        self.jacobian: Callable[[Array], Any] | None = None
        self.is_sparse, self._accuracy = pattern is not None, EXACT_ACCURACY
        if residuals.objective.jac is not None:
            self.jacobian = residuals.jacobian
        elif pattern is not None:
            self.jacobian, self._accuracy = grouped.GroupedDifferences(residuals, pattern), grouped.ACCURACY
        self._largest = np.maximum(self.typical, OFFSET)

    def point(self, x: Array, r: Array | None = None) -> Point:
        r = self.residuals.value_or_nan(x) if r is None else r
        cost = self.residuals.cost(r)
        return Point(x, r, cost if cost < math.inf else math.nan)

    def lowest(self, points: Array, values: Array, best: Point) -> Point:
        for x, r in zip(points, values, strict=True):
            best = Point(x.copy(), r, cost) if (cost := self.residuals.cost(r)) < best.cost else best
        return best

    def slopes(self, point: Point) -> Slopes | None:
        """The cheapest Jacobian, or None if it is not finite."""
        self.njev += 1
        if self.jacobian is None:
            matrix = self.differences.forward(point.x, point.r)
            return Slopes(matrix, FORWARD_ACCURACY) if all_finite(matrix.ravel()) else None
        return self.supplied(point.x)

    def supplied(self, x: Array) -> Slopes | None:
        assert self.jacobian is not None
        # At the start, an error in the user's function is theirs to see.
        found = self.jacobian(x) if x is self.x0 else unless_undefined(self.jacobian, x, None)
        if found is None:
            return None
        self.is_sparse = sparse.issparse(found)
        if self.is_sparse and math.prod(found.shape) > SMALL_JACOBIAN:
            return Slopes(sparse.csr_array(found.T), self._accuracy) if all_finite(found.data) else None
        matrix = np.ascontiguousarray((found.toarray() if self.is_sparse else found).T)
        return Slopes(matrix, self._accuracy) if all_finite(matrix.ravel()) else None

    def derivatives(self, r: Array) -> tuple[Array, Array]:
        """The cost's first and second derivatives in each residual."""
        loss = self.residuals.loss
        return (r, np.ones(r.size)) if loss is None else loss.derivatives(r)[:2]

    def model(self, point: Point, slopes: Slopes, floor: float = 1.0) -> tuple[GaussNewton, Array | None]:
        """The Gauss-Newton model, and under a loss the weights of its residuals: see `loss_weights`."""
        if (loss := self.residuals.loss) is None:
            return gauss_newton(slopes.matrix, point.r, slopes.accuracy), None
        pull, bends, shares = loss.derivatives(point.r)
        weights = loss_weights(bends, shares, floor)
        return gauss_newton(weighted(slopes.matrix, weights), pull / weights, slopes.accuracy), weights

    def along_jacobian(self, point: Point, slopes: Slopes, change: Array) -> Array:
        """The part of a change in r that the free parameters can undo."""
        model = gauss_newton(slopes.matrix, -change, slopes.accuracy)
        step = model.step(self.off_bounds(point.x), np.zeros(point.x.size), self.typical, math.inf).step
        return np.asarray(step @ slopes.matrix)

    def rounding(self, point: Point, slopes: Slopes) -> tuple[float, bool]:
        """The norm of the noise in r, and whether r is zero to rounding."""
        if isinstance(slopes.matrix, np.ndarray):
            level, is_zero = rounding_of(slopes.matrix, point.x, point.r, self._largest)
        else:
            sizes = np.abs(point.x), np.minimum(np.abs(point.x), self._largest)
            terms = np.array([size @ abs(slopes.matrix) for size in sizes])
            level = rounding_of(terms[:1], np.ones(1), point.r, np.ones(1))[0]
            is_zero = rounding_of(terms[1:], np.ones(1), point.r, np.ones(1))[1]
        return max(level, self.measured_noise(point), TINY**0.5), is_zero

    def note_noise(self, point: Point, noise: float) -> None:
        self._noise, self._cost_at_noise = noise, point.cost

    def measured_noise(self, point: Point) -> float:
        """Noise beyond rounding. What was measured at twice the cost may have gone with the size of r."""
        return self._noise if point.cost > 0.5 * self._cost_at_noise else 0.0

    def variance(self, point: Point) -> float:
        """What the sum of squares changes by when chi-square changes by 1."""
        variance = 2.0 * abs(point.cost) / max(point.r.size - point.x.size, 1)
        return min(variance, 1.0) if self.absolute else variance

    def scatter(self, point: Point, noise: float) -> float:
        """The change in r over one standard error."""
        return max(math.sqrt(self.variance(point)), LEAST_SCATTER * noise)

    def cost_noise(self, point: Point, noise: float) -> float:
        """What that noise in r, if it is spread over the residuals, does to the cost."""
        return noise * (math.sqrt(dot(point.r, point.r) / point.r.size) + noise) + 4.0 * EPS * abs(point.cost)

    def gain(self, before: Point, after: Point) -> float:
        """The fall in chi-square."""
        return 2.0 * (before.cost - after.cost) / (self.variance(after) + TINY)

    def off_bounds(self, x: Array) -> Mask:
        return (x > self.lower) & (x < self.upper)

    def sizes(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.typical)
