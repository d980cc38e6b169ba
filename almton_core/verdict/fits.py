"""The plain case of a fit: a strict minimizer, from a number of Jacobians that does not grow with n.

With H = J'J + S, x is one if

    lowest eigenvalue of (J'J)^-1 S > -1,   g'H^-1 g <= what the answer's accuracy allows,

the gradient presses each other parameter against its bound, and values confirm H. In words: the residuals'
own curvature S takes away less than J'J gives, Newton's step is negligible, and on both sides of x along a
generic direction the cost rises as H says. Whatever fails this goes to the general verdict.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import norm

# The error, in standard errors, that may be left after Newton's step; and in the slopes of a covariance.
ACCURACY, STEADY = 1e-7, 1e-3
# A step of this many times the error of the gradient is that error.
NOISE_LEVELS = 10.0
# A probe confirms H if the cost misses the predicted rise by less than this share of it.
MISMATCH = 0.5
# A probe that does not is cut to this share, at most this often: to 1e-4 of a standard error.
SHORTER, MAX_PROBES = 0.1, 5
# Slopes over one standard error that differ from J by this share matter to the errors. They are the truer
# ones if they agree, to the second share of that difference, with the slopes over half of that length.
ROUGH, CONSISTENT = 0.03, 1.0
# The chance, at most, that a generic direction all but misses an eigenvector.
MISSED = 1e-2


class Probe(NamedTuple):
    """What the values around x showed. `points` and `values` are the last two samples."""

    confirms: bool
    is_rough: bool
    points: Array
    values: Array


def is_negligible(length: float, drift: float, scatter: float, error: float) -> bool:
    """Whether Newton's step, which changes r by `length` and its slopes by the share `drift`, is the last."""
    return drift <= STEADY and (length * drift <= ACCURACY * scatter or length <= NOISE_LEVELS * error)


def is_definite(lowest: float, highest: float, steps: int, n: int, margin: float) -> bool:
    """Whether (J'J)^-1 S has no eigenvalue below -1, given its extreme Ritz values after these Lanczos steps.

    One there would by now have grown out of a generic start, as a Chebyshev polynomial does.
    """
    if not lowest > margin - 1.0:
        return False
    gap = (lowest + 1.0) / max(highest - lowest, margin)
    return steps >= n or (steps - 1) * math.acosh(1.0 + 2.0 * gap) >= math.acosh(math.sqrt(n) / MISSED)


def probe(
    sample: Callable[[Array], Array],
    cost: Callable[[Array], float],
    along_jacobian: Callable[[Array], Array],
    x: Array,
    r: Array,
    jacobian: Array,
    pull: Array,
    direction: Array,
    length: float,
    noise: float,
) -> Probe:
    """Sample both sides of x along a direction with d'Hd = 1, from `length` in. `noise` is that of the cost.

    A straight line leaves a curved valley. On its floor the bend of r lacks its part `along_jacobian`.
    """
    level, slope, sides, is_rough = cost(r), direction @ jacobian, np.array([direction, -direction]), False
    tilt = float(slope @ pull)
    for attempt in range(MAX_PROBES):
        values = sample(points := x + length * sides)
        if not attempt:
            wide = (values[0] - values[1]) * (0.5 / length)
            if (differs := norm(wide - slope)) > ROUGH:
                near = sample(x + 0.5 * length * sides)
                apart = norm(wide - (half := (near[0] - near[1]) / length))
                is_rough = apart < min(CONSISTENT * norm(half - slope), 0.1 * norm(wide), differs)
        rise, costs = 0.5 * length * length, (cost(values[0]), cost(values[1]))
        ahead, behind = level + length * tilt + rise, level - length * tilt + rise
        if abs(costs[0] - ahead) <= MISMATCH * rise and abs(costs[1] - behind) <= MISMATCH * rise:
            return Probe(True, is_rough, points, values)
        if min(costs) < level - abs(length * tilt) - NOISE_LEVELS * noise:
            break
        floor = values - along_jacobian(0.5 * (values[0] + values[1]) - r)
        if abs(cost(floor[0]) - ahead) <= MISMATCH * rise and abs(cost(floor[1]) - behind) <= MISMATCH * rise:
            return Probe(True, is_rough, points, values)
        length *= SHORTER
        if 0.5 * length * length < NOISE_LEVELS * noise:
            break
    return Probe(False, is_rough, points, values)
