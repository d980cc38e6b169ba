"""What single variables show, where the Hessian's eigenvectors are no guide."""

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import generic_direction, largest
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import FAINT, MOST_SOFT, NOISE_LEVELS
from almton_core.verdict.terrain import CLOSE, Terrain, free_part


def down_the_slopes(terrain: Terrain, model: TaylorModel) -> TaylorModel | None:
    """A lower point, if a slope outlasts the curvature that stops Newton's step, as in x^1.5 - x at 0."""
    size, least = terrain.size(model.x), NOISE_LEVELS * terrain.rounding(model) / CLOSE
    if not largest(slopes := model.gradient * size) > least:
        return None
    lowest = model
    for i in np.argsort(-np.abs(slopes))[:MOST_SOFT]:
        if abs(slopes[i]) > least:
            (x := lowest.x.copy())[i] -= np.copysign(CLOSE * size[i], slopes[i])
            if (point := terrain.probe(x)).value < lowest.value - 0.5 * CLOSE * abs(slopes[i]):
                lowest = point
    is_lower = lowest is not model and model.value - lowest.value > NOISE_LEVELS * terrain.noise(model)
    return lowest if is_lower and terrain.is_sound(lowest) else None


def have_faded(terrain: Terrain, model: TaylorModel, start: Array) -> bool:
    """Whether some variables have run to where f has ceased to depend on them, with no bound ahead."""
    x, size, noise = model.x, terrain.size(model.x), terrain.rounding(model)
    effects = np.abs(model.hessian @ free_part(model, size * generic_direction(x.size))) * size
    way = free_part(model, (x - start) * (effects <= FAINT * noise))
    if model.box is not None:
        way *= np.isinf(np.where(way > 0.0, model.box.upper, model.box.lower))
    if not way.any() or not terrain.probe(x + way).value <= model.value + NOISE_LEVELS * noise:
        return False
    return terrain.probe(x - way).value > model.value + FAINT * noise
