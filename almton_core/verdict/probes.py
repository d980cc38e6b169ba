"""Walking away from a point along a path, to see by values alone whether f falls or rises."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.terrain import ROUNDING_MARGIN, Terrain

# Distances relative to the size of x. They stride over the short range, where a Taylor term rules for
# many decades, and go slowly near 1, where the edge of a plateau is likely to be.
DISTANCES = (
    *(10.0**power for power in range(-14, -3, 2)),
    *(2.0**power for power in range(-10, 3)),
    *(4.0**power for power in range(2, 6)),
)
# These span the longest stride.
DIP_SAMPLES, DIP_SPACING = 9, 1.6
# f has a plateau if it stays level over this relative distance.
PLATEAU = 1e-2
# A plateau goes on if f is level again at this multiple of the distance where it was not.
PAST = 4.0
# Halvings that look for a dip between the end of a plateau and the rise beyond it.
EDGE_BISECTIONS = 24
# After those halvings, a rise of this many noise levels is a jump in f, not a slope.
JUMP = 1e6
# A rise must be this many times the noise to end a walk, so that noise does not hide a later fall.
RISE_MARGIN = 4.0


class End(Enum):
    """What stopped a walk."""

    RISE = auto()
    BOUNDARY = auto()  # f is undefined or jumps
    NOTHING = auto()


@dataclass(frozen=True)
class Walk:
    """Where a walk ended and why, and its lowest point if f fell by more than its noise."""

    end: End
    distance: float
    lowest: TaylorModel | None = None


def walk(terrain: Terrain, model: TaylorModel, noise: float, path: Callable[[float], Array]) -> Walk:
    """Follow x + path(t), where path(1) is about as long as x is large, until f rises."""
    stiffness = ROUNDING_MARGIN * EPS * np.abs(model.hessian.diagonal())

    def sample(t: float) -> tuple[TaylorModel, float]:
        step = path(t)
        x = model.x + step
        # Terms of f that cancel along a flat direction grow with the step, and so does their rounding.
        return terrain.model_at(x, terrain.value(x)), noise + float((stiffness * step).dot(step))

    lowest, level = None, 0.0
    for t in DISTANCES:
        point, band = sample(t)
        change = point.value - (lowest or model).value
        if change < (0.0 if lowest else -band):
            lowest = point
        elif not change <= RISE_MARGIN * band:
            if lowest is None and level >= PLATEAU:
                # A line of minima may pass one singular point, as where f depends only on x's direction.
                beyond, band = sample(PAST * t)
                if abs(beyond.value - model.value) <= RISE_MARGIN * band:
                    continue
                return _search_edge(sample, model.value, level, t)
            if lowest is None and level > 0.0:
                lowest = _search_dip(sample, model.value, t)
            return Walk(End.BOUNDARY if math.isnan(change) else End.RISE, t, lowest)
        level = t
    return Walk(End.NOTHING, level, lowest)


def _search_dip(
    sample: Callable[[float], tuple[TaylorModel, float]], value: float, beyond: float
) -> TaylorModel | None:
    """Look back from a rise: in one stride, a higher Taylor term can overtake one that had begun to fall."""
    for _ in range(DIP_SAMPLES):
        beyond /= DIP_SPACING
        point, band = sample(beyond)
        if point.value < value - band:
            return point
    return None


def _search_edge(
    sample: Callable[[float], tuple[TaylorModel, float]], plateau: float, level: float, beyond: float
) -> Walk:
    """Bisect between a level point and a high or undefined one."""
    for _ in range(EDGE_BISECTIONS):
        middle = 0.5 * (level + beyond)
        point, band = sample(middle)
        if point.value < plateau - band:
            return Walk(End.RISE, beyond, _descend(sample, point, middle, beyond))
        level, beyond = (middle, beyond) if point.value <= plateau + RISE_MARGIN * band else (level, middle)
    point, band = sample(beyond)
    gradual = point.value - plateau <= JUMP * band or band == 0.0
    return Walk(End.RISE if gradual else End.BOUNDARY, beyond)


def _descend(
    sample: Callable[[float], tuple[TaylorModel, float]], lowest: TaylorModel, at: float, beyond: float
) -> TaylorModel:
    """Go deeper into a dip: at its rim the derivatives are too small to lead anywhere."""
    for _ in range(EDGE_BISECTIONS // 2):
        middle = 0.5 * (at + beyond)
        point, _ = sample(middle)
        if point.value < lowest.value:
            lowest, at = point, middle
        else:
            beyond = middle
    return lowest
