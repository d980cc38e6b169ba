"""Tests for a plateau. Three use the run's own path, where walks from x cannot go far enough:

    x lies on a plateau if f is level ahead of it, but the floor was clearly higher on the way that the run
    came.

That is what tells a least value at infinity from a redundant parameter, along which f is level everywhere.
The fourth is made at the start: neither f nor any change in f around it stands out from f's noise.
"""

import math
from collections.abc import Callable
from itertools import takewhile

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import EPS, generic_direction, typical_size
from almton_core.models.model import Model
from almton_core.problem.scope import generic_step
from almton_core.result import Iteration
from almton_core.verdict.curvature import hessian_errors
from almton_core.verdict.noise import OFFSETS, measure_noise, stands_out
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import (
    CLEARLY,
    CLOSE,
    FAINT,
    FIRST_STRIDE,
    NEARBY,
    RIPPLE,
    X_RESOLUTION,
    Scales,
    changes_along,
    free_part,
    term_size,
)
from almton_core.verdict.spectrum import Split
from almton_core.verdict.walk import FAR

# A stretch of the path follows a valley if f fell by less than this share of what a stiff direction would
# give, and by less than the second share of the run's whole gain.
ALONG_VALLEY, LATE = 1e-6, 0.05
# A smooth f changes by far less than this share over a step of NEARBY, unless it is next to zero.
NOISY_CHANGE = 1e-2
# Shares of the run's whole move at which f is tried beyond x.
ONWARD = (1.0, 0.3)


def has_come_down(reduced: ReducedFunction, passed: list[Iteration], level_directions: int) -> bool:
    """Whether the run came along a valley to x, and the floor was higher at that stretch's middle iterate."""
    model, gain = reduced.model, reduced.scales.gain(reduced.model)
    blur = FAINT * CLEARLY * reduced.noise + EPS * gain
    stretches = []
    for row in passed:
        way, fall = free_part(model, model.x - row.x), row.fun - model.value - blur
        if fall <= min(ALONG_VALLEY * term_size(model, way), LATE * gain) and leads_to_infinity(reduced, way):
            stretches.append(way)
    return bool(stretches) and not reduced.is_level_at(
        model.x - stretches[len(stretches) // 2], level_directions
    )


def is_level_onward(reduced: ReducedFunction, start: Array) -> bool:
    """Whether f, which was higher at the start, does not rise on the line from there through x and beyond."""
    way = free_part(reduced.model, reduced.x - start)
    if (length := reduced.distance(reduced.x - way)) <= FIRST_STRIDE or not leads_to_infinity(reduced, way):
        return False

    def height(share: float) -> float:
        return reduced.height(reduced.sample(reduced.x + share * way))

    # An interval of minima ends in a rise. A plateau may end in an overflow.
    limit = CLEARLY * reduced.noise
    return all(height(share) <= limit for share in ONWARD) and not height(FAR / length) > limit


def has_saturated_variables(
    scales: Scales, model: Model, start: Array, noise: float, soft: Mask | None = None, gtol: float = 0.0
) -> bool:
    """Whether f has ceased to depend on some variables, although it did at their starting values.

    The variables whose curvature is within its error, or too slight for `gtol` to place them, are tested
    first. If they pass, the test is repeated
    with the `soft` ones added, since the curvature that the Hessian gives those may be false.
    """
    size = scales.size(model.x)
    if model.by_products:
        curvatures = np.abs(model.hessian @ free_part(model, size * generic_direction(size.size))) / size
    else:
        curvatures = np.abs(model.hessian.diagonal())
    has_no_effect = curvatures <= FAINT * noise / size**2 + CLEARLY * gtol / size + hessian_errors(
        scales, model
    )
    if _have_saturated(scales, model, (model.x - start) * has_no_effect, noise, 1):
        return True
    if soft is None or not (soft & ~has_no_effect).any():
        return False
    return _have_saturated(scales, model, (model.x - start) * (soft | has_no_effect), noise, len(OFFSETS))


def _have_saturated(scales: Scales, model: Model, way: Array, noise: float, low_samples: int) -> bool:
    """Whether f is higher at the other end of the `way` that some variables came, and level ahead.

    Ahead, f must not rise steadily, and the first `low_samples` must be low. Later ones may meet a wall.
    """
    x, way = model.x, free_part(model, way)
    if model.box is not None:
        way *= np.isinf(np.where(way > 0.0, model.box.upper, model.box.lower))
    if not (way.any() and model.probe(x - way).value > model.value + FAINT * noise):
        return False
    ahead: list[float] = []
    for change in takewhile(math.isfinite, changes_along(model, way)):
        if len(ahead) < low_samples and change > RIPPLE * scales.gain(model):
            return False
        ahead.append(change)
    if ahead and stands_out(ahead, CLEARLY * noise):
        return False
    # The other variables must not be able to make up for the move back. If they can, it is a redundancy.
    # One Hessian only: further ones would lead down again in the very variables that are being tested.
    split = Split(scales, model, noise)
    return not ReducedFunction(scales, split, noise).is_level_at(x - way, split.count, hessians=1)


def is_only_noise(x: Array, f: float, value: Callable[[Array], float]) -> bool:
    """Whether f is nothing but noise around the start, as where a fit is exact for any value of x.

    Differences would then search in vain for a step, and a run would wander among rounding errors.
    """
    step = generic_step(x, typical_size(x))
    # One call clears nearly every f: noise changes by about its own size over a short step.
    if not abs(near := value(x + NEARBY * step) - f) > NOISY_CHANGE * abs(f) > 0.0:
        return False
    largest_change = abs(f)
    for share in (FIRST_STRIDE, -FIRST_STRIDE, 0.5, -0.5):
        change = value(x + share * step) - f
        # f may be undefined or higher further off. Only a fall there would be a reason to go on.
        largest_change = max(largest_change, abs(change) if abs(share) == FIRST_STRIDE else -change)
        if largest_change > CLEARLY * (abs(near) + abs(f)):
            return False
    # One call over the last digits of x usually settles it. A jump at x would give the same change as before.
    nearest = value(x + X_RESOLUTION * step) - f
    if largest_change <= CLEARLY * min(abs(nearest), abs(nearest - near)):
        return True
    return largest_change <= CLEARLY * measure_noise(value, x, f, CLOSE * step)


def leads_to_infinity(reduced: ReducedFunction, way: Array) -> bool:
    """Whether no bound lies along this way. At a bound, f would attain its least value."""
    box = reduced.model.box
    return box is None or not box.fences(main_part(way, reduced.scales.size(reduced.x), FIRST_STRIDE))


def main_part(way: Array, units: Array, least: float) -> Array:
    """The way, without the variables that move by less than this share of the one that moves most."""
    shares = abs(way) / units
    return np.where(shares > least * shares.max(), way, 0.0)
