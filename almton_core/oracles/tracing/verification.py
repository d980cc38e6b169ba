"""Checking a trace against the real function."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import all_finite, generic_direction
from almton_core.oracles.precision import local_noise
from almton_core.taylor.objective import Objective

# Relative distances to the second point. Each later one is for an f that is undefined, or too curved
# for the test of its slope, at the one before.
DISTANCES = (1e-3, -1e-3, 1e-5, -1e-5, 1e-7, -1e-7, 1e-10, -1e-10, 1e-13, -1e-13)
# Two orders of summation differ by up to this many roundings, or measured noise levels.
ROUNDINGS, NOISE_LEVELS = 256.0, 10.0
# Values may also differ by this share of their change between the two points: formulas for the special
# functions are good to about 13 digits, and f may be a small difference of such terms.
VALUE_SHARE = 1e-9
# The share by which the change in f may miss what the slopes at its two ends allow.
SLOPE_SHARE = 1e-3
# A change in f shows its slope if rounding is below this share of it.
CLEAR_SHARE = 0.01

DIFFERENT_VALUES = "the trace does not give the values of fun"


def disagreement(
    objective: Objective, traced: Callable[[Array], tuple[float, Array]], x: Array, f: float, precision: float
) -> str:
    """How the trace differs from fun, whose value at x is f, at x or at a point nearby. Empty if not."""
    size = np.maximum(np.abs(x), np.abs(objective.x0))
    size[size == 0.0] = 1.0
    direction = size * generic_direction(x.size)
    noise, problem = -1.0, ""
    for distance in DISTANCES:
        y = x + distance * direction
        if math.isnan(f_y := objective.value_or_nan(y)):
            continue
        # x comes last, as a run goes on from the trace's latest point.
        (traced_y, gradient_y), (traced_x, gradient) = traced(y), traced(x)
        if not all_finite(gradient):
            return "the traced gradient is not finite"
        change = f_y - f
        slopes = float(gradient.dot(y - x)), float(gradient_y.dot(y - x))
        value_error = abs(traced_x - f) + abs(traced_y - f_y) - VALUE_SHARE * abs(change)
        slope_error = abs(change - 0.5 * sum(slopes)) - 0.5 * abs(slopes[0] - slopes[1])
        slope_error -= SLOPE_SHARE * abs(change)
        allowed = ROUNDINGS * precision * (abs(f) + abs(f_y) + float(np.abs(gradient_y).dot(np.abs(y))))
        if not (value_error <= allowed and slope_error <= allowed):
            if noise < 0.0:
                if abs(objective.value_or_nan(y) - f_y) > allowed:
                    return "fun gives different values at the same point"
                noise = local_noise(objective.value_or_nan, y, f_y, size)
            allowed += NOISE_LEVELS * noise
        if not value_error <= allowed:
            return DIFFERENT_VALUES
        # A shorter step excuses a failure only if it is long enough to show one.
        if slope_error <= allowed and (not problem or allowed <= CLEAR_SHARE * abs(change)):
            return ""
        problem = "the traced gradient does not give the slope of fun"
    # On the edge of the domain in many variables, no point nearby is inside.
    return problem or ("" if math.isclose(traced(x)[0], f, rel_tol=VALUE_SHARE) else DIFFERENT_VALUES)
