"""Measuring the noise in f from its values alone, in the manner of Moré and Wild's ECnoise."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import EPS, Array, all_finite

# Uneven, so that the rounding errors at the samples do not fall into a pattern.
OFFSETS = np.array([-1.0, -0.77, -0.49, -0.21, 0.0, 0.29, 0.53, 0.83, 0.97])
# What a cubic through the samples leaves unexplained is noise, if they are close enough together.
_LEFT_OVER = np.linalg.svd(np.vander(OFFSETS, 4))[0][:, 4:].T
# The factor by which the samples are spread out or closed in, and how often.
RESPACING, MAX_RESPACINGS = 30.0, 8
# Noise of this many rounding errors in f is believed at once: no smaller figure would change anything.
PLAUSIBLE_ROUNDINGS = 100.0
# Noise does not depend on the spacing. What falls by more than this with it was part of f.
STEADY = 10.0


def measure_noise(value: Callable[[Array], float], x: Array, f: float, spread: Array) -> float:
    """The standard deviation of the noise in f near x, from samples between x - spread and x + spread.

    `value` returns NaN outside the domain. The result is 0 where f is constant or cannot be sampled.
    """
    noise, spread = _first_estimate(value, x, f, spread)
    for _ in range(MAX_RESPACINGS):
        if noise <= PLAUSIBLE_ROUNDINGS * EPS * abs(f):
            break
        spread = spread / RESPACING
        samples = _samples(value, x, f, spread)
        if not all_finite(samples) or _is_quantized(samples) or STEADY * _deviation(samples) >= noise:
            break
        noise = _deviation(samples)
    return noise


def _first_estimate(
    value: Callable[[Array], float], x: Array, f: float, spread: Array
) -> tuple[float, Array]:
    """Spread the samples out while f looks constant, and close them in while it is undefined."""
    widened = False
    for _ in range(MAX_RESPACINGS):
        samples = _samples(value, x, f, spread)
        if not all_finite(samples):
            if widened:
                break
            spread = spread / RESPACING
        elif not _is_quantized(samples):
            return _deviation(samples), spread
        else:
            levels = np.unique(samples)
            if levels.size > 2:
                # The smallest jump between repeating values is the rounding step.
                return float(np.diff(levels).min()) / 2.0, spread
            spread, widened = spread * (RESPACING if levels.size == 1 else math.sqrt(RESPACING)), True
    return 0.0, spread


def _samples(value: Callable[[Array], float], x: Array, f: float, spread: Array) -> Array:
    return np.array([value(x + offset * spread) - f if offset else 0.0 for offset in OFFSETS])


def _is_quantized(samples: Array) -> bool:
    return len(set(samples.tolist())) <= samples.size // 2


def _deviation(samples: Array) -> float:
    return math.hypot(*(_LEFT_OVER @ samples)) / math.sqrt(len(_LEFT_OVER))
