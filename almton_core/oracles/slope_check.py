"""Noticing a derivative that leaves out part of its function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array

# The two steps of the differences are in this ratio, which no grid of rounded values shares.
STEP_RATIO = 0.382
# A slope is wrong if it misses the differences by this many times their own error,
MARGIN = 100.0
# and by this share of its size, which an inner solver's tolerance does not explain.
LEAST_SHARE = 1e-4


def contradicts(function: Callable[[Array], Any], slope: Any, x: Array, d: Array, precision: float) -> bool:
    """Whether differences show that `slope` is not the derivative along d. In doubt, they do not."""
    step = precision ** (1 / 3)
    ends = np.array([function(x + share * step * d) for share in (1.0, -1.0, STEP_RATIO, -STEP_RATIO)])
    long, short = (ends[0] - ends[1]) / (2.0 * step), (ends[2] - ends[3]) / (2.0 * STEP_RATIO * step)
    error = np.abs(long - short).max() + precision * np.abs(ends).max() / step
    return bool(np.abs(short - slope).max() > MARGIN * error + LEAST_SHARE * np.abs(short).max())
