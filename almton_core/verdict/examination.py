"""Whether a point at which a run has come to rest is a local minimizer.

Success needs derivatives and values of f to agree. A strict minimizer is confirmed with three values.
Any other point has its soft directions walked.
"""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction, largest
from almton_core.result import Status
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.diagnosis import has_kink, has_wrong_gradient, is_drowned_in_noise
from almton_core.verdict.neighbourhood import Neighbourhood
from almton_core.verdict.terrain import ROUNDING_MARGIN, Terrain
from almton_core.verdict.verdict import Verdict

# Relative lengths of the probes that confirm a strict minimizer. Over the first, a gradient wrong enough
# to move the answer by as much shows up. The others are for an f that bends sooner, as when x is a date.
CONFIRM_DISTANCES = (1e-6, 1e-9, 1e-12)
# Newton's step is an estimate of the error in x, and must be below this share of its size.
UNCERTAIN = 1e-3
# Those probes are lengthened until f should rise by this many times its noise.
CONFIRM_RISE = 50.0
# The share of the predicted rise by which a probe may miss.
CONFIRM_MISMATCH = 0.5
# A quadratic is back at its first value after two Newton steps, and above it after three.
NEWTON_OVERSHOOT = 3.0


def examine(terrain: Terrain, model: TaylorModel, *, within_gtol: bool, floor: float = 0.0) -> Verdict:
    """Judge `model.x`, ignoring changes in f below `floor`. `within_gtol` passes the first-order test."""
    if _is_strict_minimizer(terrain, model, terrain.rounding(model) + floor, within_gtol):
        return Verdict(Status.CONVERGED, strict=True)
    noise = terrain.noise(model)
    if is_drowned_in_noise(terrain, model, noise):
        return Verdict(Status.NOISY, noise=noise)
    if _is_strict_minimizer(terrain, model, noise + floor, within_gtol):
        return Verdict(Status.CONVERGED, strict=True)
    noise += floor + terrain.granularity(model)
    if has_kink(terrain, model, noise):
        return Verdict(Status.NOT_SMOOTH)
    if has_wrong_gradient(terrain, model, noise):
        return Verdict(Status.WRONG_DERIVATIVES)
    return Neighbourhood(terrain, model, noise).explore(within_gtol)


def _is_strict_minimizer(terrain: Terrain, model: TaylorModel, noise: float, within_gtol: bool) -> bool:
    """Whether the Hessian is definite, the gradient small, and f rises as they predict."""
    newton, solve = model.newton_step, model.hessian_solver
    if newton is None or solve is None:
        return False
    x, size = model.x, terrain.size(model.x)
    promise = -dot(model.gradient, newton)
    if within_gtol:
        # Where f only levels off, or has an inflection, it is still falling beyond Newton's point.
        if promise > noise and not terrain.value(x + NEWTON_OVERSHOOT * newton) > model.value:
            return False
    else:
        if terrain.relative_length(newton, x) > UNCERTAIN:
            return False
        if not terrain.is_stationary(model, newton, noise):
            return False
    # One inverse iteration leans towards the softest direction, where a false minimum gives way.
    soft = solve(generic_direction(x.size) * np.sqrt(model.hessian.diagonal()))
    reach = largest(soft / size) + TINY
    for distance in CONFIRM_DISTANCES:
        if _rises_as_predicted(terrain, model, soft * (distance / reach), noise):
            return True
    # An answer far smaller than its start may lie next to the edge of the domain.
    reach = largest(soft / np.where(x == 0.0, size, np.abs(x))) + TINY
    return _rises_as_predicted(terrain, model, soft * (CONFIRM_DISTANCES[0] / reach), noise)


def _rises_as_predicted(terrain: Terrain, model: TaylorModel, step: Array, noise: float) -> bool:
    rise = 0.5 * dot(step, model.hessian @ step)
    if not ROUNDING_MARGIN * EPS * dot(step, model.hessian.diagonal() * step) < rise < math.inf:
        return False
    if rise < CONFIRM_RISE * noise:
        step, rise = step * math.sqrt(CONFIRM_RISE * noise / rise), CONFIRM_RISE * noise
    slope = dot(model.gradient, step)
    allowed = CONFIRM_MISMATCH * rise
    return (
        abs(terrain.value(model.x + step) - model.value - slope - rise) <= allowed
        and abs(terrain.value(model.x - step) - model.value + slope - rise) <= allowed
    )
