"""Differences near the edge of the domain, which f marks by NaN, an error or a jump to a large value."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import all_finite

# A wall rises this many times more than f does elsewhere at the same distance.
JUMP = 1e3
# A smooth rise loses over this share of its height halfway back to x. A wall loses none of it, or all.
SMOOTH_LOSS = 0.25
# The shares of the steps that are tried until every sample is inside the domain.
CUTS = (1.0, 0.5, *(0.25**k for k in range(1, 12)))
# No difference formula samples further from its centre than this many steps.
REACH = 3.0


def is_wall(rise: float, usual: float, halfway: Callable[[], float]) -> bool:
    """Whether a sample is outside the domain, given its rise over f(x) and the rise halfway to it."""
    if not rise > JUMP * usual:
        return math.isnan(rise)
    return not rise / JUMP <= abs(halfway()) <= (1.0 - SMOOTH_LOSS) * rise


def walled(value: Callable[[Array], float], x: Array, f: float, usual: float) -> Callable[[Array], float]:
    """`value`, with NaN beyond a wall. `usual` is how much f changes over the steps from x."""

    def guarded(y: Array) -> float:
        found = value(y)
        if found - f <= JUMP * usual:
            return found
        return math.nan if is_wall(found - f, usual, lambda: value(0.5 * (x + y)) - f) else found

    return guarded


def inside_domain(formula: Callable[[Array, Array], Array], x: Array, steps: Array, sides: Array) -> Array:
    """A central `formula(x, steps)` with the steps cut until it is finite.

    Where `sides` is 1 or -1, a variable can move only that way. The formula is then taken at three
    points further inside, and extrapolated to x.
    """
    for cut in CUTS:
        h = cut * steps
        if sides.any():
            result = 3.0 * formula(x + REACH * sides * h, h)
            for k, weight in ((2, -3.0), (3, 1.0)):
                if all_finite(result):
                    result += weight * formula(x + k * REACH * sides * h, h)
        else:
            result = formula(x, h)
        if all_finite(result):
            break
    return result


def one_sided_rows(value: Callable[[Array], float], x: Array, steps: Array, rows: Mask, order: int) -> Array:
    """These rows of the Hessian, from samples on the side of x to which each step points.

    Forward differences at 1, 2, ... `order` times the steps are extrapolated to a step of zero.
    """

    def forward(h: Array) -> Array:
        moves, pairs = np.diag(h), np.empty((x.size, x.size))
        singles, f = np.array([value(x + move) for move in moves]), value(x)
        for i in np.flatnonzero(rows).tolist():
            for j in np.flatnonzero(~rows | (np.arange(x.size) >= i)).tolist():
                pairs[i, j] = pairs[j, i] = value(x + moves[i] + moves[j])
        mixed: Array = (pairs[rows] - singles[rows, None] - singles + f) / (h[rows, None] * h)
        return mixed

    def extrapolated(_: Array, h: Array) -> Array:
        return np.asarray(
            sum(-((-1) ** k) * math.comb(order, k) * forward(k * h) for k in range(1, order + 1))
        )

    return inside_domain(extrapolated, x, steps, np.zeros(x.size))
