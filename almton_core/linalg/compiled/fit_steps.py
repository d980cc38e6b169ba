"""The rules of a Gauss-Newton iteration. A Jacobian is stored with a row for each parameter.

With J = QR and z = Q'r, the step minimizes |z + R s|^2 + sigma |s / sizes|^2, where sigma is about the least
at which |s / sizes| fits the radius. J'J, which squares the condition number, is formed only if that is
small.
"""

import math

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.vectors import EPS, TINY

# A step within this factor of the radius is near enough. The search for sigma rarely takes five trials.
RADIUS_SLACK, MAX_SIGMAS = 1.1, 30
# With no lower end to its bracket, sigma drops by this factor.
DROP = 1e-3
# The least ratio of the actual to the predicted fall for a step to be accepted, not poor, and good.
ETA, POOR_RHO, GOOD_RHO = 1e-4, 0.25, 0.7
# The next radius, as a multiple of the step: after a good, a poor and a rejected one.
GROW, HOLD_BACK, SHRINK = 2.0, 0.5, 1 / 3
# How steps are measured: against each parameter's magnitude, by their effect on the residuals, or plainly.
RELATIVE, BY_EFFECT, PLAIN = 0, 1, 2
# A size follows |x| down by at most this factor an iteration, to carry it through zero.
DECAY = 0.5
# Its effect on r is kept between these multiples of the median: a parameter may be small by chance, or large
# because it is a position. But it stays above the last share of its parameter, since the median may be of
# parameters that have next to no effect.
FAINTEST, STIFFEST, LEAST_SIZE = 0.2, 3.0, 1e-2
# A step that would cross a bound goes this share of the way, unless it is to land.
APPROACH = 0.9
# Columns this independent keep nine digits in J'J, which takes a third of the passes that QR does.
INDEPENDENT = 1e-6
# A residual is zero to rounding below this share of the terms that make it up. Few errors of rounding are
# that large, so the norm of the residuals must also be below one rounding of the norm of their terms.
EXACT_FIT = 4.0 * EPS


@inner
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@inner
def length(step: Array, sizes: Array) -> float:
    total = 0.0
    for j in range(step.size):
        total += (step[j] / sizes[j]) ** 2
    return math.sqrt(total)


@inner
def orthogonalize(rows: Array, accuracy: float) -> Array:
    """Modified Gram-Schmidt, in place. Row j of the result holds the coordinates of row j.

    A row that is a combination of earlier ones, to this relative accuracy of each, gets a zero pivot.
    """
    count, m = rows.shape
    triangle, norms, mix = np.zeros((count, count)), np.empty(count), np.empty(count)
    for j in range(count):
        norms[j] = math.sqrt(dot(rows[j], rows[j]))
        for k in range(j):
            if triangle[k, k] > 0.0:
                triangle[j, k] = share = dot(rows[k], rows[j])
                for i in range(m):
                    rows[j, i] -= share * rows[k, i]
        pivot, error = math.sqrt(dot(rows[j], rows[j])), norms[j] ** 2
        for k in range(j - 1 if accuracy > 0.0 else -1, -1, -1):
            left = triangle[j, k]
            for i in range(k + 1, j):
                left -= triangle[i, k] * mix[i]
            mix[k] = left / triangle[k, k] if triangle[k, k] > 0.0 else 0.0
            error += (mix[k] * norms[k]) ** 2
        if pivot > accuracy * math.sqrt(error):
            triangle[j, j] = pivot
            for i in range(m):
                rows[j, i] /= pivot
    return triangle


@inner
def back_substituted(triangle: Array, z: Array, n: int) -> Array:
    """R^-1 z, with zero for each zero pivot."""
    s = np.zeros(n)
    for j in range(n - 1, -1, -1):
        if triangle[j, j] > 0.0:
            left = z[j]
            for k in range(j + 1, n):
                left -= triangle[k, j] * s[k]
            s[j] = left / triangle[j, j]
    return s


@inner
def forward_substituted(triangle: Array, v: Array) -> Array:
    """R^-T v, with zero for each zero pivot."""
    z = np.zeros(v.size)
    for j in range(v.size):
        if triangle[j, j] > 0.0:
            z[j] = (v[j] - dot(triangle[j, :j], z[:j])) / triangle[j, j]
    return z


@compiled
def solved(triangle: Array, v: Array) -> Array:
    """(R'R)^-1 v."""
    return back_substituted(triangle, forward_substituted(triangle, v), v.size)


@inner
def _independence(triangle: Array, norms: Array) -> float:
    """The determinant of J'J with a unit diagonal. Its least eigenvalue is at least a third of that."""
    product = 1.0
    for j in range(norms.size):
        product *= (triangle[j, j] / norms[j]) ** 2
    return product


@compiled
def factorized(jacobian: Array, r: Array) -> tuple[Array, Array, Array]:
    """The triangle of J with z as its last row, the norms of J's columns, and the gradient."""
    n, m = jacobian.shape
    triangle, norms, gradient = np.zeros((n + 1, n + 1)), np.empty(n), np.empty(n)
    is_plain = True
    for j in range(n + 1):
        row = jacobian[j] if j < n else r
        pivot = squares = dot(row, row)
        for k in range(j if is_plain or j == n else 0):
            left = dot(row, jacobian[k])
            if j == n:
                gradient[k] = left
            for i in range(k):
                left -= triangle[j, i] * triangle[k, i]
            triangle[j, k] = left / triangle[k, k]
            pivot -= triangle[j, k] ** 2
        if j < n:
            norms[j] = math.sqrt(squares)
            is_plain = is_plain and pivot > INDEPENDENT * squares
        triangle[j, j] = math.sqrt(max(pivot, 0.0))
    if is_plain and _independence(triangle, norms) > INDEPENDENT:
        return triangle, norms, gradient
    rows = np.empty((n + 1, m))
    for j in range(n + 1):
        for i in range(m):
            rows[j, i] = jacobian[j, i] if j < n else r[i]
    return orthogonalize(rows, EPS), norms, gradient


@inner
def _damped(
    triangle: Array, free: Mask, moves: Array, sizes: Array, sigma: float, accuracy: float
) -> tuple[Array, Array]:
    n = free.size
    rows = np.zeros((n + 1, 2 * n if sigma > 0.0 else n))
    for i in range(n):
        rows[n, i] = -triangle[n, i]
    for j in range(n):
        for i in range(j + 1):
            if free[j]:
                rows[j, i] = triangle[j, i]
            else:
                rows[n, i] -= moves[j] * triangle[j, i]
        if free[j] and sigma > 0.0:
            rows[j, n + j] = math.sqrt(sigma) / sizes[j]
    factor = orthogonalize(rows, 0.0 if sigma > 0.0 else accuracy)
    return back_substituted(factor, factor[n], n), factor


@inner
def _undamped(
    triangle: Array, free: Mask, moves: Array, sizes: Array, accuracy: float
) -> tuple[Array, Array]:
    """If all parameters are free and clearly independent, the triangle is its own factor."""
    n, product = free.size, 1.0
    for j in range(n):
        product *= free[j] * triangle[j, j] ** 2 / dot(triangle[j], triangle[j])
    if not product > max(INDEPENDENT, accuracy):
        return _damped(triangle, free, moves, sizes, 0.0, accuracy)
    step = back_substituted(triangle, triangle[n], n)
    for j in range(n):
        step[j] = -step[j]
    return step, triangle


@inner
def next_sigma(
    sigma: float, low: float, high: float, reached: float, radius: float, slope: float
) -> tuple[float, float, float]:
    """Newton's method on 1 / length, kept within a bracket. `slope` is -length times its derivative."""
    low, high = (sigma, high) if reached > radius else (low, sigma)
    sigma += (reached / radius - 1.0) * reached * reached / slope
    if not low < sigma < high:
        sigma = math.sqrt(low) * math.sqrt(high) if low > 0.0 else DROP * high
    return sigma, low, high


@compiled
def better_sigma(
    sigma: float, low: float, high: float, reached: float, radius: float, slope: float
) -> tuple[float, float, float]:
    return next_sigma(sigma, low, high, reached, radius, slope)


@compiled
def regularized_step(
    triangle: Array, free: Mask, moves: Array, sizes: Array, radius: float, accuracy: float
) -> tuple[Array, float, float, float, Array]:
    """The step in which the parameters that are not free make their `moves`.

    Also sigma, the step's length, the fall in the cost that it predicts, and the factor for `solved`.
    """
    n, sigma, low, high = free.size, 0.0, 0.0, TINY
    step, factor = _undamped(triangle, free, moves, sizes, accuracy)
    reached, work = length(step, sizes), np.zeros(n)
    if not reached <= RADIUS_SLACK * radius:
        for j in range(n):
            for i in range(j + 1):
                work[i] += moves[j] * triangle[j, i]
        for j in range(n):
            high += (
                free[j] * abs(dot(triangle[j, :n], triangle[n, :n]) + dot(triangle[j, :n], work)) * sizes[j]
            )
        high /= radius
        for _ in range(MAX_SIGMAS):
            for j in range(n):
                work[j] = step[j] / sizes[j] / sizes[j]
            pushed = forward_substituted(factor, work)
            sigma, low, high = next_sigma(sigma, low, high, reached, radius, dot(pushed, pushed))
            step, factor = _damped(triangle, free, moves, sizes, sigma, accuracy)
            reached = length(step, sizes)
            if radius <= RADIUS_SLACK * reached <= RADIUS_SLACK**2 * radius:
                break
    fall = 0.0
    for j in range(n):
        step[j] += moves[j]
    for i in range(n):
        change = 0.0
        for j in range(i, n):
            change += triangle[j, i] * step[j]
        fall -= change * (triangle[n, i] + 0.5 * change)
    return step, sigma, length(step, sizes), fall, factor


@compiled
def unheld(x: Array, gradient: Array, lower: Array, upper: Array) -> Mask:
    """The parameters that the gradient does not press against a bound."""
    free = np.empty(x.size, np.bool_)
    for j in range(x.size):
        free[j] = not ((x[j] <= lower[j] and gradient[j] >= 0.0) or (x[j] >= upper[j] and gradient[j] <= 0.0))
    return free


@compiled
def cut_to_box(
    x: Array, step: Array, lower: Array, upper: Array, lands: bool, free: Mask, moves: Array
) -> bool:
    """Fix the move of the parameter that would cross a bound first, in `free` and `moves`, if any would.

    All those that already are on the bound that they would cross are fixed at once.
    """
    first, least = -1, 1.0
    for j in range(x.size):
        if free[j] and step[j] != 0.0:
            share = ((upper[j] if step[j] > 0.0 else lower[j]) - x[j]) / step[j]
            free[j] = share > 0.0
            if share < least:
                first, least = j, share
    if first >= 0:
        room = (upper[first] if step[first] > 0.0 else lower[first]) - x[first]
        free[first], moves[first] = False, room if lands else APPROACH * room
    return first >= 0


@compiled
def end_of_step(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """x + step, exactly on each bound that the step reaches."""
    end = np.empty(x.size)
    for j in range(x.size):
        inside = min(max(x[j] + step[j], lower[j]), upper[j])
        end[j] = (
            lower[j] if step[j] <= lower[j] - x[j] else upper[j] if step[j] >= upper[j] - x[j] else inside
        )
    return end


@compiled
def resize(state: Array, x: Array, norms: Array, metric: int) -> None:
    """Update the rows of `state` at a new iterate: the parameters' magnitudes, and their sizes."""
    magnitudes, sizes, effects, largest, median = state[0], state[1], np.empty(x.size), 0.0, math.inf
    for j in range(x.size):
        magnitudes[j] = max(DECAY * magnitudes[j], abs(x[j]), TINY**0.25)
        largest, effects[j] = max(largest, magnitudes[j]), magnitudes[j] * norms[j]
    for effect in effects:
        below = 0
        for other in effects:
            below += 1 if other <= effect else 0
        median = min(median, effect) if 2 * below > x.size else median
    for j in range(x.size):
        if metric == RELATIVE:
            reach = median / (norms[j] + TINY) if median > 0.0 else magnitudes[j]
            sizes[j] = min(
                max(magnitudes[j], FAINTEST * reach),
                max(STIFFEST * reach, LEAST_SIZE * magnitudes[j]),
                largest,
            )
        elif metric == BY_EFFECT and norms[j] > 0.0:
            sizes[j] = min(sizes[j], 1.0 / norms[j])


@compiled
def next_radius(radius: float, reached: float, rho: float) -> float:
    """After a step of this length, whose actual fall was rho times the predicted."""
    if not rho >= ETA:
        return SHRINK * min(radius, reached)
    if rho < POOR_RHO:
        return HOLD_BACK * reached
    return max(radius, GROW * reached) if rho > GOOD_RHO else radius


@compiled
def rounding_of(jacobian: Array, x: Array, r: Array, largest: Array) -> tuple[float, bool]:
    """The norm of the rounding in r, and whether each residual is no more than its own.

    For the second, no parameter counts as larger than `largest`: huge ones that cancel would excuse anything.
    """
    terms, capped = np.zeros(r.size), np.zeros(r.size)
    for j in range(x.size):
        size, cap = abs(x[j]), min(abs(x[j]), largest[j])
        for i in range(r.size):
            terms[i] += abs(jacobian[j, i]) * size
            capped[i] += abs(jacobian[j, i]) * cap
    is_zero = math.sqrt(dot(r, r)) <= EPS * math.sqrt(dot(capped, capped))
    for i in range(r.size):
        is_zero = is_zero and abs(r[i]) <= EXACT_FIT * capped[i]
        terms[i] += abs(r[i])
    return EPS * math.sqrt(dot(terms, terms)), is_zero


@compiled
def inverse_of_squares(jacobian: Array, free: Mask, accuracy: float, variance: float) -> tuple[Array, bool]:
    """variance (J'J)^-1 in the free parameters and NaN in the others, and whether J has full rank there."""
    n, m = jacobian.shape
    rows, unit, inverse = np.empty((n, m)), np.zeros(n), np.empty((n, n))
    for j in range(n):
        for i in range(m):
            rows[j, i] = jacobian[j, i] if free[j] else 0.0
    triangle, halves = orthogonalize(rows, accuracy), np.empty((n, n))
    for j in range(n):
        if free[j] and not triangle[j, j] > 0.0:
            return inverse, False
        unit[j] = 1.0
        half, unit[j] = forward_substituted(triangle, unit), 0.0
        for k in range(n):
            halves[j, k] = half[k]
        for k in range(j + 1):
            entry = variance * dot(halves[j], halves[k]) if free[j] and free[k] else math.nan
            inverse[j, k] = inverse[k, j] = entry
    return inverse, True
