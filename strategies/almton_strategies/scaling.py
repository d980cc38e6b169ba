"""The sizes of the variables, in which `valley` measures its steps."""

import numpy as np

from almton_core import TaylorModel
from almton_core.arrays import TINY, Array

# A variable's size follows its magnitude down by at most this factor an iteration, so that passing
# through zero does not freeze it.
DECAY = 0.5
# Nor may a size be so small that a move by it bends f less than this share of the median variable's.
FAINTEST = 0.1
# Sizes within this factor of the largest are taken as equal: so small a difference says nothing of units.
SAME_UNIT = 2.0
# Keeps the weights, which are inverse squares, finite.
SMALLEST_SIZE = 1e-120


def remembered(magnitudes: Array, x: Array) -> Array:
    """The magnitudes of the variables after a move to x."""
    return np.maximum(DECAY * magnitudes, np.abs(x))


def sizes(magnitudes: Array, model: TaylorModel) -> Array:
    """The length that counts as 1 for each variable."""
    if model.x_scale is not None:
        return model.x_scale
    stiffness = np.sqrt(np.abs(model.hessian.diagonal()) + TINY)
    effects = magnitudes * stiffness
    effects.sort()
    least = FAINTEST * effects[effects.size // 2] + SMALLEST_SIZE * stiffness
    largest = max(magnitudes.max(), SMALLEST_SIZE)
    return np.minimum(np.maximum(magnitudes, least / stiffness), largest / SAME_UNIT)
