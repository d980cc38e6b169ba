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


def hessian_from_values(value: Sampler, x: Array, steps: Array) -> Array:
    """The Hessian to second order in the steps, from n^2 + n + 1 values."""
    f = value(x)
    evens = np.empty((x.size, x.size))
    for i, h in enumerate(steps):
        ahead, behind = moved(x, i, h), moved(x, i, -h)
        evens[i, i] = (value(ahead) - f) + (value(behind) - f)
        for j, k in enumerate(steps[:i]):
            both = (value(moved(ahead, j, k)) - f) + (value(moved(behind, j, -k)) - f)
            evens[i, j] = evens[j, i] = 0.5 * (both - evens[i, i] - evens[j, j])
    result: Array = evens / steps / steps[:, None]
    return result


def step_along(direction: Array, steps: Array) -> float:
    """The multiple of `direction` that moves no variable by more than its step."""
    return 1.0 / (float((np.abs(direction) / steps).max()) or 1.0)


def along(function: Sampler, x: Array, direction: Array, steps: Array) -> Array:
    """The central difference along a direction."""
    t = step_along(direction, steps)
    return np.asarray((function(x + t * direction) - function(x - t * direction)) / (2.0 * t))
