"""How exactly the user's functions compute."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.linalg.vectors import EPS, TINY, norm, typical_size
from almton_core.problem.objective import Objective
from almton_core.problem.scope import generic_step
from almton_core.verdict.noise import measure_noise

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
# A variable beyond this size may be an offset, such as a date, which says nothing of how fast f varies.
OFFSET = 16.0
# Noise is sampled at hundredths of the spread. With this many ulps to it, x itself is not rounded.
EXACT_ULPS = 100.0
# The closest look at f takes this many neighbouring numbers on each side of x.
ULPS_AWAY = 4
# The trend is sampled at these shares of a step, and is one if a parabola misses by less than this share.
TREND_SHARES, TREND_MISS = np.array([1.0, 0.618, 0.271]), 0.02
_OFF_PARABOLA = np.cross(TREND_SHARES, TREND_SHARES**2)
_OFF_PARABOLA /= np.linalg.norm(_OFF_PARABOLA)
# Together these narrowings take the step of a trend down to a few ulps.
TREND_NARROWING, MAX_TREND_NARROWINGS = 30.0, 9
# A Hessian whose noise is above the first share comes from differences. One that misses the change in the
# gradient by the second is wrong.
NOISY_HESSIAN, PLAINLY_WRONG = 1e-10, 0.1
WRONG_HESSIAN = "hess does not match the changes in jac, which slows the run. Try check_derivatives."


def ordinary_rounding(f: float, terms: float = 0.0) -> float:
    """The noise that any long computation gives f. `terms` is the sum of H_ii x_i^2, if that is known.

    In a sum of small squares, each is the square of a difference of large numbers, and keeps their rounding.
    """
    return ORDINARY_ROUNDING * EPS * (abs(f) + math.sqrt(abs(f) * terms) + EPS * terms)


def local_noise(
    value: Callable[[Array], float], x: Array, f: float, typical: Array, terms: float = 0.0
) -> float:
    """The size of the errors in values of f near x, from a spread too short to show the shape of f."""
    spread = NOISE_SPREAD * np.minimum(np.where(x == 0.0, typical, np.abs(x)), OFFSET)
    spread = generic_step(x, spread)
    ordinary = ordinary_rounding(f, terms)
    noise = measure_noise(value, x, f, _exact(x, spread), ordinary if terms else 0.0)
    # Noise is the same at any spread. What shrinks with it was the shape of an f that varies quickly.
    for _ in range(MAX_NARROWINGS):
        if noise <= ordinary:
            break
        spread = spread / NARROWING
        if not (narrow := measure_noise(value, x, f, _exact(x, spread))) < noise / NARROWING:
            break
        noise = narrow
    if noise > max(COARSEST**2 * abs(f), ordinary) and (np.abs(x) > OFFSET).any():
        noise = _noise_between_ulps(value, x, f, spread, noise)
    return DEVIATIONS * noise


def _noise_between_ulps(
    value: Callable[[Array], float], x: Array, f: float, spread: Array, seen: float
) -> float:
    """The noise `seen`, or less if it was the shape of an f that varies over a few ulps of an offset."""
    step = np.where(np.abs(x) > OFFSET, np.spacing(x), spread / ULPS_AWAY)
    changes = np.array([value(x + k * step) - f for k in range(-ULPS_AWAY, ULPS_AWAY + 1)])
    order = 2 * ULPS_AWAY
    noise = abs(float(np.diff(changes, order)[0])) / math.sqrt(math.comb(order, ULPS_AWAY))
    bend = float(np.abs(np.diff(changes, 2)).min())
    is_shape = NARROWING * noise < min(bend, seen) and seen < NARROWING * float(np.ptp(changes))
    return noise if is_shape else seen


def _exact(x: Array, spread: Array) -> Array:
    """The spread, such that the rounding of a variable with an offset is not taken for noise in f."""
    grain = EXACT_ULPS * np.spacing(np.abs(x))
    return np.where(np.abs(x) > OFFSET, np.copysign(np.ceil(np.abs(spread) / grain) * grain, spread), spread)


def _trend(objective: Objective, f: float, step: Array) -> list[tuple[Array, float]]:
    """Points near x0, with their values, that f reaches smoothly: not over a wall or a whole period."""
    x0, first = objective.x0, []
    # In a corner of the domain, only a step with equal signs may stay inside.
    for direction in (step, np.abs(step)):
        for narrowings in range(MAX_TREND_NARROWINGS):
            smooth = []
            for move in (direction, -direction):
                points = x0 + np.outer(TREND_SHARES, move) / TREND_NARROWING**narrowings
                values = np.array([objective.value_or_nan(y) for y in points])
                if direction is step and not narrowings and math.isfinite(values[0]):
                    first.append((points[0], float(values[0])))
                if abs(_OFF_PARABOLA @ (values - f)) < TREND_MISS * np.abs(values - f).max():
                    smooth.append((points[0], float(values[0])))
            if smooth:
                return smooth
    return first


@np.errstate(all="ignore")
def value_precision(objective: Objective) -> tuple[float, float]:
    """The error of f near x0, relative to the size of f and relative to how much f varies.

    The two differ when f has a large constant part.
    """
    x0, size = objective.x0, typical_size(objective.x0)
    f = objective.value(x0)
    if not math.isfinite(f):
        return EPS, EPS
    step = generic_step(x0, TREND_SPREAD * size)
    # At a round x0, values may be exact in any precision.
    near = _trend(objective, f, step) or [(x0, f)]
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
    step = generic_step(x0, TREND_SPREAD**2 * typical_size(x0))
    nearby = unless_undefined(objective.gradient, x0 + step, at_start)
    # Far from an offset, or beyond a wall, a gradient may be a round constant in any precision.
    closer = unless_undefined(objective.gradient, x0 + TREND_SHARES[1] * step, nearby)
    varies = (nearby != at_start).any() and (nearby != closer).any()
    return SINGLE if varies and _fit_single(nearby) and _fit_single(closer) else EPS


@np.errstate(all="ignore")
def inspect_hessian(objective: Objective, x: Array) -> tuple[float, str]:
    """The relative noise in the user's Hessian, if it is more than rounding; and a note if it is wrong."""
    step = generic_step(x, NOISE_SPREAD * np.minimum(typical_size(x), OFFSET))

    def sample(point: Array) -> tuple[Array, Array]:
        return objective.gradient(point), objective.hessian(point) @ step

    samples = [unless_undefined(sample, x + k * step, None) for k in (0.25, 0.5, 0.75)]
    if any(each is None for each in samples):
        return 0.0, ""
    gradients, products = np.array(samples).swapaxes(0, 1) * step
    size, noise = norm(products[1]), norm(products[0] - 2.0 * products[1] + products[2])
    miss = norm(2.0 * (gradients[2] - gradients[0]) - products[1])
    unclear = (
        noise
        + DEVIATIONS * norm(gradients[0] - 2.0 * gradients[1] + gradients[2])
        + SINGLE * norm(gradients[1]) * TREND_SPREAD
    )
    note = WRONG_HESSIAN if miss > PLAINLY_WRONG * size + NARROWING * unclear else ""
    return noise / size if noise > NOISY_HESSIAN * size > 0.0 else 0.0, note


def _fit_single(values: Array) -> bool:
    return bool((values.astype(np.float32) == values).all())
