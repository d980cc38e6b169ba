"""The test of a strict minimizer. With g the gradient and H a definite Hessian, x must pass both of

    stationary:  g . H^-1 g  <=  CLEARLY * (noise + what the uncertainty of x does to f),   or |g| <= gtol
    confirmed:   |f(x + s) - f(x) - g . s - q|  <=  max(q / 2, noise),   where q = s . H s / 2

The first says that Newton's step promises no clear fall. The second checks by values of f that the Hessian
is true, for a few steps s along which a wrong one is most likely to hide a way down. If the test fails,
`spectrum.Split` sets the soft directions aside, and the same test is made in the others.
"""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction, largest
from almton_core.models.model import Model
from almton_core.verdict.scales import (
    CLEARLY,
    CLOSE,
    FAINT,
    FIRST_STRIDE,
    X_RESOLUTION,
    Scales,
    changes_along,
    free_part,
    term_size,
)

# The share of the predicted rise by which f may miss it.
MISMATCH = 0.5
# The same for one step in many variables at once. It is smaller because their errors may partly cancel.
JOINT_MISMATCH = 0.01
# A test step goes this many times as far as Newton's. An inflection or an asymptote shows itself there.
OVERSHOOT = 4.0


def is_stationary(scales: Scales, model: Model, solve: Solve, noise: float) -> bool:
    """The first inequality, in the directions that `solve` covers."""
    # Differences place a minimizer only to their own accuracy.
    uncertainty = (scales.accuracy / CLEARLY + EPS) * model.x
    return dot(model.gradient, solve(model.gradient)) <= CLEARLY * (noise + term_size(model, uncertainty))


def is_confirmed(
    scales: Scales, model: Model, solve: Solve | None, noise: float, *, within_gtol: bool
) -> bool:
    """Both inequalities, in the directions that `solve` covers. None stands for an indefinite Hessian."""
    if solve is None or not (within_gtol or is_stationary(scales, model, solve, noise)):
        return False
    size, uphill = scales.size(model.x), solve(model.gradient)
    promise = dot(model.gradient, uphill)
    if model.by_products:
        # Each further direction would need a solve, which costs as much as the search for negative curvature.
        directions = [uphill if uphill.any() else free_part(model, size * generic_direction(size.size))]
    elif (softest := _softest_direction(scales, model, solve)) is None:
        return False
    else:
        # A Hessian that overstates some curvature shortens Newton's step there. So unless that step is lost
        # in the last digits of x, its direction is tested too.
        is_moving = promise > noise or (
            not within_gtol and promise > term_size(model, X_RESOLUTION * model.x)
        )
        axes = (np.eye(1, size.size, i)[0] * size for i in _doubtful_variables(scales, model, noise))
        directions = [softest, *(solve(model.hessian @ axis) for axis in axes)]
        directions = [uphill, *directions] if is_moving else directions
    units = (each / length for each in directions if (length := largest(each / size)))
    return all(_rises_as_predicted(scales, model, each, noise, abs(promise)) for each in units)


def _softest_direction(scales: Scales, model: Model, solve: Solve) -> Array | None:
    """A direction of about the least curvature, or None if that curvature is within the Hessian's error."""
    H, size = model.hessian, scales.size(model.x)
    # One step of inverse iteration leans towards the lowest eigenvector of H scaled to a unit diagonal.
    soft = solve(free_part(model, generic_direction(size.size) * np.sqrt(np.abs(H.diagonal()))))
    if not dot(hessian_errors(scales, model) * soft, soft) < dot(soft, H @ soft) < math.inf:
        return None
    # A second leans towards the variables that have the least effect on f for their size.
    shares = soft / size
    return solve(shares / (largest(shares) * size))


def hessian_errors(scales: Scales, model: Model) -> Array:
    """The error to allow for in each diagonal entry of H: its own estimate, or what its source states."""
    return np.maximum(scales.accuracy * np.abs(model.hessian.diagonal()), model.hessian_errors)


def _rises_as_predicted(scales: Scales, model: Model, direction: Array, noise: float, promise: float) -> bool:
    """The second inequality, both ways along a direction of relative length 1."""
    if not 0.0 < (curvature := dot(direction, model.hessian @ direction)) < math.inf:
        return False

    def holds_at(length: float) -> bool:
        # With unequal lengths on the two sides, a rise as the fourth power cannot pass for a parabola.
        found = (_miss(model, share * length * direction) for share in (1.0, -2.0))
        return all(abs(miss) <= max(MISMATCH * rise, noise) for miss, rise in found)

    # The shortest step whose rise is clear of the noise, of the rounding of x, and of Newton's promise.
    effects = direction * np.sqrt(np.abs(model.hessian.diagonal()))
    blur = noise + term_size(model, EPS * model.x * effects / largest(effects))
    shortest = OVERSHOOT * math.sqrt((CLEARLY * blur + promise) / curvature)
    if shortest <= 1.0 and holds_at(max(shortest, CLOSE)):
        return True
    # f may stop being a parabola sooner than CLOSE, as when x is a date or lies near an edge. But the bottom
    # of one ripple of f's rounding is such a parabola too, so the rise must then go on beyond it.
    return (
        shortest <= CLOSE
        and holds_at(shortest)
        and not scales.is_ripple(model, [*changes_along(model, CLOSE * direction)], noise)
    )


def _doubtful_variables(scales: Scales, model: Model, noise: float) -> list[int]:
    """The variables whose curvature may be an artefact of differences, and so needs a test of its own."""
    oracle = scales.evaluator.oracle
    if not (oracle.is_differenced or oracle.by_values):
        return []
    size, lengths = scales.size(model.x), model.curvature.lengths
    is_noisy = noise > FAINT * scales.rounding(model) > FAINT * TINY
    is_smooth = np.isfinite(lengths) & (lengths >= FIRST_STRIDE * size)
    doubtful = np.flatnonzero(free_part(model, np.ones(size.size) * (is_noisy | ~is_smooth)))
    if doubtful.size > 1:
        # One step clears them all, if each adds the same amount to its rise and next to nothing is missing.
        roots, step = np.sqrt(np.abs(model.hessian.diagonal()[doubtful])) + TINY, np.zeros(size.size)
        root = max(CLOSE * largest(roots * size[doubtful]), OVERSHOOT * math.sqrt(CLEARLY * noise))
        step[doubtful] = np.copysign(root / roots, generic_direction(doubtful.size))
        if largest(step / size) <= FIRST_STRIDE and abs(_miss(model, step)[0]) <= JOINT_MISMATCH * root**2:
            return []
    return [int(i) for i in doubtful]


def _miss(model: Model, step: Array) -> tuple[float, float]:
    """By how much f misses the quadratic model after this step, and q, the rise that the curvature adds."""
    # The step that was really taken, after rounding and bounds.
    step = (point := model.probe(model.x + step)).x - model.x
    rise = 0.5 * dot(step, model.hessian @ step)
    return point.value - model.value - dot(model.gradient, step) - rise, rise
