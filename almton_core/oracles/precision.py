"""How exactly the user's functions compute."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import EPS, TINY, Array, generic_direction, typical_size
from almton_core.errors import DOMAIN_ERRORS
from almton_core.noise import measure_noise
from almton_core.objective import Objective

SINGLE = float(np.finfo(np.float32).eps)
# Relative distances over which f is a cubic to rounding, and over which it shows its trend.
NOISE_SPREAD, TREND_SPREAD = 1e-7, 1e-2
NARROWING, MAX_NARROWINGS = 100.0, 3
# Measured noise is a standard deviation. The largest errors are about this many of them.
DEVIATIONS = 3.0
# Up to this many rounding errors are what any long computation in double precision makes.
ORDINARY_ROUNDING = 1e3
# Noise that leaves fewer digits than this is not a matter of precision.
COARSEST = 1e-4


def local_noise(value: Callable[[Array], float], x: Array, f: float, typical: Array) -> float:
    """The size of the errors in values of f near x."""
    spread = NOISE_SPREAD * np.where(x == 0.0, typical, np.abs(x)) * generic_direction(x.size)
    noise = measure_noise(value, x, f, spread)
    # Noise is the same at any spread. What shrinks with it was the shape of an f that varies quickly.
    for _ in range(MAX_NARROWINGS):
        if noise <= ORDINARY_ROUNDING * EPS * abs(f):
            break
        spread = spread / NARROWING
        if not (narrow := measure_noise(value, x, f, spread)) < noise / NARROWING:
            break
        noise = narrow
    return DEVIATIONS * noise


@np.errstate(all="ignore")
def value_precision(objective: Objective) -> tuple[float, float]:
    """The error of f near x0, relative to the size of f and relative to how much f varies.

    The two differ when f has a large constant part.
    """
    x0, size = objective.x0, typical_size(objective.x0)
    f = objective.value(x0)
    if not math.isfinite(f):
        return EPS, EPS
    step = TREND_SPREAD * size * generic_direction(x0.size)
    # At a round x0, values may be exact in any precision.
    near = [(y, objective.value_or_nan(y)) for y in (x0 + step, x0 - step)]
    near = [(y, value) for y, value in near if math.isfinite(value)] or [(x0, f)]
    variation = max(abs(value - f) for _, value in near) / TREND_SPREAD
    noise = local_noise(objective.value_or_nan, *near[0], size)
    precision = min(noise / (abs(f) + variation + TINY), COARSEST)
    if variation and _fit_single(np.array([value for _, value in near])):
        precision = max(precision, SINGLE)
    elif precision <= ORDINARY_ROUNDING * EPS:
        precision = EPS
    blur = max(noise, precision * abs(f)) / variation if variation else precision
    return precision, min(max(blur, precision), 1.0)


@np.errstate(all="ignore")
def derivative_precision(objective: Objective) -> float:
    """The relative error of the user's gradient: that of single precision if its values fit that."""
    x0 = objective.x0
    at_start = objective.gradient(x0)
    if not _fit_single(at_start):
        return EPS
    try:
        nearby = objective.gradient(x0 + TREND_SPREAD**2 * typical_size(x0) * generic_direction(x0.size))
    except DOMAIN_ERRORS:
        return EPS
    return SINGLE if _fit_single(nearby) and (nearby != at_start).any() else EPS


def _fit_single(values: Array) -> bool:
    return bool((values.astype(np.float32) == values).all())
