"""The five landscapes of Experiment 1.

Powers are written as products: on Python floats these overflow to infinity, where ** would raise.
"""

from math import cos, pi, sin

from almton_comparators.problems.problem import Landscape, planar


def _beale_terms(x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """The factors p_k = y^k - 1 and the residuals r_k = c_k + x p_k."""
    p1, p2, p3 = y - 1.0, y * y - 1.0, y * y * y - 1.0
    return p1, p2, p3, 1.5 + x * p1, 2.25 + x * p2, 2.625 + x * p3


def _beale(x: float, y: float) -> float:
    _, _, _, r1, r2, r3 = _beale_terms(x, y)
    return r1 * r1 + r2 * r2 + r3 * r3


def _beale_first(x: float, y: float) -> tuple[float, ...]:
    p1, p2, p3, r1, r2, r3 = _beale_terms(x, y)
    return 2.0 * (r1 * p1 + r2 * p2 + r3 * p3), 2.0 * x * (r1 + y * (2.0 * r2 + 3.0 * y * r3))


def _beale_second(x: float, y: float) -> tuple[float, ...]:
    p1, p2, p3, r1, r2, r3 = _beale_terms(x, y)
    yy = y * y
    return (
        2.0 * (p1 * p1 + p2 * p2 + p3 * p3),
        2.0 * (r1 + x * p1 + 2.0 * y * (r2 + x * p2) + 3.0 * yy * (r3 + x * p3)),
        2.0 * x * (x * (1.0 + yy * (4.0 + 9.0 * yy)) + 2.0 * r2 + 6.0 * y * r3),
    )


def _beale_third(x: float, y: float) -> tuple[float, ...]:
    p1, p2, p3, _, r2, r3 = _beale_terms(x, y)
    yy = y * y
    return (
        0.0,
        4.0 * (p1 + 2.0 * y * p2 + 3.0 * yy * p3),
        4.0 * (x * (1.0 + yy * (4.0 + 9.0 * yy)) + r2 + x * p2 + 3.0 * y * (r3 + x * p3)),
        12.0 * x * (x * y * (2.0 + 9.0 * yy) + r3),
    )


def _himmelblau(x: float, y: float) -> float:
    a, b = x * x + y - 11.0, x + y * y - 7.0
    return a * a + b * b


def _himmelblau_first(x: float, y: float) -> tuple[float, ...]:
    a, b = x * x + y - 11.0, x + y * y - 7.0
    return 4.0 * x * a + 2.0 * b, 2.0 * a + 4.0 * y * b


def _mccormick_first(x: float, y: float) -> tuple[float, ...]:
    wave, pull = cos(x + y), 2.0 * (x - y)
    return wave + pull - 1.5, wave - pull + 2.5


def _mccormick_second(x: float, y: float) -> tuple[float, ...]:
    wave = sin(x + y)
    return 2.0 - wave, -2.0 - wave, 2.0 - wave


_A, _B = 3.0 * pi, 4.0 * pi

_BEALE = planar("Beale", _beale, _beale_first, _beale_second, _beale_third)
_HIMMELBLAU = planar(
    "Himmelblau",
    _himmelblau,
    _himmelblau_first,
    lambda x, y: (12.0 * x * x + 4.0 * y - 42.0, 4.0 * (x + y), 12.0 * y * y + 4.0 * x - 26.0),
    lambda x, y: (24.0 * x, 4.0, 4.0, 24.0 * y),
)
_MCCORMICK = planar(
    "McCormick",
    lambda x, y: sin(x + y) + (x - y) * (x - y) - 1.5 * x + 2.5 * y + 1.0,
    _mccormick_first,
    _mccormick_second,
    lambda x, y: (-cos(x + y),) * 4,
)
_BOHACHEVSKY = planar(
    "Bohachevsky",
    lambda x, y: x * x + 2.0 * y * y - 0.3 * cos(_A * x) - 0.4 * cos(_B * y) + 0.7,
    lambda x, y: (2.0 * x + 0.3 * _A * sin(_A * x), 4.0 * y + 0.4 * _B * sin(_B * y)),
    lambda x, y: (2.0 + 0.3 * _A * _A * cos(_A * x), 0.0, 4.0 + 0.4 * _B * _B * cos(_B * y)),
    lambda x, y: (-0.3 * _A * _A * _A * sin(_A * x), 0.0, 0.0, -0.4 * _B * _B * _B * sin(_B * y)),
)
_STYBLINSKI_TANG = planar(
    "Styblinski-Tang",
    lambda x, y: 0.5 * (x * x * x * x + y * y * y * y) - 8.0 * (x * x + y * y) + 2.5 * (x + y),
    lambda x, y: (2.0 * x * x * x - 16.0 * x + 2.5, 2.0 * y * y * y - 16.0 * y + 2.5),
    lambda x, y: (6.0 * x * x - 16.0, 0.0, 6.0 * y * y - 16.0),
    lambda x, y: (12.0 * x, 0.0, 0.0, 12.0 * y),
)

# In the order of the paper's table of results. It starts each from a 30 x 30 grid.
LANDSCAPES = (
    Landscape(_BEALE, (2.0, 3.5), (0.0, 1.0)),
    Landscape(_HIMMELBLAU, (-5.0, 5.0), (-5.0, 5.0)),
    Landscape(_MCCORMICK, (-1.5, 4.0), (-3.0, 4.0)),
    Landscape(_BOHACHEVSKY, (-1.0, 1.0), (-1.0, 1.0)),
    Landscape(_STYBLINSKI_TANG, (-6.0, 6.0), (-6.0, 6.0)),
)
