"""Hairpin Turn, from Cartis, Hauser, Liu, Welzel and Zhu (arXiv:2501.00404), in the paper's coordinates.

f(x, y) = w(x) + w(x) k(x) tanh(y / 2) + r x + 50 b(x; -0.4, 0.5) + 50 b(y; -5, 0), where w is a smooth
staircase, k is a bump that is 1 on [-1/2, 1/2] and 0 outside [-1, 1], and b is a quartic wall.
"""

import math
from typing import TypeAlias

from almton_comparators.problems.problem import Landscape, planar

# A function of one variable at a point: its value and first three derivatives.
Jet: TypeAlias = tuple[float, float, float, float]

SLOPE, WALL = 3e-4, 50.0
_ZERO: Jet = (0.0, 0.0, 0.0, 0.0)


def _staircase(x: float) -> Jet:
    step = math.floor(x + 0.5)
    u = x + 0.5 - step
    v = u * (1.0 - u)
    height = step - 0.5 + u * u * u * (10.0 + u * (6.0 * u - 15.0))
    return height, 30.0 * v * v, 60.0 * v * (1.0 - 2.0 * u), 60.0 - 360.0 * v


def _bump(x: float) -> Jet:
    if abs(x) >= 1.0:
        return _ZERO
    if abs(x) <= 0.5:
        return 1.0, 0.0, 0.0, 0.0
    # The ramp h has h(t) + h(1 - t) = 1, so both flanks are h(2 - 2|x|).
    t, rate = 2.0 - 2.0 * abs(x), math.copysign(2.0, -x)
    v = t * (1.0 - t)
    return (
        t**4 * (35.0 + t * (t * (70.0 - 20.0 * t) - 84.0)),
        rate * 140.0 * v**3,
        4.0 * 420.0 * v * v * (1.0 - 2.0 * t),
        4.0 * rate * 840.0 * v * (1.0 - 5.0 * v),
    )


def _wall(z: float, low: float, high: float) -> Jet:
    if low < z < high:
        return _ZERO
    d = z - (low if z <= low else high)
    return WALL * d * d * d * d, 4.0 * WALL * d * d * d, 12.0 * WALL * d * d, 24.0 * WALL * d


def _parts(x: float, y: float) -> tuple[Jet, Jet, Jet, Jet]:
    """Jets a, p, t, b with f = a(x) + p(x) t(y) + b(y)."""
    w, k, wall = _staircase(x), _bump(x), _wall(x, -0.4, 0.5)
    alone = w[0] + SLOPE * x + wall[0], w[1] + SLOPE + wall[1], w[2] + wall[2], w[3] + wall[3]
    product = (
        w[0] * k[0],
        w[1] * k[0] + w[0] * k[1],
        w[2] * k[0] + 2.0 * w[1] * k[1] + w[0] * k[2],
        w[3] * k[0] + 3.0 * (w[2] * k[1] + w[1] * k[2]) + w[0] * k[3],
    )
    t = math.tanh(0.5 * y)
    slope = 0.5 * (1.0 - t * t)
    return alone, product, (t, slope, -t * slope, slope * (t * t - slope)), _wall(y, -5.0, 0.0)


def _value(x: float, y: float) -> float:
    a, p, t, b = _parts(x, y)
    return a[0] + p[0] * t[0] + b[0]


def _first(x: float, y: float) -> tuple[float, ...]:
    a, p, t, b = _parts(x, y)
    return a[1] + p[1] * t[0], p[0] * t[1] + b[1]


def _second(x: float, y: float) -> tuple[float, ...]:
    a, p, t, b = _parts(x, y)
    return a[2] + p[2] * t[0], p[1] * t[1], p[0] * t[2] + b[2]


def _third(x: float, y: float) -> tuple[float, ...]:
    a, p, t, b = _parts(x, y)
    return a[3] + p[3] * t[0], p[2] * t[1], p[1] * t[2], p[0] * t[3] + b[3]


# The minimizer is as the paper prints it. The paper starts from a 20 x 20 grid on this rectangle.
HAIRPIN = Landscape(
    planar("Hairpin Turn", _value, _first, _second, _third, (-0.4608434, 0.1075773)), (-1.0, 1.0), (-5.0, 0.0)
)
