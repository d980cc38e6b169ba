"""Faults in f itself that keep a run from an answer: noise, edges, jumps, kinks and wrong derivatives."""

import math

import numpy as np

from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction
from almton_core.models.model import Model
from almton_core.verdict.findings import Finding
from almton_core.verdict.sampler import CLOSE, MARGIN, Sampler, diagonal_form

# Noise above this share of the size of f is more than rounding, even in single precision.
NOISY_SHARE = 1e-5
# Relative steps at which f is sampled on both sides of x.
STEPS = tuple(10.0**-power for power in range(3, 13))
# Two slopes agree if they differ by less than this share.
AGREEMENT = 0.05


def is_noisy(sampler: Sampler, model: Model, noise: float) -> bool:
    """Whether f has noise of its own, far above any rounding."""
    explained = NOISY_SHARE * max(abs(model.value), abs(sampler.start_value)) + 2.0 * TINY
    if noise <= explained + diagonal_form(model, MARGIN * EPS * model.x):
        return False
    # At a degenerate point where f is zero, only its values further off show how large it is.
    step = sampler.size(model.x) * generic_direction(model.x.size)
    return not any(noise <= NOISY_SHARE * abs(model.probe(model.x + side).value) for side in (step, -step))


def find_fault(sampler: Sampler, model: Model, noise: float) -> Finding | None:
    """Why the values of f contradict its derivatives, from how both its sides behave ever closer to x.

    Their sum falls a hundredfold with each step if f is smooth, tenfold at a kink, and not at a jump.
    """
    generic = sampler.size(model.x) * generic_direction(model.x.size)
    uphill = np.copysign(generic, np.where(model.gradient == 0.0, generic, model.gradient))
    if model.box is not None:
        uphill *= np.minimum(model.x - model.box.lower, model.box.upper - model.x) > CLOSE * np.abs(uphill)
    claimed = dot(model.gradient, uphill)
    # An error in the gradient that hardly moves the answer is let pass.
    allowed = (CLOSE + sampler.accuracy) * abs(dot(uphill, model.hessian @ uphill)) + AGREEMENT * claimed
    jump = AGREEMENT * max(abs(model.value), abs(sampler.start_value))
    seen: list[Finding | None] = [None, None]
    last_bend = last_slope = math.nan
    for h in STEPS:
        ahead, behind = (model.probe(model.x + t * uphill).value - model.value for t in (h, -h))
        bend, slope = abs(ahead + behind), (ahead - behind) / (2.0 * h)
        error, blur = abs(slope - claimed), noise + EPS * abs(slope)
        if math.isnan(bend) or bend > max(0.5 * last_bend, MARGIN * blur):
            seen.append(Finding.JUMPS if bend <= jump else Finding.EDGE)
        elif bend > max(0.05 * last_bend, MARGIN * blur):
            seen.append(Finding.KINK)
        elif error * h > blur and error > allowed and abs(slope - last_slope) <= AGREEMENT * error:
            seen += [Finding.WRONG_DERIVATIVES] * 2
        elif bend > MARGIN * blur or (error > allowed and error * h > blur):
            seen.append(None)
        else:
            break
        # A run stalls this near a kink or an edge, without reaching it.
        if h <= CLOSE and seen[-1] is seen[-2] and seen[-1] in (Finding.KINK, Finding.EDGE, Finding.JUMPS):
            break
        last_bend, last_slope = bend, slope
    # What shows only once may be chance.
    return seen[-1] if seen[-1] is seen[-2] else None
