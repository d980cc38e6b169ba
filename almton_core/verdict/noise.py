"""The noise in f, measured from its values along a line.

    near x:        noise = the standard deviation of nine close samples from the cubic that fits them best
    along a rise:  noise = the largest step between samples that is a fall, or lies next to a step of zero

The first is in the manner of Moré and Wild's ECnoise. Too large a figure would excuse a false minimum, so it
is checked for being a sharp bend, or a wall such as the huge value that guards a domain. The second serves
over long lines, where f is no cubic but should rise steadily: it is the one test of whether a rise is only
rounding.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, all_finite

# A change means something once it exceeds this many rounding errors or standard deviations. Nine samples can
# underestimate a deviation several times over.
MARGIN = 8.0
# On one side of x, so that a kink or a bound at x is not among them. Uneven, so that the rounding errors
# at the samples do not fall into a pattern.
OFFSETS = np.array([0.0, 0.12, 0.26, 0.39, 0.5, 0.64, 0.77, 0.91, 0.99])
# What a cubic through the samples leaves unexplained is noise, if they are close enough together.
_LEFT_OVER = np.linalg.svd(np.vander(OFFSETS, 4))[0][:, 4:].T
# The factor by which the samples are spread out or closed in, and how often.
RESPACING, MAX_RESPACINGS = 30.0, 8
# A figure stands clear of another at this factor.
CLEAR = 100.0
# Noise does not depend on the spacing. What falls by more than this with it was part of f.
STEADY = 10.0
# A step in f is a wall if all the others are below this share of it.
SHEER = 1e-6
# Halvings that close in on a step in f. If f is continuous there, they take the step to nothing.
MAX_BISECTIONS = 30
# A step that keeps its height over this many of them is no slope.
FEW_HALVINGS = 8


def measure_noise(
    value: Callable[[Array], float],
    x: Array,
    f: float,
    spread: Array,
    expected: float = 0.0,
    widest: float = math.inf,
) -> float:
    """The standard deviation of the noise in f near x, from samples between x and x + spread or x - spread.

    `value` returns NaN outside the domain. A figure near f's rounding or below `expected` is believed at
    once. Where f is constant the spread grows, by a factor of at most `widest`.
    The result is 0 where f is constant or cannot be sampled.
    """
    line, scale = _Line(lambda t: value(x + t * spread) - f, max(CLEAR * EPS * abs(f), expected)), 1.0
    for _ in range(MAX_RESPACINGS):
        if abs(scale) > widest:
            break
        if line.change(scale * OFFSETS[-1]) == 0.0:
            scale *= RESPACING
        elif (samples := line.samples(scale)) is None:
            scale = -scale if scale > 0.0 else -scale / RESPACING**2
        elif _is_quantized(samples):
            return line.rounding_step(scale, samples)
        else:
            return line.steady_deviation(scale, samples)
    return 0.0


class _Line:
    """The change in f along the spread. Noise below `plausible` is not looked into."""

    def __init__(self, change: Callable[[float], float], plausible: float) -> None:
        self._change, self._known, self.plausible = change, {0.0: 0.0}, plausible

    def change(self, t: float) -> float:
        if t not in self._known:
            self._known[t] = self._change(t)
        return self._known[t]

    def samples(self, scale: float) -> Array | None:
        """None if some lie outside the domain, or beyond a wall."""
        samples = np.array([self.change(scale * offset) for offset in OFFSETS])
        steps, top = np.sort(np.abs(np.diff(samples))), samples[-1]
        if not all_finite(samples):
            return None
        if steps[-1] <= self.plausible or steps[-2] >= SHEER * steps[-1]:
            return samples
        # One step stands out. It is a step of rounding only if f is constant on both sides of it, and has
        # changed again much further on. Otherwise it is a wall.
        further = self.change(scale * RESPACING**2)
        return samples if abs(further - top) > 0.5 * abs(top) and not steps[-2] else None

    def steady_deviation(self, scale: float, samples: Array) -> float:
        """Close the samples in for as long as that makes them smoother."""
        noise = deviation(samples)
        for _ in range(MAX_RESPACINGS):
            if noise <= self.plausible or (closer := self.samples(scale / RESPACING)) is None:
                break
            if _is_quantized(closer):
                # The rounding step shows between the two spacings, or else in the wider samples.
                seen = (scale / RESPACING, closer) if closer.any() else (scale, samples)
                return min(noise, max(self.rounding_step(*seen), deviation(closer)))
            if STEADY * deviation(closer) >= noise:
                break
            scale, samples, noise = scale / RESPACING, closer, deviation(closer)
        return noise

    def rounding_step(self, scale: float, samples: Array) -> float:
        """Half the least change in f, by bisection between two neighbouring samples that differ."""
        changes = np.abs(np.diff(samples))
        near = int(np.where(changes > 0.0, changes, math.inf).argmin())
        inside, outside, step = scale * OFFSETS[near], scale * OFFSETS[near + 1], float(changes[near])
        for halvings in range(MAX_BISECTIONS):
            if step <= self.plausible or (halvings > FEW_HALVINGS and step == changes[near]):
                break
            middle = 0.5 * (inside + outside)
            change = abs(self.change(middle) - samples[near])
            inside, outside, step = (inside, middle, change) if change > 0.0 else (middle, outside, step)
        return 0.5 * step


def _is_quantized(samples: Array) -> bool:
    return len(set(samples.tolist())) <= samples.size // 2


def deviation(samples: Array) -> float:
    return math.hypot(*(_LEFT_OVER @ samples)) / math.sqrt(len(_LEFT_OVER))


def noise_along(changes: Sequence[float]) -> float:
    """The noise in changes of f that should grow from 0. Rounding shows as a fall, or as a staircase."""
    steps = np.diff(changes, prepend=0.0)
    is_tie = np.pad(steps == 0.0, 1)
    return float(np.where(is_tie[:-2] | is_tie[2:], np.abs(steps), -steps).max(initial=0.0))


def stands_out(changes: Sequence[float], noise: float) -> bool:
    """Whether the last of these changes is a rise above both the given noise level and their own."""
    return changes[-1] > max(noise, CLEAR * noise_along(changes))
