"""The sizes of the variables, in which `valley` measures its steps.

A variable's size is its magnitude. But one that is small by chance must not be frozen, so the Hessian's
diagonal has a say: the effect of a length on f is that length times the root of the curvature.
"""

import math

import numpy as np

from almton_core import Array
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.vectors import TINY

# A magnitude follows |x| down by at most this factor an iteration, to carry it through zero.
DECAY = 0.5
# A size stays at its peak until its effect is above this share of the largest.
STIFFEST = 0.3
# A size is raised until its effect is this share of the median.
FAINTEST = 0.2
# Keeps the weights, which are inverse squares, finite.
SMALLEST_SIZE = 1e-120
# Halvings of the range of logarithms that place the median to a few percent.
MEDIAN_BISECTIONS = 16


@inner
def _upper_median(values: Array) -> float:
    low, high = math.inf, TINY
    for value in values:
        low, high = min(low, value + TINY), max(high, value)
    for _ in range(MEDIAN_BISECTIONS):
        middle, below = math.sqrt(low) * math.sqrt(high), 0
        for value in values:
            below += value <= middle
        low, high = (low, middle) if 2 * below > values.size else (middle, high)
    return high


@compiled
def rescale(state: Array, x: Array, curvatures: Array, uniform: bool) -> float:
    """Update the rows of `state` (x, magnitudes, their peaks, sizes, weights) after a move to x.

    Returns the length of that move in the new sizes over its length in the old.
    """
    last, magnitudes, peaks, sizes, weights = state[0], state[1], state[2], state[3], state[4]
    effects, largest_magnitude, largest_effect = np.empty(x.size), 0.0, 0.0
    for i in range(x.size):
        magnitudes[i] = max(DECAY * magnitudes[i], abs(x[i]), SMALLEST_SIZE)
        peaks[i], effects[i] = max(peaks[i], magnitudes[i]), magnitudes[i] * math.sqrt(abs(curvatures[i]))
        largest_magnitude, largest_effect = (
            max(largest_magnitude, magnitudes[i]),
            max(largest_effect, effects[i]),
        )
    least, before, after = FAINTEST * _upper_median(effects), 0.0, 0.0
    for i in range(x.size):
        reach, move = 1.0 / math.sqrt(abs(curvatures[i]) + TINY), x[i] - last[i]
        size = max(magnitudes[i], min(peaks[i], STIFFEST * largest_effect * reach), least * reach)
        before += move * move * weights[i]
        sizes[i] = largest_magnitude if uniform else min(size, largest_magnitude)
        last[i], weights[i] = x[i], 1.0 / (sizes[i] * sizes[i])
        after += move * move * weights[i]
    return math.sqrt(after / before) if before > 0.0 and after > 0.0 else 1.0
