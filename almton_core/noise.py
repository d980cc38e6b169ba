"""Measuring the noise in f from its values alone, in the manner of Moré and Wild's ECnoise."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array, all_finite

# Uneven, so that the rounding errors at the samples do not fall into a pattern.
OFFSETS = np.array([-1.0, -0.77, -0.49, -0.21, 0.0, 0.29, 0.53, 0.83, 0.97])
# What a cubic through the samples leaves unexplained is noise, if they are close enough together.
_LEFT_OVER = np.linalg.svd(np.vander(OFFSETS, 4))[0][:, 4:].T
# The samples spread by this factor while f looks constant, and close in while it is undefined.
RESPACING = 30.0
MAX_RESPACINGS = 8


def measure_noise(value: Callable[[Array], float], x: Array, f: float, spread: Array) -> float:
    """The standard deviation of the noise in f near x, from samples between x - spread and x + spread.

    `value` returns NaN outside the domain. The result is 0 where f is constant or cannot be sampled.
    """
    widened = False
    for _ in range(MAX_RESPACINGS):
        samples = np.array([value(x + offset * spread) - f if offset else 0.0 for offset in OFFSETS])
        if not all_finite(samples):
            if widened:
                break
            spread = spread / RESPACING
        elif len(set(samples.tolist())) <= OFFSETS.size // 2:
            # Values that repeat are quantized: the smallest jump between them is the rounding step.
            levels = np.unique(samples)
            if levels.size > 2:
                return float(np.diff(levels).min()) / 2
            spread, widened = spread * (RESPACING if levels.size == 1 else math.sqrt(RESPACING)), True
        else:
            return math.hypot(*(_LEFT_OVER @ samples)) / math.sqrt(len(_LEFT_OVER))
    return 0.0
