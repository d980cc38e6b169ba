"""Difference formulas with given steps. Each returns NaN where a sample is outside the domain."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array

Sampler: TypeAlias = Callable[[Array], Any]


def moved(x: Array, index: int, step: float) -> Array:
    """A copy of x with one variable changed."""
    point = x.copy()
    point[index] += step
    return point


def axis_differences(function: Sampler, x: Array, steps: Array) -> Array:
    """Central differences along each axis: a gradient from values, or a Hessian from gradients."""
    return np.array(
        [(function(moved(x, i, h)) - function(moved(x, i, -h))) / (2.0 * h) for i, h in enumerate(steps)]
    )


def second_differences(function: Sampler, x: Array, steps: Array) -> Array:
    """A Hessian from values, or T from gradients, to second order in the steps: n^2 + n + 1 calls."""
    f = function(x)
    evens = np.empty((x.size, x.size, *np.shape(f)))
    for i, h in enumerate(steps):
        ahead, behind = moved(x, i, h), moved(x, i, -h)
        evens[i, i] = (function(ahead) - f) + (function(behind) - f)
        for j, k in enumerate(steps[:i]):
            both = (function(moved(ahead, j, k)) - f) + (function(moved(behind, j, -k)) - f)
            evens[i, j] = evens[j, i] = 0.5 * (both - evens[i, i] - evens[j, j])
        # The caller will try again with other steps, so the remaining calls would be wasted.
        if np.isnan(evens[i, : i + 1]).any():
            return np.full(evens.shape, np.nan)
    result: Array = (evens.T / steps / steps[:, None]).T
    return result


def third_differences(value: Sampler, x: Array, steps: Array) -> Array:
    """T from about n^3 / 3 values. The odd part of f(x + s) is g.s + T[s, s, s] / 6."""

    def odd(s: Array) -> float:
        return float(0.5 * (value(x + s) - value(x - s)))

    n, axes = x.size, np.diag(steps)
    singles = [odd(axis) for axis in axes]
    pairs, third = np.empty((n, n)), np.empty((n, n, n))
    for i in range(n):
        third[i, i, i] = odd(2.0 * axes[i]) - 2.0 * singles[i]
        for j in range(i):
            pairs[i, j] = odd(axes[i] + axes[j]) - singles[i] - singles[j]
            opposed = odd(axes[i] - axes[j]) - singles[i] + singles[j]
            third[i, i, j], third[i, j, j] = pairs[i, j] - opposed, pairs[i, j] + opposed
            for k in range(j):
                lower = pairs[i, j] + pairs[i, k] + pairs[j, k] + singles[i] + singles[j] + singles[k]
                third[i, j, k] = odd(axes[i] + axes[j] + axes[k]) - lower
    ascending = np.sort(np.indices(third.shape), axis=0)
    result: Array = third[tuple(ascending[::-1])] / steps / steps[:, None] / steps[:, None, None]
    return result


def step_along(direction: Array, steps: Array) -> float:
    """The multiple of `direction` that moves no variable by more than its step."""
    return 1.0 / (float((np.abs(direction) / steps).max()) or 1.0)


def along(function: Sampler, x: Array, direction: Array, steps: Array) -> Array:
    """The central difference along a direction."""
    t = step_along(direction, steps)
    return np.asarray((function(x + t * direction) - function(x - t * direction)) / (2.0 * t))
