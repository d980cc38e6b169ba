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
from almton_core.linalg.vectors import TINY, generic_direction, largest
from almton_core.models.model import Model
from almton_core.verdict.scales import CLEARLY, CLOSE, FAINT, FIRST_STRIDE, Scales, free_part
from almton_core.verdict.strict import OVERSHOOT, ModelTest

# The share of the predicted rise by which f may miss it after one step in many variables at once. It is far
# below one half because their errors may partly cancel.
JOINT_MISMATCH = 0.01


def is_stationary(scales: Scales, model: Model, solve: Solve, noise: float) -> bool:
    """The first inequality, in the directions that `solve` covers."""
    return ModelTest(scales, model, solve, noise).stationary()


def is_confirmed(
    scales: Scales, model: Model, solve: Solve | None, noise: float, *, within_gtol: bool
) -> bool:
    """Both inequalities, in the directions that `solve` covers. None stands for an indefinite Hessian."""
    if solve is None:
        return False
    test, n = ModelTest(scales, model, solve, noise), model.x.size
    if model.by_products:
        if not (test.stationary() or within_gtol):
            return False
        # Each further direction would need a solve, which costs as much as the search for negative curvature.
        uphill = test.newton_step()
        generic = free_part(model, scales.size(model.x) * generic_direction(n))
        return test.rises_along(uphill if uphill.any() else generic)
    if not test.confirmed(hessian_errors(scales, model), within_gtol):
        return False
    axes = (
        np.eye(1, n, i)[0] * scales.size(model.x) for i in _doubtful_variables(scales, model, test, noise)
    )
    return all(test.rises_along(solve(model.hessian @ axis)) for axis in axes)


def hessian_errors(scales: Scales, model: Model) -> Array:
    """The error to allow for in each diagonal entry of H: its own estimate, or what its source states."""
    return np.maximum(scales.accuracy * np.abs(model.hessian.diagonal()), model.hessian_errors)


def _doubtful_variables(scales: Scales, model: Model, test: ModelTest, noise: float) -> list[int]:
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
        if largest(step / size) <= FIRST_STRIDE and abs(test.miss_after(step)) <= JOINT_MISMATCH * root**2:
            return []
    return [int(i) for i in doubtful]
