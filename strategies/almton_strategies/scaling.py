"""The sizes of the variables, in which `valley` measures its steps."""

import numpy as np

from almton_core import TaylorModel
from almton_core.arrays import TINY, Array, largest

# A variable's size follows its magnitude down by at most this factor an iteration, so that passing
# through zero does not freeze it.
DECAY = 0.75
# Nor may a size be so small that a move by it bends f less than this share of the median variable's.
FAINTEST = 0.1
# A run this long may be slow because of its scaling, so it takes turns of this length with none.
TURN = 100
# Keeps the weights, which are inverse squares, finite.
SMALLEST_SIZE = 1e-120


def remembered(magnitudes: Array, x: Array) -> Array:
    """The magnitudes of the variables after a move to x."""
    return np.maximum(DECAY * magnitudes, np.abs(x)) + SMALLEST_SIZE


def sizes(magnitudes: Array, model: TaylorModel, moves: int) -> Array:
    """The length that counts as 1 for each variable, after this many moves."""
    if model.x_scale is not None:
        return model.x_scale
    most = largest(magnitudes)
    if moves // TURN % 2:
        return np.full(magnitudes.size, most)
    stiffness = np.sqrt(np.abs(model.hessian.diagonal()) + TINY)
    effects = magnitudes * stiffness
    effects.sort()
    least = (FAINTEST * effects.item(effects.size // 2)) / stiffness
    return np.minimum(np.maximum(magnitudes, least), most)
