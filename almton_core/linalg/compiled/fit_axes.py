"""The rules of a fit's differences, and Newton's step from them. An axis is a row of moves."""

import math

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.fit_steps import back_substituted, dot, forward_substituted, orthogonalize
from almton_core.linalg.vectors import EPS, TINY

# A forward difference below this share of the largest has lost half of its digits.
FAINT = 1e-5
# A step that was searched for is searched for again once its slope has changed by this factor.
STALE = 30.0
# No move is shorter than this share of its parameter: a few roundings.
SHORTEST = 4.0 * EPS
# An axis is cut if its bend asks for less than this share of it. Where r is undefined, to the second.
TOO_LONG, UNDEFINED = 0.1, 0.03
# A second difference means something from this many noise levels on.
VISIBLE = 10.0
# An axis should raise the cost by this many times its noise.
TELLING = 1e3
# The curvature of the residuals must leave this share of J'J in every direction. Less may be an inflection.
LEFT_OF_SQUARES = 0.02


@compiled
def forward_points(x: Array, share: float, known: Array, lower: Array, upper: Array) -> Array:
    """A point for each parameter, moved by its `known` step or else by this share, and within the bounds."""
    points = np.empty((x.size, x.size))
    for j in range(x.size):
        for k in range(x.size):
            points[j, k] = x[k]
        step = max(known[j], SHORTEST * abs(x[j])) if known[j] else share * (abs(x[j]) if x[j] else 1.0)
        above, below = upper[j] - x[j], x[j] - lower[j]
        if not step < above:
            step = math.copysign(min(step, 0.5 * max(above, below)), above - below)
        points[j, j] += step
    return points


@compiled
def forward_slopes(
    points: Array, values: Array, x: Array, r: Array, share: float, expected: Array, largest: float
) -> tuple[Array, Array, bool]:
    """Turn `values` into the Jacobian. Marks the faint columns and the doubtful ones, and says if any is.

    A doubtful one is faint, unlike its `expected` largest slope, or of a parameter beyond `largest`.
    """
    n, m = values.shape
    peaks, faint, doubtful, top = np.zeros(n), np.zeros(n), np.zeros(n), share * math.sqrt(dot(r, r))
    for j in range(n):
        step = points[j, j] - x[j]
        for i in range(m):
            change = values[j, i] - r[i] if step else 0.0
            peaks[j], values[j, i] = max(peaks[j], abs(change)), change / step if step else 0.0
        if not dot(values[j], values[j]) < math.inf:
            peaks[j] = math.nan
        elif peaks[j] > top:
            top = peaks[j]
    for j in range(n):
        step = abs(points[j, j] - x[j])
        if step:
            faint[j] = not peaks[j] > FAINT * top
            if expected[j] >= 0.0:
                doubtful[j] = not expected[j] * step / STALE <= peaks[j] <= expected[j] * step * STALE
            else:
                doubtful[j] = faint[j] > 0.0 or abs(x[j]) > largest
    return faint, doubtful, dot(doubtful, doubtful) > 0.0


@compiled
def coordinate_axes(x: Array, free: Indices, norms: Array, change: float, longest: float) -> Array:
    """An axis for each free parameter that changes r by this much, or is this share of the parameter or 1."""
    axes = np.zeros((free.size, x.size))
    for k in range(free.size):
        j = free[k]
        axes[k, j] = max(min(change / (norms[j] + TINY), longest * max(abs(x[j]), 1.0)), SHORTEST * abs(x[j]))
    return axes


@compiled
def stencil(x: Array, axes: Array, mix: Array, lower: Array, upper: Array) -> Array:
    """The points x + a and x - a for each axis, and last for their `mix`. Axes are cut to fit the box."""
    count, n = axes.shape
    points, root = np.zeros((2 * count + 2, n)), math.sqrt(count)
    for k in range(count):
        share = 1.0
        for j in range(n):
            if axes[k, j]:
                share = min(share, min(upper[j] - x[j], x[j] - lower[j]) / (2.0 + root) / abs(axes[k, j]))
        for j in range(n):
            points[2 * k, j], points[2 * k + 1, j] = x[j] + share * axes[k, j], x[j] - share * axes[k, j]
            points[2 * count, j] += share * axes[k, j] * mix[k] / root
    for j in range(n):
        move = points[2 * count, j]
        points[2 * count, j], points[2 * count + 1, j] = x[j] + move, x[j] - move
    return points


@compiled
def central_differences(
    points: Array, values: Array, r: Array, mix: Array, noise: float, scatter: float
) -> tuple[Array, Array, Array, Array, float, float, float]:
    """The axes as they were really taken, and the first and second differences along them.

    Then three rows: the norms of both, and the share to which each axis should be cut, at which its bend does
    no more harm than noise. Then the least such share; by how much the mix misses the first differences; and
    about the least singular value of the first differences, once each has unit norm.
    """
    count, n, m = mix.size, points.shape[1], r.size
    axes, first, second = np.empty((count, n)), np.empty((count, m)), np.empty((count, m))
    sizes, miss, rows, shortest = np.ones((3, count)), np.empty(m), np.empty((count, m)), 1.0
    for i in range(m):
        miss[i] = 0.5 * (values[2 * count, i] - values[2 * count + 1, i])
    # Where the slope vanishes, the second difference is all there is, and must stay well above the noise.
    floor = noise * max(VISIBLE, (scatter / noise) ** (1 / 3))
    for k in range(count):
        for j in range(n):
            axes[k, j] = 0.5 * (points[2 * k, j] - points[2 * k + 1, j])
        weight = mix[k] / math.sqrt(count)
        for i in range(m):
            ahead, behind = values[2 * k, i] - r[i], values[2 * k + 1, i] - r[i]
            first[k, i] = rows[k, i] = 0.5 * (ahead - behind)
            second[k, i] = ahead + behind
            miss[i] -= weight * first[k, i]
        slope, bend = math.sqrt(dot(first[k], first[k])), math.sqrt(dot(second[k], second[k]))
        share = max((noise / bend * slope / bend) ** (1 / 3), math.sqrt(floor / bend)) if bend > 0.0 else 1.0
        # Nor may the slope's part of H sink into the noise, unless the bend then is all there is.
        if share < 1.0:
            share = max(
                share, min(math.sqrt(TELLING * noise * scatter) / slope, math.sqrt(TELLING * floor / bend))
            )
        sizes[0, k], sizes[1, k] = slope, bend
        sizes[2, k] = UNDEFINED if not bend < math.inf else max(share, EPS**0.5) if share < TOO_LONG else 1.0
        shortest = min(shortest, sizes[2, k])
    triangle, unit, total = orthogonalize(rows, 0.0), np.zeros(count), 0.0
    for k in range(count):
        unit[k] = sizes[0, k]
        half, unit[k] = forward_substituted(triangle, unit), 0.0
        total += dot(half, half) if triangle[k, k] > 0.0 else math.inf
    independence = 1.0 / math.sqrt(max(total, 1.0))
    return axes, first, second, sizes, shortest, math.sqrt(dot(miss, miss)), independence


@compiled
def pair_points(x: Array, axes: Array) -> Array:
    """x + a + b for each pair of axes."""
    count, n = axes.shape
    points = np.empty((count * (count - 1) // 2, n))
    for k in range(count):
        for l in range(k):
            for j in range(n):
                points[k * (k - 1) // 2 + l, j] = x[j] + (axes[k, j] + axes[l, j])
    return points


@inner
def cholesky(matrix: Array) -> tuple[Array, bool]:
    """The factor as `orthogonalize` stores it, and whether the matrix is definite."""
    n = matrix.shape[0]
    triangle = np.zeros((n, n))
    for j in range(n):
        for k in range(j):
            triangle[j, k] = (matrix[j, k] - dot(triangle[j, :k], triangle[k, :k])) / triangle[k, k]
        pivot = matrix[j, j] - dot(triangle[j, :j], triangle[j, :j])
        if not 0.0 < pivot < math.inf:
            return triangle, False
        triangle[j, j] = math.sqrt(pivot)
    return triangle, True


@compiled
def after_gauss_newton(first: Array, second: Array, pull: Array, weights: Array) -> Array:
    """The `pull` of the residuals after the Gauss-Newton step, if they are straight over it; or else now.

    In an ill-conditioned fit, even a short step changes their curvature by more than the least eigenvalue.
    """
    count, m = first.shape
    squares, downhill, left = np.empty((count, count)), np.empty(count), np.empty(m)
    for k in range(count):
        downhill[k] = -dot(first[k], pull)
        for i in range(m):
            left[i] = weights[i] * first[k, i]
        for l in range(k + 1):
            squares[k, l] = dot(left, first[l])
    triangle, is_definite = cholesky(squares)
    step, left, bend = (
        back_substituted(triangle, forward_substituted(triangle, downhill), count),
        pull.copy(),
        0.0,
    )
    for k in range(count):
        bend += step[k] ** 2 * math.sqrt(dot(second[k], second[k]))
        for i in range(m):
            left[i] += weights[i] * step[k] * first[k, i]
    return left if is_definite and bend <= math.sqrt(dot(pull, pull) / m) / VISIBLE else pull


@compiled
def newton_in_axes(
    first: Array,
    second: Array,
    pairs: Array,
    r: Array,
    pull: Array,
    left: Array,
    weights: Array,
    mix: Array,
    error: float,
) -> tuple[bool, Array, float, float, Array, Array, Array]:
    """Newton's step for H = J'WJ + S, from r at `pair_points`. `pull` and W are the loss's two derivatives.

    S weighs the residuals' Hessians by what is `left` of the pull.
    Returns whether H is definite beyond this `error` of the differences; the step; twice the fall that it
    promises; the largest relative change of a slope over it; S; the first differences at its end; and
    a generic direction d with d'Hd = 1.
    """
    count, m = first.shape
    hessian, doubted, own = np.empty((count, count)), np.empty((count, count)), np.empty((count, count))
    downhill, weighted, blur = np.empty(count), np.empty(m), VISIBLE * error * math.sqrt(dot(pull, pull) / m)
    for k in range(count):
        downhill[k] = -dot(first[k], pull)
        for i in range(m):
            weighted[i] = weights[i] * first[k, i]
        for l in range(k + 1):
            mixed = second[k]
            if l < k:
                mixed = pairs[k * (k - 1) // 2 + l]
                for i in range(m):
                    mixed[i] = (
                        (mixed[i] - r[i]) - (first[k, i] + first[l, i]) - 0.5 * (second[k, i] + second[l, i])
                    )
            squares = dot(weighted, first[l])
            own[k, l] = own[l, k] = dot(mixed, left)
            hessian[k, l] = squares + own[k, l]
            doubted[k, l] = hessian[k, l] - LEFT_OF_SQUARES * squares
        doubted[k, k] -= blur + VISIBLE * error * error
    triangle, is_definite = cholesky(hessian)
    half = forward_substituted(triangle, downhill)
    step, generic = back_substituted(triangle, half, count), back_substituted(triangle, mix, count)
    moved, drift, root = first.copy(), 0.0, math.sqrt(dot(mix, mix))
    for k in range(count):
        generic[k] /= root
        for i in range(m):
            weighted[i] = 0.0
        for l in range(count):
            high, low = max(k, l), min(k, l)
            mixed = second[k] if k == l else pairs[high * (high - 1) // 2 + low]
            for i in range(m):
                weighted[i] += step[l] * mixed[i]
        for i in range(m):
            moved[k, i] += weighted[i]
        # Where the slope vanishes, the samples on both sides of x must bracket the step instead.
        scale = math.sqrt(dot(first[k], first[k])) + math.sqrt(dot(second[k], second[k]))
        drift = max(drift, math.sqrt(dot(weighted, weighted)) / scale)
    return is_definite and cholesky(doubted)[1], step, dot(half, half), drift, own, moved, generic
