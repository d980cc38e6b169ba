"""Faults of f that keep a run from an answer: noise, edges, jumps, kinks and wrong derivatives.

    second(h) = |f(x + h d) + f(x - h d) - 2 f(x)|        slope(h) = (f(x + h d) - f(x - h d)) / 2h

As h falls tenfold, the second difference falls a hundredfold if f is smooth, tenfold at a kink, and not at
all at a jump or an edge. If f is smooth and the slope settles on another value than g . d, the gradient is
wrong. A fault is named only if it shows at two steps in a row.
"""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction
from almton_core.models.model import Model
from almton_core.verdict.findings import Finding
from almton_core.verdict.noise import MARGIN
from almton_core.verdict.scales import CLOSE, FAINT, FIRST_STRIDE, Scales, term_size

# Noise above this share of the size of f is more than rounding, even in single precision.
NOISY_SHARE = 1e-5
# Relative steps at which f is sampled on both sides of x.
STEPS = tuple(10.0**-power for power in range(3, 13))
# Two slopes agree if they differ by less than this share.
AGREEMENT = 0.05
# A gradient that is off by less than this factor does not hold a run back.
LEAST_FACTOR = 1.5
# A fault below this share of the first second difference cannot be what stopped the run.
NEGLIGIBLE = 1e-10


def is_noisy(scales: Scales, model: Model, noise: float) -> bool:
    """Whether f has noise of its own, far above any rounding."""
    explained = NOISY_SHARE * max(abs(model.value), abs(scales.start_value)) + 2.0 * TINY
    if noise <= explained + term_size(model, MARGIN * EPS * model.x):
        return False
    # f may be zero both here and at the start. Its values further off then show how large it is.
    step = scales.size(model.x) * generic_direction(model.x.size)
    return not any(noise <= NOISY_SHARE * abs(model.probe(model.x + side).value) for side in (step, -step))


def gradient_factor(scales: Scales, model: Model) -> float | None:
    """The gradient over the slope of f, if that is one factor on both sides of x, and not about 1.

    It is measured a stride away, since at x itself the gradient may be zero.
    """

    def factor_after(stride: Array) -> float:
        if math.isnan((point := model.probe(model.x + stride)).value):
            return 0.0
        steepest = size * size * point.whole_gradient
        step = CLOSE * steepest / (scales.relative_length(steepest, point.x) or 1.0)
        ahead, behind = (point.probe(point.x + side) for side in (step, -step))
        is_clear = (change := ahead.value - behind.value) > FAINT * scales.rounding(point)
        return dot(point.whole_gradient, ahead.x - behind.x) / change if is_clear else 0.0

    if not scales.evaluator.oracle.has_users_gradient:
        return None
    size, attempt = scales.size(model.x), scales.evaluator.attempt
    stride = FIRST_STRIDE * size * generic_direction(size.size)
    if not (first := attempt(factor_after, stride) or 0.0) > 0.0 or 1.0 / LEAST_FACTOR < first < LEAST_FACTOR:
        return None
    return first if abs(first - (attempt(factor_after, -stride) or 0.0)) < AGREEMENT * first else None


def find_fault(scales: Scales, model: Model, noise: float) -> Finding | None:
    """EDGE, JUMPS, KINK or WRONG_DERIVATIVES, or None if f shows no fault."""
    # d has the gradient's signs, so that errors in its entries add up. Variables on a bound stay there.
    generic = scales.size(model.x) * generic_direction(model.x.size)
    uphill = np.copysign(generic, np.where(model.gradient == 0.0, generic, model.gradient))
    if model.box is not None:
        uphill *= np.minimum(model.x - model.box.lower, model.box.upper - model.x) > CLOSE * np.abs(uphill)
    claimed = dot(model.gradient, uphill)
    # An error in the gradient that hardly moves the answer is let pass.
    allowed = (CLOSE + scales.accuracy) * abs(dot(uphill, model.hessian @ uphill)) + AGREEMENT * claimed
    # A larger jump than this is a wall that guards the domain.
    jump = AGREEMENT * max(abs(model.value), abs(scales.start_value))
    seen: list[Finding | None] = [None, None]
    last_second = last_slope = math.nan
    negligible = 0.0
    for h in STEPS:
        ahead, behind = (model.probe(model.x + t * uphill).value - model.value for t in (h, -h))
        second, slope = abs(ahead + behind), (ahead - behind) / (2.0 * h)
        error, blur = abs(slope - claimed), noise + EPS * abs(slope) + negligible
        if math.isnan(second) or second > max(0.5 * last_second, MARGIN * blur):
            seen.append(Finding.JUMPS if second <= jump else Finding.EDGE)
        elif second > max(0.05 * last_second, MARGIN * blur):
            seen.append(Finding.KINK)
        elif error * h > blur and error > allowed and abs(slope - last_slope) <= AGREEMENT * error:
            seen += [Finding.WRONG_DERIVATIVES] * 2
        elif second > MARGIN * blur or (error > allowed and error * h > blur):
            seen.append(None)
        else:
            break
        # A run stalls about this near a kink or an edge, without reaching it. Closer samples would miss it.
        if h <= CLOSE and seen[-1] is seen[-2] and seen[-1] in (Finding.KINK, Finding.EDGE, Finding.JUMPS):
            break
        last_second, last_slope = second, slope
        negligible = negligible or (NEGLIGIBLE * second if seen[-1] is None else 0.0)
    return seen[-1] if seen[-1] is seen[-2] else None
