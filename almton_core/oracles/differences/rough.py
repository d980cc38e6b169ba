"""Gradients in n or 2n calls, with steps from the curvature in place of a search."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.vectors import EPS, TINY, dot, typical_size
from almton_core.oracles.differences.edges import JUMP
from almton_core.oracles.differences.steps import first_step
from almton_core.problem.scope import current_scope

# f at each of some points, which may be computed side by side.
Values = Callable[[list[Array]], Array]

# A variable beyond this size may be an offset, such as a date, so its first step is no longer than for this.
LARGEST_SIZE = 1e3
# A first difference is clear at this many roundings. If it is not, its step grows by this, this often.
CLEAR, GROWTH, MAX_GROWTHS = 1e3, 100.0, 2
# A step in units of the one over which curvature lifts f by its noise. On one side it is a few times the
# best, since the curvature is taken off and the noise may be more than was thought.
FORWARD, CENTRAL = 20.0, 300.0
# No step is shorter than this share of the variable, or longer than this share of its size unless f
# has too few digits for that, and then than the last.
SHORTEST, LONGEST, WIDEST = 1e3 * EPS, 1e-3, 0.03


def _changes(values: Values, x: Array, f: float, steps: Array, chosen: Indices) -> Array:
    """The change in f over the step of each chosen variable."""
    points = [x.copy() for _ in chosen]
    for point, i in zip(points, chosen, strict=True):
        point[i] += steps[i]
    return values(points) - f


def _movable(n: int) -> Indices:
    box = current_scope().box
    return np.arange(n) if box is None else np.flatnonzero(~box.fixed)


def first_slopes(values: Values, x: Array, f: float) -> tuple[Array, Array] | None:
    """The gradient and the Hessian's diagonal, or None if an edge or rounding is in the way."""
    box, waiting = current_scope().box, _movable(x.size)
    steps = np.array([first_step(size, EPS) for size in np.minimum(typical_size(x), LARGEST_SIZE).tolist()])
    slopes, curvatures = np.zeros((2, x.size))
    for growths in range(MAX_GROWTHS + 1):
        # Beside a bound both samples lie on the inner side.
        ahead = steps if box is None else 0.5 * box.inward(x, 2.0 * steps)
        behind = -ahead if box is None else np.where(box.inward(x, -ahead) == -ahead, -ahead, 2.0 * ahead)
        ahead, behind = (x + ahead) - x, (x + behind) - x
        first, second = (_changes(values, x, f, h, waiting) for h in (ahead, behind))
        a, b = ahead[waiting], behind[waiting]
        sizes = np.abs([first, second])
        if not (sizes.max(0) <= JUMP * (sizes.min(0) + EPS * abs(f)) + abs(f)).all():
            return None
        curvature = 2.0 * (first / a - second / b) / (a - b)
        is_clear = np.abs(curvature) * a * a > CLEAR * EPS * (abs(f) + sizes[0])
        slopes[waiting], curvatures[waiting] = first / a - 0.5 * curvature * a, curvature * is_clear
        if (
            not growths
            and sizes.any()
            and all(np.float32(each) == each for each in f + np.append(first, second))
        ):
            return None
        # A variable on which f does not yet depend at all is common at a start of zeros.
        waiting = waiting[~is_clear & ((sizes[0] > 0.0) | (steps[waiting] < first_step(1.0, EPS)))]
        if not waiting.size:
            break
        steps = GROWTH * steps
    return (slopes, curvatures) if slopes.any() else None


def rough_gradient(
    values: Values, x: Array, f: float, curvatures: Array, size: Array, noise: float, central: bool
) -> Array:
    """NaN for a variable that has an edge on both sides."""
    box, chosen, curvatures = current_scope().box, _movable(x.size), np.abs(curvatures)
    # Rounding a variable changes f by as much as its slope does, which a sum of squares keeps to this.
    noise = max(noise, EPS * (abs(f) + math.sqrt(abs(f) * dot(curvatures * x, x))))
    steps = (CENTRAL if central else FORWARD) * np.sqrt(noise / (curvatures + TINY))
    steps = np.clip(
        steps,
        SHORTEST * (np.abs(x) + SHORTEST * size),
        min(max(LONGEST, (noise / (abs(f) + noise + TINY)) ** 0.5), WIDEST) * size,
    )
    steps = (x + (steps if box is None else box.inward(x, steps))) - x

    def slopes(steps: Array, chosen: Indices) -> Array:
        """From one side, less what the curvature adds. NaN beyond a wall."""
        changes, h = _changes(values, x, f, steps, chosen), steps[chosen]
        changes[
            np.abs(changes)
            > abs(f)
            + JUMP
            * (np.nanmedian(np.append(np.abs(changes), 0.0)) + curvatures[chosen] * np.abs(h) * size[chosen])
        ] = math.nan
        found: Array = changes / h - 0.5 * curvatures[chosen] * h
        return found

    gradient = np.zeros(x.size)
    gradient[chosen] = slopes(steps, chosen)
    if (again := chosen if central else np.flatnonzero(np.isnan(gradient))).size:
        ahead, behind = gradient[again], slopes((x - steps) - x, again)
        gradient[again] = np.where(
            np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, 0.5 * (ahead + behind))
        )
    return gradient
