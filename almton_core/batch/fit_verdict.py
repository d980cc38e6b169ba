"""The plain case of `verdict/fits.py` for a block of lanes, and the covariance of each.

With J = QR, the test of H = J'J + S is made in the fit's own axes, where J'J is the identity:

    M = I + R^-T S R^-1  must have no eigenvalue below LEFT_OF_SQUARES, beyond the error of S,

Newton's step must be negligible, and the gradient must press each parameter that is on a bound against it.
Values must then confirm H along a generic direction, which `fit_course` samples.
"""

import math
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.fit_descent import cost_noise, noise_of, variance_of
from almton_core.fitting.axes import CLEAR, LONGEST
from almton_core.fitting.course import PRESSED
from almton_core.fitting.outcome import VANISHING
from almton_core.fitting.problem import LEAST_SCATTER
from almton_core.linalg.compiled.arena import for_lanes, next_lane
from almton_core.linalg.compiled.blocks import copy
from almton_core.linalg.compiled.compiling import inner
from almton_core.linalg.compiled.fit_axes import LEFT_OF_SQUARES, VISIBLE, cholesky
from almton_core.linalg.compiled.fit_steps import (
    back_substituted,
    dot,
    end_of_step,
    factorized,
    forward_substituted,
    orthogonalize,
    rounding_of,
)
from almton_core.linalg.vectors import TINY
from almton_core.oracles.residuals.differences import OFFSET
from almton_core.verdict import fits
from almton_core.verdict.fits import NOISE_LEVELS

# What the test of a point finds: no plain case; a step to take first; the last step; residuals of zero; or
# that the step to this point raised the cost.
NOT_PLAIN, STEP, LAST_STEP, ZERO, WORSE = range(5)

# A forward difference cannot tell by how much more than this the others inflate a parameter's error.
MOST_INFLATION = 1e6

TEST = np.dtype(
    [(name, float) for name in ("cost", "blur", "promise", "length", "tilt", "points")] + [("found", np.intp)]
)

is_negligible = inner(fits.is_negligible)


@inner
def _restricted(triangle: Array, free: Mask, accuracy: float) -> Array:
    """The triangle of the free parameters alone."""
    n = free.size
    rows = np.zeros((n + 1, n))
    for j in range(n + 1):
        if j == n or free[j]:
            for i in range(min(j + 1, n)):
                rows[j, i] = triangle[j, i]
    return orthogonalize(rows, accuracy)


@inner
def _inverse(factor: Array, n: int) -> Array:
    """R^-1, with zeros for each zero pivot."""
    inverse, unit = np.empty((n, n)), np.zeros(n)
    for j in range(n):
        unit[j] = 1.0
        row, unit[j] = forward_substituted(factor, unit), 0.0
        for k in range(n):
            inverse[j, k] = row[k]
    return inverse


@inner
def _fill_covariance(
    covariance: Array, factor: Array, inverse: Array, free: Mask, norms: Array, test: Any, absolute: bool,
    accuracy: float,
) -> None:  # fmt: skip
    """It is infinite for each parameter that takes part in a null vector, and NaN for one on a bound."""
    n, rank = free.size, 0
    unknown = np.zeros(n, np.bool_)
    for j in range(n):
        rank += factor[j, j] > 0.0
        if free[j] and not factor[j, j] > 0.0:
            mix, unknown[j] = back_substituted(factor, factor[j], j), True
            for k in range(j):
                unknown[k] |= abs(mix[k]) * norms[k] > math.sqrt(accuracy) * norms[j]
    variance = 1.0 if absolute else 2.0 * test.cost / (test.points - rank)
    for j in range(n):
        for k in range(j + 1):
            is_known = not (unknown[j] or unknown[k]) and (absolute or test.points > rank)
            entry = variance * dot(inverse[j], inverse[k]) if is_known else math.inf
            covariance[j, k] = covariance[k, j] = entry if free[j] and free[k] else math.nan


@inner
def _in_own_axes(inverse: Array, S: Array, blur: Array) -> tuple[Array, Array]:
    """M, and M less all that it must exceed."""
    n = blur.size
    M, doubted, pushed = np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for k in range(n):
        for j in range(n):
            pushed[j] = 0.0
            for i in range(k + 1):
                pushed[j] += S[j, i] * inverse[i, k] if inverse[i, k] else 0.0
        for l in range(k + 1):
            entry, error = 1.0 * (k == l), LEFT_OF_SQUARES * (k == l)
            for j in range(l + 1):
                if inverse[j, l]:
                    entry += inverse[j, l] * pushed[j]
                    error += inverse[j, l] * blur[j] * inverse[j, k]
            M[k, l], doubted[k, l] = entry, entry - error
    return M, doubted


@inner
def _newton(
    test: Any, x: Array, end: Array, direction: Array, factor: Array, inverse: Array, free: Mask,
    norms: Array, S: Array, bends: Array, axes: Array, error: float, noise: float, scatter: float,
    rms: float, mix: Array,
) -> int:  # fmt: skip
    """Put Newton's step into `end`, and a generic d with d'Hd = 1 into `direction`."""
    n = x.size
    blur, work = np.zeros(n), np.zeros(n)
    for j in range(n):
        if free[j] and not factor[j, j] > 0.0:
            return NOT_PLAIN
        if free[j] and error > 0.0:
            blur[j] = VISIBLE * error * (rms + error) / axes[j] ** 2
        work[j] = mix[j] * free[j]
    M, doubted = _in_own_axes(inverse, S, blur)
    root, is_definite = cholesky(M)
    if not (is_definite and cholesky(doubted)[1]):
        return NOT_PLAIN
    half, size = forward_substituted(root, factor[n, :n]), math.sqrt(dot(work, work)) + TINY
    uphill, generic = back_substituted(root, half, n), back_substituted(root, work, n)
    test.promise, test.tilt, drift, spread = dot(half, half), dot(generic, factor[n, :n]) / size, 0.0, 0.0
    for j in range(n):
        end[j], direction[j] = -dot(inverse[j], uphill), dot(inverse[j], generic) / size
    for j in range(n):
        if free[j]:
            change = 0.0
            for k in range(n):
                change += bends[j, k] * abs(end[k]) if free[k] else 0.0
            # Where the slope vanishes, the step must be short beside the axis instead.
            drift = max(drift, change / (norms[j] + bends[j, j] * axes[j]))
            spread += (direction[j] / axes[j]) ** 2
    error = error * (1.0 + rms * math.sqrt(spread * n)) if error > 0.0 else noise
    return LAST_STEP if is_negligible(math.sqrt(test.promise), drift, scatter, error) else STEP


@inner
def _room(x: Array, direction: Array, start: Array, lower: Array, upper: Array) -> float:
    """How far a probe may go along a direction: within the bounds, and half of each parameter's size."""
    length = math.inf
    for j in range(x.size):
        if direction[j]:
            size = max(abs(x[j]), abs(start[j]) if start[j] else 1.0)
            length = min(length, 0.9 * min(0.5 * size, upper[j] - x[j], x[j] - lower[j]) / abs(direction[j]))
    return length


@inner
def axis_length(x: float, norm: float, noise: float, scatter: float) -> float:
    """The move of one parameter for central differences."""
    change = max(math.sqrt(math.sqrt(noise * scatter) * scatter), CLEAR * noise)
    return min(change / (norm + TINY), LONGEST * max(abs(x), 1.0))


@for_lanes
def axes_for(x: Array, r: Array, J: Array, points: Array) -> tuple[Array, Array]:
    """The lengths of the axes in each lane, and the noise in its residuals.

    The noise in S counts for more along a parameter that others can nearly replace, so its axis is longer.
    """
    count, n = x.shape
    axes, noises = np.empty((count, n)), np.empty(count)
    for i in range(count):
        next_lane()
        noises[i] = noise = max(rounding_of(J[i], x[i], r[i], x[i])[0], TINY**0.5)
        scatter = max(math.sqrt(dot(r[i], r[i]) / max(points[i] - n, 1.0)), LEAST_SCATTER * noise)
        triangle, norms, _ = factorized(J[i], r[i])
        inverse = _inverse(triangle, n)
        for j in range(n):
            inflation = min(max(1.0, norms[j] * math.sqrt(dot(inverse[j], inverse[j]))), MOST_INFLATION)
            axes[i, j] = axis_length(x[i, j], norms[j] / math.sqrt(inflation), noise, scatter)
    return axes, noises


@for_lanes
def examine(
    tests: Any, x: Array, ends: Array, directions: Array, covariances: Array, rows: Indices, start: Array,
    lower: Array, upper: Array, r: Array, J: Array, for_errors: Array, costs: Array, S: Array, bends: Array,
    axes: Array, errors: Array, mix: Array, absolute: bool, accuracy: float,
) -> None:  # fmt: skip
    """Test the point in `ends` of each of these rows. Unless it is WORSE it becomes x, and `ends` the next.

    `bends` are the norms of the residuals' second derivatives. If those come from differences along `axes`,
    `errors` are positive. `for_errors` is the Jacobian for the covariance, or empty if that is J.
    """
    n = x.shape[1]
    free, largest = np.empty(n, np.bool_), np.empty(n)
    for i in range(rows.size):
        next_lane()
        row = rows[i]
        test, point, end, low, high = tests[row], x[row], ends[row], lower[row], upper[row]
        triangle, norms, gradient = factorized(J[i], r[i])
        if not (costs[i] <= test.cost + NOISE_LEVELS * test.blur and dot(norms, norms) < math.inf):
            test.found = WORSE
            continue
        for j in range(n):
            point[j], largest[j] = end[j], max(abs(start[row, j]), OFFSET)
        noise, is_zero = noise_of(J[i], point, r[i], largest, norms, triangle)
        squares = dot(triangle[n], triangle[n])
        test.cost, test.blur = costs[i], cost_noise(costs[i], squares, test.points, noise)
        variance, is_pressed = variance_of(costs[i], test.points, n, absolute), True
        scatter, least = (
            max(math.sqrt(variance), LEAST_SCATTER * noise),
            max(math.sqrt(PRESSED * variance), noise),
        )
        for j in range(n):
            free[j] = low[j] < point[j] < high[j]
            inwards = gradient[j] if point[j] == low[j] else -gradient[j]
            is_pressed &= free[j] or low[j] == high[j] or inwards > least * norms[j]
            if not errors[i] > 0.0:
                axes[i, j] = axis_length(point[j], norms[j], noise, scatter)
        factor = _restricted(triangle, free, accuracy)
        inverse, test.found = _inverse(factor, n), ZERO if is_zero else NOT_PLAIN
        if is_pressed and not is_zero:
            test.found = _newton(
                test, point, end, directions[row], factor, inverse, free, norms, S[i], bends[i], axes[i],
                errors[i], noise, scatter, math.sqrt(squares / test.points), mix,
            )  # fmt: skip
        if test.found == STEP or test.found == LAST_STEP:
            test.length = min(scatter, _room(point, directions[row], start[row], low, high))
            copy(end, end_of_step(point, end, low, high))
        is_changed = for_errors.size > 0
        if is_changed:
            triangle = factorized(for_errors[i], r[i])[0]
        for j in range(n):
            # As for c in c**2 at 0: the residuals do not feel it, so the others' errors treat it as fixed.
            if (
                test.found == LAST_STEP
                and free[j]
                and norms[j] ** 2 < VANISHING * (norms[j] ** 2 + S[i, j, j])
            ):
                is_changed = True
                for k in range(n):
                    triangle[j, k] = 0.0
        if is_changed:
            factor = _restricted(triangle, free, accuracy)
            inverse = _inverse(factor, n)
        _fill_covariance(covariances[row], factor, inverse, free, norms, test, absolute, accuracy)
