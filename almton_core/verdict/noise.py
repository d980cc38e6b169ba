"""Measuring the noise in f from its values alone, in the manner of Moré and Wild's ECnoise.

Too large a figure would excuse a false minimum. So what looks like noise is checked for being a sharp
bend, a fast oscillation or a jump in f itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, all_finite, largest

# Uneven, so that the rounding errors at the samples do not fall into a pattern.
OFFSETS = np.array([-1.0, -0.77, -0.49, -0.21, 0.0, 0.29, 0.53, 0.83, 0.97])
# What a cubic through the samples leaves unexplained is noise, if they are close enough together.
_POWERS = np.vander(OFFSETS, 4, increasing=True)
_FIT, _LEFT_OVER = np.linalg.pinv(_POWERS), np.linalg.svd(_POWERS)[0][:, 4:].T
# The factor by which the samples are spread out or closed in, and how often.
RESPACING, MAX_RESPACINGS = 30.0, 8
# Noise of this many rounding errors in f is believed at once: no smaller figure would change anything.
PLAUSIBLE_ROUNDINGS = 100.0
# Noise does not depend on the spacing. What falls by more than this with it was part of f.
STEADY = 10.0
# The share of the spread at which f is looked at once more, for an oscillation between the samples.
CLOSE_UP = 1e-6
# A term of the cubic is real if it is this many times the noise.
SIGNIFICANT = 100.0
# Noise leaves no sample this close to f, as a share of itself. A jump leaves half of them.
UNTOUCHED = 1e-5
# Halvings that close in on a step in f. If f is continuous there, they take the step to nothing.
MAX_BISECTIONS = 30


@dataclass(frozen=True)
class _Line:
    """f along x + t * spread, less its value at x."""

    value: Callable[[Array], float]
    x: Array
    f: float
    spread: Array

    def __call__(self, t: float) -> float:
        return self.value(self.x + t * self.spread) - self.f if t else 0.0

    def samples(self, scale: float) -> Array:
        return np.array([self(scale * offset) for offset in OFFSETS])

    def is_plausible(self, noise: float) -> bool:
        return noise <= PLAUSIBLE_ROUNDINGS * EPS * abs(self.f)


def measure_noise(value: Callable[[Array], float], x: Array, f: float, spread: Array) -> float:
    """The standard deviation of the noise in f near x, from samples between x - spread and x + spread.

    `value` returns NaN outside the domain. The result is 0 where f is constant or cannot be sampled.
    """
    line, scale, widened = _Line(value, x, f, spread), 1.0, False
    for _ in range(MAX_RESPACINGS):
        samples = line.samples(scale)
        if not all_finite(samples) or _has_jump(samples):
            if widened:
                break
            scale /= RESPACING
        elif not samples.any():
            scale, widened = scale * RESPACING, True
        elif _is_quantized(samples):
            return _rounding_step(line, scale, samples) / 2.0
        else:
            return _steady_deviation(line, scale, samples)
    return 0.0


def _steady_deviation(line: _Line, scale: float, samples: Array) -> float:
    """Close the samples in for as long as that makes them smoother."""
    noise = _deviation(samples)
    for _ in range(MAX_RESPACINGS):
        if line.is_plausible(noise):
            break
        closer, step = line.samples(scale / RESPACING), RESPACING
        if not all_finite(closer):
            break
        if _is_quantized(closer):
            # The rounding step shows between the two spacings, or else in the wider samples.
            seen = (scale / RESPACING, closer) if closer.any() else (scale, samples)
            return min(noise, max(_rounding_step(line, *seen) / 2.0, _deviation(closer)))
        if STEADY * _deviation(closer) >= noise:
            closer, step = line.samples(scale * CLOSE_UP), 1.0 / CLOSE_UP
            if not _oscillates(closer, step, largest(samples)):
                break
        scale, samples, noise = scale / step, closer, _deviation(closer)
    return noise


def _oscillates(closer: Array, magnification: float, seen: float) -> bool:
    """Whether f close up is a smooth curve that would go far beyond what the wider samples saw."""
    if not all_finite(closer) or _is_quantized(closer):
        return False
    terms = np.abs(_FIT @ closer)[1:3]
    real = terms > SIGNIFICANT * _deviation(closer)
    return bool((real * terms).dot([magnification, magnification**2]) > STEADY * seen)


def _rounding_step(line: _Line, scale: float, samples: Array) -> float:
    """The least change in f, by bisection between two neighbouring samples that differ."""
    changes = np.abs(np.diff(samples))
    index = int(np.where(changes > 0.0, changes, math.inf).argmin())
    # Towards the one further from x, so that a plateau around x is left at its edge.
    near, far = (index, index + 1) if OFFSETS[index] >= 0.0 else (index + 1, index)
    inside, outside, step = scale * OFFSETS[near], scale * OFFSETS[far], float(changes[index])
    for _ in range(MAX_BISECTIONS):
        if line.is_plausible(step):
            break
        middle = 0.5 * (inside + outside)
        change = abs(line(middle) - samples[near])
        inside, outside, step = (inside, middle, change) if change > 0.0 else (middle, outside, step)
    return step


def _has_jump(samples: Array) -> bool:
    """Whether some samples lie beyond a wall, such as the huge value that guards the edge of a domain."""
    moved = np.abs(samples[samples != 0.0])
    if moved.size == samples.size - 1 and moved.min() == moved.max():
        return True
    on_wall = np.count_nonzero(moved == moved.max(initial=0.0))
    return bool(on_wall > 1 and moved.min() < UNTOUCHED * moved.max())


def _is_quantized(samples: Array) -> bool:
    return len(set(samples.tolist())) <= samples.size // 2


def _deviation(samples: Array) -> float:
    return math.hypot(*(_LEFT_OVER @ samples)) / math.sqrt(len(_LEFT_OVER))
