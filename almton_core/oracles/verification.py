"""Checking derived values, gradients and Hessians against the real function, at points ever closer to x."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import EPS, TINY, all_finite, dot, generic_direction, typical_size
from almton_core.oracles.precision import local_noise
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope, generic_step

# Relative distances to the second point. Each later one is for an f that is undefined, or too curved
# for the test of its slope, at the one before.
DISTANCES = (1e-4, -1e-4, 1e-6, -1e-6, 1e-8, -1e-8, 1e-11, -1e-11, 1e-13, -1e-13)
# Two orders of summation differ by up to this many roundings, or measured noise levels.
ROUNDINGS, NOISE_LEVELS = 256.0, 10.0
# Values may also differ by this share of their change between the two points, as f may be a small
# difference of terms that are good to 13 digits.
VALUE_SHARE = 1e-8
# The shares by which a change in f may miss the slopes at its ends, and one in the gradient the Hessian.
SLOPE_SHARE, CURVATURE_SHARE = 1e-4, 1e-3
# A miss that is due to the length of the step falls a hundredfold from one distance to the next, and one
# due to rounding grows as much. A wrong derivative misses by the same, to within this factor.
SAME = 3.0
# f is one straight line through both sides of x if it bends by less than this share of the miss at x.
BESIDE_SHARE = 0.01

# Steps whose proportions differ by less than this factor would show the same errors in a Hessian.
SIMILAR = 10.0
# Over this share of a variable, even its logarithm is straight to well within `CURVATURE_SHARE`.
CLOSE_UP = 1e-5

WRONG_HESSIAN = "the traced Hessian does not match the changes in the gradient"

Map = Callable[[Array], Array]


def _sizes(x0: Array, x: Array) -> Array:
    size = np.maximum(np.abs(x), np.abs(x0))
    size[size == 0.0] = 1.0
    if (box := current_scope().box) is not None:
        # Beside a bound, f may change shape over the distance to it, as x log x does.
        gap = np.minimum(x - box.lower, box.upper - x)
        size = np.where(gap > 0.0, np.minimum(size, gap), size)
    return np.asarray(size)


def _steps(x: Array, size: Array) -> Iterator[tuple[float, Array]]:
    return ((distance, generic_step(x, distance * size)) for distance in DISTANCES)


def sample_points(objective: Objective, x: Array) -> Iterator[Array]:
    """The points around x at which a trace is checked."""
    return (x + step for _, step in _steps(x, _sizes(objective.x0, x)))


def disagreement(
    objective: Objective,
    traced: Callable[[Array], tuple[float, Array]],
    x: Array,
    f: float,
    precision: float,
    may_kink: bool,
) -> str:
    """How the values and gradient of a trace differ from fun, whose value at x is f. Empty if they do not.

    If `may_kink`, the slope may jump anywhere between the two points.
    """
    misses: dict[bool, float] = {}
    # The changes in f that the slope beside x explains, and the slope at x does not.
    beside: dict[float, float] = {}
    gradient, noise = None, -1.0
    for distance, step in _steps(x, _sizes(objective.x0, x)):
        if math.isnan(f_y := objective.probe(y := x + step)):
            continue
        traced_y, gradient_y = traced(y)
        # x comes last, as a run goes on from the trace's latest point.
        gradient = traced(x)[1] if gradient is None else gradient
        if not all_finite(gradient):
            return "the traced gradient is not finite"
        change, slopes = f_y - f, (dot(gradient, y - x), dot(gradient_y, y - x))
        value_error = abs(traced_y - f_y) - VALUE_SHARE * abs(change)
        slope_error = (
            abs(change - 0.5 * sum(slopes))
            - SLOPE_SHARE * abs(change)
            - may_kink * 0.5 * abs(slopes[0] - slopes[1])
        )
        allowed = ROUNDINGS * precision * (abs(f) + abs(f_y) + dot(np.abs(gradient_y), np.abs(y))) + TINY
        if not value_error <= allowed or (misses and not slope_error <= allowed):
            if noise < 0.0:
                if abs(objective.probe(y) - f_y) > allowed:
                    return "fun gives different values at the same point"
                noise = local_noise(objective.probe, y, f_y, np.abs(step / distance))
            allowed += NOISE_LEVELS * noise
        if not value_error <= allowed:
            return "the trace does not give the values of fun"
        miss, before = slope_error / abs(distance), misses.get(distance > 0.0, math.nan)
        # Rounding excuses only a first miss: at a short enough step it would excuse any.
        if (
            slope_error <= (allowed if math.isnan(before) or allowed < before * abs(distance) else -math.inf)
            or SAME * miss < before
        ):
            return ""
        if abs(change - slopes[1]) < (jump := BESIDE_SHARE * abs(change - slopes[0])) and not math.isnan(
            before
        ):
            beside[distance] = change
            if abs(change + beside.get(-distance, math.nan)) < jump:
                return "fun has a special case so narrow that its slope says nothing of the points around"
        misses[distance > 0.0] = miss if math.isnan(before) or slope_error > allowed else before
    return "the traced gradient does not give the slope of fun" if misses else ""


def has_wrong_hessian(objective: Objective, gradient: Map, x: Array, product: Map, precision: float) -> bool:
    """Whether the Hessian is wrong at x alone, as when its formula cancels near a 0 / 0.

    Each entry of H s is held against the change in that entry of the gradient. s is in proportion to x, and
    then such that all variables add about as much to s'H s: a large one would drown those coupled to it.
    """
    here, size = gradient(x), _sizes(objective.x0, x)
    if _misses_persist(gradient, product, x, here, size):
        return True
    # A variable that starts at zero and ends next to it is not thereby a small one.
    longest = _sizes(typical_size(objective.x0), x)
    energy = (curvature := np.abs(product(np.sign(generic_direction(x.size))))) * longest**2
    share = ROUNDINGS * precision
    is_curved = (curvature > share * curvature.max()) | (energy > share * energy.max())
    if not is_curved.any():
        return False
    balanced = np.where(is_curved, np.sqrt(energy[is_curved].min() / curvature), 0.0)
    ratios = (balanced / size)[is_curved]
    return ratios.max() > SIMILAR * ratios.min() and _misses_persist(gradient, product, x, here, balanced)


def _misses_persist(gradient: Map, product: Map, x: Array, here: Array, size: Array) -> bool:
    """Whether an entry misses by the same at two distances, on both sides of x."""
    misses: dict[bool, Array] = {}
    for distance, wanted in _steps(x, size):
        step = (y := x + wanted) - x
        claimed = product(step)
        miss = np.abs(gradient(y) - here - claimed)
        is_rounding = miss <= ROUNDINGS * EPS * np.abs(here)
        is_rounding |= miss * np.abs(step) <= ROUNDINGS * EPS * np.abs(claimed * step).max()
        miss = np.where(is_rounding | (miss <= CURVATURE_SHARE * np.abs(claimed)), 0.0, miss / abs(distance))
        if (before := misses.get(distance > 0.0)) is not None:
            if not (persists := (miss > 0.0) & (miss < SAME * before) & (before < SAME * miss)).any():
                return False
            if distance < 0.0:
                return not _holds_close_up(gradient, product, x, here, persists)
        elif not (miss > 0.0).any():
            return False
        misses[distance > 0.0] = miss
    return False


def _holds_close_up(gradient: Map, product: Map, x: Array, here: Array, suspect: Mask) -> bool:
    """A variable far below its start may change f's shape over its own size, as in x log x."""
    # The others stay, since their far longer steps would hide an error in these.
    step = (y := x + np.where(suspect, generic_step(x, CLOSE_UP * np.abs(x)), 0.0)) - x
    claimed = product(step)
    return bool((np.abs(gradient(y) - here - claimed) < CURVATURE_SHARE * np.abs(claimed))[suspect].all())
