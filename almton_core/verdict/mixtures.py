"""Looking between several soft directions, when the floor rises along each one that was walked.

    parabolas:  for steps a and b of one height h,  height(-a) = h,  height(a + b) + height(a - b) = 4 h,  and
                the matrix of (height(a + b) - height(a - b)) / 4 h is well conditioned. Then every mixture
                rises too.
    sections:   hold one variable at x_i + t and minimize f over the others, and again at x_i - t. The least
                values must not be below f(x).

The first measures a Hessian that was too ill-conditioned for its own source. The second serves for any shape:
nearly every way down from x, however narrow or curved, crosses one of the two sections. A run that held
nothing would only creep back to x, along the line on which it began.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, generic_direction, norm
from almton_core.models.model import Model
from almton_core.problem.scope import OutOfBudgetError
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import FAINT, FIRST_STRIDE, NEARBY

# The share by which the heights may miss those of a parabola. Its vertex is then about NEARBY from x.
PARABOLA_ERROR = 4.0 * NEARBY / FIRST_STRIDE
# The least eigenvalue that stands well clear of that error, in a matrix with a unit diagonal.
LEAST_EIGENVALUE = 0.2
# The nearest and the furthest section, in units of the walks' rises.
NEAREST, FURTHEST = FIRST_STRIDE**2, 8.0
# A run has settled if this many iterations leave more than this share of its height.
SETTLING, SETTLED = 5, 0.99
# A few iterations from a point, until a test holds or a share of the calls is spent. It gives the lowest
# point. The second argument makes a first estimate of the Hessian, if one is needed.
ShortRun = Callable[[Model, Callable[[], Array], Callable[[Model], bool], float], Model]


def rises_as_parabola(reduced: ReducedFunction, rises: list[Model]) -> bool:
    """The first test. `rises` holds a higher point of the floor for each soft direction."""
    least = min(reduced.height(point) for point in rises)
    steps = [(point.x - reduced.x) * (least / reduced.height(point)) ** 0.5 for point in rises]

    def height(step: Array) -> float:
        """In units of h. NaN if the floor was not found."""
        return reduced.floor_below(reduced.sample(reduced.x + step)).rise / least

    if not all(abs(height(side) - 1.0) <= PARABOLA_ERROR for step in steps for side in (-step, step)):
        return False
    correlations = np.eye(len(steps))
    for i, j in combinations(range(len(steps)), 2):
        together, apart = height(steps[i] + steps[j]) / 4.0, height(steps[i] - steps[j]) / 4.0
        if not abs(together + apart - 1.0) <= PARABOLA_ERROR:
            return False
        correlations[i, j] = correlations[j, i] = together - apart
    return bool(np.linalg.eigvalsh(correlations)[0] > LEAST_EIGENVALUE)


def lower_in_sections(reduced: ReducedFunction, rises: list[Model], short_run: ShortRun) -> Model | None:
    """The second test. `rises` is as above, or empty if the floor does not rise in every soft direction."""
    step, inward = _step_to_section(reduced, rises)
    held, *others = np.argsort(-np.abs(step / reduced.scales.size(reduced.x)))[:2].tolist()
    for side, share in ((step, 0.5), (-step, 1.0)):
        if lower := _lower_in_section(reduced, side, held, short_run, share):
            return lower
    # If a variable's size is far too large, higher powers of it hide a fall. So any calls that are left go to
    # sections close by, and to those in which that variable is free.
    further = [(inward * step, held)] if inward < 1.0 else []
    with suppress(OutOfBudgetError):
        for way, variable in [*further, *((step, each) for each in others)]:
            for side in (way, -way):
                if lower := _lower_in_section(reduced, side, variable, short_run, 1.0):
                    return lower
    return None


def _step_to_section(reduced: ReducedFunction, rises: list[Model]) -> tuple[Array, float]:
    """A generic soft step, and the least share of it at which the floor is still far above the noise.

    Both take f to grow as the fourth power, as it does at the simplest singular minimizer.
    """
    scales, x = reduced.scales, reduced.x
    if not rises:
        step = reduced.split.soft_part(scales.size(x) * generic_direction(x.size))
        return step * (FIRST_STRIDE / scales.relative_length(step, x)), 1.0
    # The sizes of the variables may be far off, so each direction is made to add about the same height.
    heights = np.array([reduced.height(point) for point in rises])
    shares = (heights.min() / heights) ** 0.25 * generic_direction(heights.size)
    step = shares @ np.array([point.x - x for point in rises])
    length = float(np.clip((FAINT * FAINT * reduced.noise / heights.min()) ** 0.25, NEAREST, FURTHEST))
    return max(length, 1.0) * step, min(length, 1.0)


def _lower_in_section(
    reduced: ReducedFunction, step: Array, held: int, short_run: ShortRun, share: float
) -> Model | None:
    """A short run from x + step, on about this share of the calls that are left."""
    model, split, start = reduced.model, reduced.split, reduced.model.probe(reduced.x + step)
    heights: list[float] = []

    def is_done(point: Model) -> bool:
        """It is lower than x, has come down to x's level, or has settled above it."""
        heights.append(height := reduced.height(point))
        has_settled = len(heights) > SETTLING and height > SETTLED * heights[-1 - SETTLING]
        return has_settled or reduced.is_worth_a_move(point) or abs(height) <= reduced.noise

    def estimate() -> Array:
        """The Hessian at x, with the curvature in its soft directions that explains the start's height."""
        duals = split.vectors[: split.count] / split.units
        added: Array = duals.T @ duals * (2.0 * abs(reduced.height(start)) / norm(duals @ step) ** 2)
        return model.whole_hessian.toarray() + added

    evaluator = reduced.scales.evaluator
    box = evaluator.box
    evaluator.box = evaluator.holding(start.x, held)
    try:
        lowest = short_run(model.true_at(start.x, start.value), estimate, is_done, share)
    finally:
        evaluator.box = box
    # Once f is a rounding error of what the run has gained, a point still nearer to zero is no better.
    is_zero = lowest.value >= 0.0 and model.value <= EPS * reduced.scales.gain(model)
    return model.true_at(lowest.x, lowest.value) if reduced.is_worth_a_move(lowest) and not is_zero else None
