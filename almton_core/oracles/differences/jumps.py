"""Measuring small jumps in f, such as an adaptive solver makes, so that differences can step over them."""

from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, largest
from almton_core.verdict.noise import CLEAR, MAX_BISECTIONS, OFFSETS, STEADY, deviation


def measure_roughness(value: Callable[[Array], float], x: Array, spread: Array) -> float:
    """The deviation of f from a cubic between x - spread and x + spread, if that is due to jumps; else 0."""
    places = 2.0 * OFFSETS - 1.0
    samples = np.array([value(x + t * spread) for t in places])
    if not CLEAR * CLEAR * EPS * largest(samples) < deviation(samples) < float(np.median(np.abs(samples))):
        return 0.0
    # The step that stands out most from the usual slope keeps its height when halved, if it is a jump.
    slope = np.median(np.diff(samples) / np.diff(places))
    heights = samples - slope * places
    i = int(np.abs(np.diff(heights)).argmax())
    left, right = (places[i], heights[i]), (places[i + 1], heights[i + 1])
    for _ in range(MAX_BISECTIONS):
        t = 0.5 * (left[0] + right[0])
        middle = t, value(x + t * spread) - slope * t
        left, right = (
            (left, middle) if abs(middle[1] - left[1]) > abs(middle[1] - right[1]) else (middle, right)
        )
        if not STEADY * abs(right[1] - left[1]) > abs(heights[i + 1] - heights[i]):
            return 0.0
    return deviation(samples)
