"""The test of a point whose Hessian is known only by its products, if it is within gtol or f is zero there.

    no negative curvature:  Lanczos's method finds none, or f does not fall along what it finds
    no plateau:             f(x + t d) > f(x)  on both sides, for t = 8 or 16,   where d is Newton's step
    no way out:             f does not keep falling along x, or along x - x0, for t = 1 and 8

Within gtol, x may be far from the minimizer along its softest directions, where f is no parabola. The strict
test would fail there, and finding a valley's floor would take a solve for each sample. So this one asks only
that f rises again beyond Newton's step: as t^p does, for any power up to 8, and as exp(-t) does not. A rough
solve can miss the direction of a plateau. The last two rays catch the common ones, such as separable classes.
"""

import math

from almton_core.arrays import Array
from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.vectors import dot, generic_direction
from almton_core.models.model import Model
from almton_core.verdict.faults import find_fault, gradient_factor
from almton_core.verdict.findings import Finding
from almton_core.verdict.scales import CLEARLY, CLOSE, FAINT, FIRST_STRIDE, Scales, free_part, term_size
from almton_core.verdict.spectrum import SOFT
from almton_core.verdict.strict import OVERSHOOT

# Multiples of Newton's step at which f must have risen again.
MULTIPLES = (8.0, 16.0)
# A rise of this many times t^2 d . H d is twice what was predicted, so the user's gradient may be too small.
STEEP = 1.0
# Lengths of the steps along negative curvature, as shares of x.
STRIDES = tuple(FIRST_STRIDE * 4.0**power for power in range(2, -6, -1))


def judge_by_products(
    scales: Scales, model: Model, start: Array, noise: float
) -> tuple[Finding, Model | None] | None:
    """A failure, with a lower point if one was found; or None if x passes."""
    H, size = model.hessian, scales.size(model.x)
    assert isinstance(H, ProductMatrix)
    if not term_size(model, size) > FAINT * noise:
        return Finding.FLAT, None
    if H.curves_down(SOFT + scales.accuracy) and (lower := _down_curvature(scales, model, H, noise)):
        return Finding.SADDLE, lower
    if any(_keeps_falling(model, way, noise) for way in (model.x, model.x - start)[: 1 + bool(start.any())]):
        return Finding.FLAT, None

    step = -H.solve(model.gradient)
    is_newtons = bool(step.any())
    step = step if is_newtons else free_part(model, size * generic_direction(size.size))
    # The step must be long enough for the curvature to lift f clear of its noise.
    length, curvature = (
        scales.relative_length(step, model.x),
        -dot(model.gradient, step) or term_size(model, step),
    )
    least = max(CLOSE / length, OVERSHOOT * math.sqrt(CLEARLY * noise / abs(curvature)))
    first = max(MULTIPLES[0] * is_newtons, least)
    seen = [model.probe(model.x - first * step)]
    for multiple in (first * each / MULTIPLES[0] for each in MULTIPLES):
        seen.append(model.probe(model.x + multiple * step))
        # NaN stands for an edge of the domain, which ends a fall as a rise does.
        if not (seen[0].value <= model.value + noise or seen[-1].value <= model.value + noise):
            is_steep = seen[-1].value - model.value > STEEP * abs(curvature) * multiple * multiple
            return (Finding.WRONG_DERIVATIVES, None) if is_steep and gradient_factor(scales, model) else None
    if fault := find_fault(scales, model, max(noise, scales.noise_at(model))):
        return fault, None
    lowest = min((point for point in seen if not math.isnan(point.value)), key=lambda point: point.value)
    return (
        (Finding.ILL_CONDITIONED, lowest)
        if lowest.value < model.value - CLEARLY * noise
        else (Finding.FLAT, None)
    )


def _keeps_falling(model: Model, way: Array, noise: float) -> bool:
    """A ray that meets a bound leads to no plateau."""
    far = model.x + MULTIPLES[0] * (way := free_part(model, way))
    if not (way.any() and (model.box is None or model.box.contains(far))):
        return False
    # Close to underflow, all of f is within its noise level.
    near, clear = model.probe(model.x + way).value, min(CLEARLY * noise, 0.5 * abs(model.value))
    return near < model.value - clear and model.probe(far).value <= near + noise


def _down_curvature(scales: Scales, model: Model, H: ProductMatrix, noise: float) -> Model | None:
    """The lowest of a few points along the negative curvature, if it is lower than the gradient explains."""
    direction = free_part(model, H.lowest_direction())
    direction /= math.copysign(scales.relative_length(direction, model.x), -dot(model.gradient, direction))
    lowest = None
    for stride in STRIDES:
        point = model.probe(model.x + stride * direction)
        explained = CLEARLY * noise + 2.0 * abs(dot(model.gradient, point.x - model.x))
        if lowest is not None and not point.value < lowest.value:
            break
        lowest = point if point.value < model.value - explained else lowest
    return lowest
