"""Faults in f itself that keep a run from an answer: noise, kinks and wrong derivatives."""

import math

import numpy as np

from almton_core.linalg.vectors import TINY, generic_direction
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.terrain import Terrain

# Noise above this share of the size of f is more than rounding, even in single precision.
NOISY_SHARE = 1e-5
# Relative steps at which f is sampled on both sides of x.
STEPS = tuple(10.0**-power for power in range(3, 13))
# Two slopes agree if they differ by less than this share.
AGREEMENT = 0.05
# A slope is measured well enough for that when its difference is this many times the noise.
CLEAR_OF_NOISE = 10.0
# An error in the gradient that moves the answer by less than this, relative to its size, is let pass.
HARMLESS = 1e-6


def is_drowned_in_noise(terrain: Terrain, model: TaylorModel, noise: float) -> bool:
    """Whether f has noise of its own, far above any rounding."""
    size = terrain.size(model.x)
    if noise <= NOISY_SHARE * max(abs(model.value), abs(terrain.start_value)) + 2.0 * TINY:
        return False
    if noise <= terrain.granularity(model):
        return False
    # At a degenerate point where f is zero, only its values further off show how large it is.
    step = size * generic_direction(size.size)
    return not any(noise <= NOISY_SHARE * abs(terrain.value(model.x + side)) for side in (step, -step))


def has_kink(terrain: Terrain, model: TaylorModel, noise: float) -> bool:
    """Whether the slope of f still jumps at x on the finest scale that can be measured."""
    direction = terrain.size(model.x) * generic_direction(model.x.size)
    jumps = [math.nan, math.nan]
    for h in STEPS:
        bend = (
            terrain.value(model.x + h * direction) + terrain.value(model.x - h * direction) - 2 * model.value
        )
        if abs(bend) <= CLEAR_OF_NOISE * noise:
            break
        jumps.append(bend / h)
    # A smooth f gives a tenth of the jump at each step.
    return jumps[-1] > 0.5 * jumps[-2] > 0.0


def has_wrong_gradient(terrain: Terrain, model: TaylorModel, noise: float) -> bool:
    """Whether differences of f settle on a slope that the gradient does not have."""
    x = model.x
    harmless = HARMLESS + terrain.accuracy
    generic = terrain.size(x) * generic_direction(x.size)
    for direction in (generic, np.abs(generic) * np.sign(model.gradient)):
        claimed = float(model.gradient.dot(direction))
        allowed = harmless * abs(float(direction.dot(model.hessian @ direction))) + AGREEMENT * abs(claimed)
        previous, settled = math.nan, False
        for h in STEPS:
            slope = (terrain.value(x + h * direction) - terrain.value(x - h * direction)) / (2.0 * h)
            error = abs(slope - claimed)
            if error * h <= noise or slope == 0.0:
                break
            if error <= allowed:
                settled = False
                break
            settled |= abs(slope - previous) <= AGREEMENT * error
            previous = slope
        if settled:
            return True
    return False
