"""The updates of sigma in AR2 and AR3, after Cartis, Hauser, Liu, Welzel and Zhu (arXiv:2501.00404)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The paper's settings.
ETA_1, ETA_2, GAMMA_1, GAMMA_2, SIGMA_MIN = 0.01, 0.95, 0.5, 3.0, 1e-8
# The interpolating update: its bounds on the change of sigma, the share of the gap that it aims to leave,
# the gap too small to steer by, and the longest multiple of the step that it trusts.
GAMMA_MIN, GAMMA_MAX, GAP_SHARE, LEAST_GAP, ALPHA_MAX = 0.1, 100.0, 0.01, 1e-8, 2.0
# A root meets its own constraint only to this share of the constraint's terms.
ROOT_SLACK = 1e-9


class Line(NamedTuple):
    """Along the step s, the Taylor cubic less f(x) is t(alpha) = a alpha + b alpha^2 + c alpha^3.

    `quartic` is |s|^4, and `error` is f(x + s) - f(x) - t(1).
    """

    a: float
    b: float
    c: float
    quartic: float
    error: float


def simple_update(sigma: float, rho: float) -> float:
    if rho >= ETA_2:
        return max(SIGMA_MIN, GAMMA_1 * sigma)
    return sigma if rho >= ETA_1 else GAMMA_2 * sigma


def interpolated_update(sigma: float, rho: float, line: Line) -> float:
    """Fit p(alpha) = t(alpha) + error alpha^4 to f, and choose the sigma whose step would have suited p."""
    if 0.0 <= rho < 1.0:
        return simple_update(sigma, rho)
    if not math.isfinite(sum(line)):
        return GAMMA_MAX * sigma
    a, b, c, quartic, error = line
    # Polynomials in alpha, highest power first. This one is >= 0 where sigma(alpha) <= sigma.
    lighter = [sigma * quartic, 3.0 * c, 2.0 * b, a]
    if rho < 0.0:
        # (-p + eta_1 (t - alpha t' / 4)) / alpha, which is >= 0 where the step would pass the test.
        passes = [-error, c * (ETA_1 / 4.0 - 1.0), b * (ETA_1 / 2.0 - 1.0), a * (0.75 * ETA_1 - 1.0)]
        found = _candidates(line, [[-term for term in lighter], passes])
        return min(max(min(found)[0] if found else 0.0, GAMMA_2 * sigma), GAMMA_MAX * sigma)
    excess = max(error, 0.0)
    gap = sigma * quartic / 4.0 - excess
    if gap < LEAST_GAP:
        return max(SIGMA_MIN, GAMMA_1 * sigma)
    # At its stationary point alpha, the model lies -alpha t' / 4 above t.
    narrows = [excess, 0.75 * c, 0.5 * b, 0.25 * a, GAP_SHARE * gap]
    best, alpha = max(_candidates(line, [lighter, narrows]), default=(0.0, math.inf))
    return max(SIGMA_MIN, best if alpha <= ALPHA_MAX else GAMMA_MIN * sigma)


def _candidates(line: Line, wanted: list[list[float]]) -> list[tuple[float, float]]:
    """Pairs (sigma(alpha), alpha) at the ends of the intervals on which each polynomial is >= 0."""
    descends = [-3.0 * line.c, -2.0 * line.b, -line.a]
    is_minimum = [-3.0 * line.c, -4.0 * line.b, -3.0 * line.a]
    constraints = [*wanted, descends, is_minimum]
    roots = (root for polynomial in constraints for root in np.roots(polynomial).tolist())
    return [
        (_evaluate(descends, alpha)[0] / line.quartic / alpha / alpha / alpha, alpha)
        for alpha in (root.real for root in roots if root.imag == 0.0 and root.real > 0.0)
        if all(value >= -ROOT_SLACK * size for value, size in (_evaluate(p, alpha) for p in constraints))
    ]


def _evaluate(polynomial: Sequence[float], alpha: float) -> tuple[float, float]:
    """The value, and the sum of the sizes of the terms."""
    value = size = 0.0
    for coefficient in polynomial:
        value, size = value * alpha + coefficient, size * alpha + abs(coefficient)
    return value, size
