"""The weighted residuals of a chunk of fits, with their first and second derivatives for any of its rows."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.batch.fit_verdict import axes_for
from almton_core.batch.functions import Data, Looped, Traces, merged, taken
from almton_core.fitting.problem import EXACT_ACCURACY, FORWARD_ACCURACY
from almton_core.linalg.compiled.compiling import compiled
from almton_core.linalg.vectors import EPS, all_finite, generic_direction
from almton_core.oracles.residuals.differences import FORWARD, STEP

# For its forward difference, a parameter counts as no smaller than this share of its start.
LEAST_SIZE = 1e-3
# The relative error of a column from central differences.
CENTRAL_ACCURACY = 1e-9
# Fewer lanes than this may all be at a singular point by chance.
FEW_LANES = 8


class Fits(NamedTuple):
    """A row for each problem. `weights` are 0 for a point that is left out, and empty if all are 1.

    `whitening` takes correlated residuals to independent ones. `points` counts those that are not left out.
    """

    y: Array
    weights: Array
    whitening: Array | None
    points: Array
    data: Data
    start: Array
    lower: Array
    upper: Array


class Curvature(NamedTuple):
    """The residuals and their Jacobian, and a function from a pull on the residuals to S and `bends`.

    `errors` are those of the differences along `axes`, and 0 if the derivatives are exact.
    """

    r: Array
    J: Array
    second: Callable[[Array], tuple[Array, Array]]
    axes: Array
    errors: Array


@compiled
def _weigh(values: Array, J: Array, y: Array, weights: Array, rows: Indices) -> Array:
    """Turn values into residuals, and their slopes into the Jacobian. Returns half the sums of squares."""
    costs = np.empty(rows.size)
    for i in range(rows.size):
        row, total = rows[i], 0.0
        if weights.size:
            for k in range(y.shape[1]):
                values[i, k] = (values[i, k] - y[row, k]) * weights[row, k] if weights[row, k] else 0.0
            for j in range(J.shape[1]):
                for k in range(y.shape[1]):
                    J[i, j, k] = J[i, j, k] * weights[row, k] if weights[row, k] else 0.0
        else:
            for k in range(y.shape[1]):
                values[i, k] -= y[row, k]
        for k in range(y.shape[1]):
            total += values[i, k] * values[i, k]
        costs[i] = 0.5 * total
    return costs


@compiled
def _contract(array: Array, pull: Array, weights: Array, rows: Indices) -> tuple[Array, Array]:
    """Each row of the array, once weighted: its product with the pull, and its norm."""
    products, norms = np.empty(rows.size), np.empty(rows.size)
    for i in range(rows.size):
        product, squares, own = 0.0, 0.0, i if len(array) > 1 else 0
        if weights.size:
            for k in range(pull.shape[1]):
                entry = array[own, k] * weights[rows[i], k] if weights[rows[i], k] else 0.0
                product, squares = product + entry * pull[i, k], squares + entry * entry
        else:
            for k in range(pull.shape[1]):
                product, squares = product + array[own, k] * pull[i, k], squares + array[own, k] ** 2
        products[i], norms[i] = product, math.sqrt(squares)
    return products, norms


class Differenced:
    """Derivatives from values alone. `strays` marks the rows that could not be evaluated in a block."""

    accuracy, final_accuracy = FORWARD_ACCURACY, CENTRAL_ACCURACY

    def __init__(self, evaluator: Looped, fits: Fits) -> None:
        self.evaluator, self.fits, self.strays = evaluator, fits, np.zeros(len(fits.y), bool)

    def _reporter(self, rows: Indices) -> Callable[[Indices], None]:
        return lambda lanes: self.strays.__setitem__(rows[lanes], True)

    def _whitened(self, array: Array) -> Array:
        """A product for each lane by itself, so that its rounding does not depend on the others."""
        assert self.fits.whitening is not None
        lanes = array.reshape(len(array), -1, array.shape[-1])
        return np.asarray(lanes @ self.fits.whitening.T).reshape(array.shape)

    def _residuals(self, values: Array, J: Array, rows: Indices) -> tuple[Array, Array, Array]:
        costs = _weigh(values, J, self.fits.y, self.fits.weights, rows)
        if self.fits.whitening is None:
            return values, J, costs
        r = self._whitened(values)
        return r, self._whitened(J) if J.size else J, 0.5 * (r * r).sum(axis=1)

    def at(self, x: Array, rows: Indices) -> tuple[Array, Array]:
        """The residuals, and half the sums of their squares."""
        values = self.evaluator.values(x, taken(self.fits.data, rows), self._reporter(rows))
        return self._residuals(values, np.empty((len(x), 0, 0)), rows)[::2]

    def linear(self, x: Array, rows: Indices, alike: int = 0) -> tuple[Array, Array, Array]:
        """The residuals, their Jacobian, and half the sums of their squares.

        The model is known to have the same values in the last `alike` lanes.
        """
        fits, (r, costs) = self.fits, self.at(x, rows)
        sizes = np.maximum(np.abs(x), LEAST_SIZE * np.abs(fits.start[rows]))
        steps = FORWARD * STEP * np.where(sizes > 0.0, sizes, 1.0)
        above, below = fits.upper[rows] - x, x - fits.lower[rows]
        turned = np.copysign(np.minimum(steps, 0.5 * np.maximum(above, below)), above - below)
        steps, J = (x + np.where(steps < above, steps, turned)) - x, np.zeros((*x.shape, r.shape[1]))
        for j in np.flatnonzero(steps.any(axis=0)):
            (moved := x.copy())[:, j] += steps[:, j]
            scales = np.where(steps[:, j] == 0.0, 0.0, 1.0 / steps[:, j])
            np.multiply(self.at(moved, rows)[0] - r, scales[:, None], out=J[:, j])
        return r, J, costs

    def quadratic(self, x: Array, rows: Indices) -> Curvature:
        """From central differences along each parameter that is on no bound, and one call for each pair."""
        fits, n, (r, J, _) = self.fits, x.shape[1], self.linear(x, rows)
        axes, noise = axes_for(x, r, J, fits.points[rows])
        room = np.minimum(fits.upper[rows] - x, x - fits.lower[rows])
        axes = (x + np.minimum(np.maximum(axes, 4.0 * EPS * np.abs(x)), 0.5 * room)) - x
        scales, units, mix = np.where(axes > 0.0, 1.0 / axes, 0.0), np.eye(n), generic_direction(n) / n**0.5

        def change(shares: Array) -> Array:
            return self.at(x + shares * axes, rows)[0] - r

        ahead, seconds, miss = [change(unit) for unit in units], [], 0.5 * (change(mix) - change(-mix))
        for j in range(n):
            seconds.append(ahead[j] + change(-units[j]))
            miss -= mix[j] * (first := ahead[j] - 0.5 * seconds[j])
            J[:, j] = np.where(axes[:, j, None] > 0.0, first * scales[:, j, None], J[:, j])

        def pairs() -> Iterator[tuple[int, int, Array, Array]]:
            for k in range(n):
                for l in range(k + 1):
                    mixed = seconds[k] if k == l else change(units[k] + units[l]) - ahead[k] - ahead[l]
                    yield k, l, scales[:, k] * scales[:, l], mixed

        def second(pull: Array) -> tuple[Array, Array]:
            return _summed(pairs(), pull, np.empty((0, 0)), rows, n)

        errors = noise + np.sqrt((miss * miss).sum(axis=1))
        return Curvature(r, J, second, axes, np.where(np.isnan(errors), math.inf, errors))


class Exact(Differenced):
    """Derivatives from traces. A formula that is not finite is tried with zero times anything as zero."""

    accuracy = final_accuracy = EXACT_ACCURACY
    evaluator: Traces
    # Once a whole block has needed that, as for t ** b at t = 0, it comes first. It changes no finite value.
    _needs_strong = False

    def linear(self, x: Array, rows: Indices, alike: int = 0) -> tuple[Array, Array, Array]:
        r, J, costs = self._linear(x, rows, alike, self._needs_strong)
        return r, self._finite(J, costs, x, rows), costs

    def _linear(self, x: Array, rows: Indices, alike: int, strong: bool) -> tuple[Array, Array, Array]:
        size, repeats = self.fits.y.shape[1], 0 if self.evaluator.has_branches else max(alike - 1, 0)
        own = rows[: rows.size - repeats]
        values, J = self.evaluator.gathered(
            x[: own.size], taken(self.fits.data, own), self._reporter(own), [(size,), (x.shape[1], size)],
            lambda trace, points, data: trace.jacobian(points, data, size, len(points) + repeats, strong),
        )  # fmt: skip
        return self._residuals(values, J, rows)

    def _finite(self, J: Array, costs: Array, x: Array, rows: Indices) -> Array:
        if not all_finite(J.ravel()):
            again = np.flatnonzero(np.isfinite(costs) & ~np.isfinite(J.sum(axis=(1, 2))))
            self._needs_strong |= again.size == len(x) >= FEW_LANES
            if again.size:
                J[again] = self._mended(x[again], rows[again])
        return J

    def _mended(self, x: Array, rows: Indices) -> Array:
        """What strong zeros leave undefined, such as a root's slope at a bound, is taken from differences."""
        J = self._linear(x, rows, 0, True)[1]
        if (again := np.flatnonzero(~np.isfinite(J.sum(axis=(1, 2))))).size:
            differences = super().linear(x[again], rows[again])[1]
            J[again] = np.where(np.isfinite(J[again]), J[again], differences)
        return J

    def quadratic(self, x: Array, rows: Indices, strong: bool = False) -> Curvature:
        fits, (count, n), size = self.fits, x.shape, self.fits.y.shape[1]
        strong |= self._needs_strong
        groups = [
            (lanes, *trace.second_order(points, data, size, strong))
            for trace, lanes, points, data in self.evaluator.groups(
                x, taken(fits.data, rows), self._reporter(rows)
            )
        ]
        values, J = merged([group[:3] for group in groups], count, [(size,), (n, size)])
        r, J, costs = self._residuals(values, J, rows)

        def second(pull: Array) -> tuple[Array, Array]:
            S, bends = np.full((2, count, n, n), math.nan)
            for lanes, _, _, pairs in groups:
                own = ((k, l, number, self._as_rows(array)) for k, l, number, array in pairs)
                S[lanes], bends[lanes] = _summed(own, pull[lanes], fits.weights, rows[lanes], n)
            if not (strong or all_finite(bends.ravel())):
                again = np.flatnonzero(~np.isfinite(bends.sum(axis=(1, 2))))
                if again.size:
                    S[again], bends[again] = self.quadratic(x[again], rows[again], strong=True).second(
                        pull[again]
                    )
            return S, bends

        return Curvature(r, self._finite(J, costs, x, rows), second, np.empty(x.shape), np.zeros(count))

    def _as_rows(self, array: Array) -> Array:
        if array.ndim < 2:
            array = array * np.ones((1, self.fits.y.shape[1]))
        array = np.ascontiguousarray(array, float)
        return array if self.fits.whitening is None else self._whitened(array)


def _summed(
    pairs: Iterator[tuple[int, int, Array, Array]], pull: Array, weights: Array, rows: Indices, n: int
) -> tuple[Array, Array]:
    S, bends = np.zeros((2, rows.size, n, n))
    for k, l, number, array in pairs:
        products, norms = _contract(array, pull, weights, rows)
        S[:, k, l] = S[:, l, k] = number * products
        bends[:, k, l] = bends[:, l, k] = np.abs(number) * norms
    return S, bends
