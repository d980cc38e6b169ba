"""Common models in physical units, each with a range of x, true parameters and lower bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, expit, voigt_profile

from almton_core import Array

INF = np.inf


class Curve(NamedTuple):
    f: Callable[..., Any]
    x: Array
    truth: tuple[float, ...]
    lows: Any = 0.0


def _peak(x: Array, height: float, centre: float, width: float) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def _span(low: float, high: float, count: int = 50) -> Array:
    return np.linspace(low, high, count)


CURVES = {
    "line in years": Curve(lambda t, a, b: a * t + b, _span(1980, 2020, 41), (1.9, -3430.0), (0, -INF)),
    "cubic calibration": Curve(
        lambda v, a, b, c, d: a + b * v + c * v**2 + d * v**3, _span(0, 400), (2.0, 0.4, 2e-3, 5e-6)
    ),
    "decay": Curve(lambda t, a, tau, c: a * np.exp(-t / tau) + c, _span(0, 600), (1200.0, 140.0, 80.0)),
    "two decays": Curve(
        lambda t, a, k, b, l: a * np.exp(-k * t) + b * np.exp(-l * t),
        _span(0, 24, 80),
        (70.0, 1.4, 30.0, 0.12),
    ),
    "stretched decay": Curve(
        lambda t, a, tau, b: a * np.exp(-((t / tau) ** b)), _span(0.5, 90), (8.0, 20.0, 0.7)
    ),
    "charging": Curve(lambda t, v, tau: v * (1 - np.exp(-t / tau)), _span(0, 5e-3), (4.8, 1.1e-3)),
    "inversion recovery": Curve(
        lambda t, m, t1, e: m * (1 - 2 * e * np.exp(-t / t1)), _span(20, 5000, 20), (900.0, 1100.0, 0.93)
    ),
    "Gaussian": Curve(lambda x, a, m, s, c: _peak(x, a, m, s) + c, _span(-5, 10, 80), (40.0, 2.6, 1.3, 6.0)),
    "spectral line": Curve(
        lambda x, a, m, s, c: _peak(x, a, m, s) + c, _span(652, 660, 100), (3e3, 656.3, 0.6, 400.0)
    ),
    "two Gaussians": Curve(
        lambda x, a, m, s, b, n, w: _peak(x, a, m, s) + _peak(x, b, n, w),
        _span(0, 12, 120),
        (9, 4, 1, 5, 7.5, 1.3),
    ),
    "Lorentzian": Curve(lambda x, a, m, g: a / (1 + ((x - m) / g) ** 2), _span(0, 20, 80), (0.8, 9.0, 1.6)),
    "Voigt": Curve(
        lambda x, a, m, s, g: a * voigt_profile(x - m, s, g), _span(-6, 9, 120), (50.0, 1.5, 0.9, 0.6)
    ),
    "power law": Curve(lambda m, a, b: a * m**b, np.geomspace(0.02, 600, 40), (3.4, 0.75)),
    "Michaelis-Menten": Curve(lambda s, v, k: v * s / (k + s), np.geomspace(2e-6, 1e-3, 16), (3e-7, 6e-5)),
    "Hill": Curve(
        lambda c, low, top, half, n: low + (top - low) / (1 + (half / c) ** n),
        np.geomspace(0.1, 3000, 24),
        (5.0, 95.0, 25.0, 1.4),
    ),
    "logistic": Curve(lambda t, k, r, m: k * expit(r * (t - m)), _span(0, 60), (5e4, 0.22, 28.0)),
    "Gompertz": Curve(lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), _span(0, 40), (1800.0, 6.0, 0.17)),
    "Arrhenius": Curve(lambda t, a, e: a * np.exp(-e / (8.314 * t)), _span(290, 380, 20), (2e7, 4.8e4)),
    "damped wave": Curve(
        lambda t, a, k, w, p: a * np.exp(-k * t) * np.cos(w * t + p), _span(0, 8, 120), (2.5, 0.4, 2.2, 0.6)
    ),
    "seasons": Curve(
        lambda d, a, p, c: a * np.sin(2 * np.pi * (d - p) / 365.25) + c,
        _span(0, 730, 104),
        (9.0, 110.0, 11.0),
    ),
    "edge": Curve(lambda x, a, m, s, c: a * erf((x - m) / s) + c, _span(0, 10, 60), (20.0, 4.4, 0.9, 35.0)),
    "Weibull": Curve(lambda t, s, k: 1 - np.exp(-((t / s) ** k)), _span(50, 3000, 30), (1300.0, 2.2)),
    "diode": Curve(lambda v, i, n: i * np.expm1(v / (0.02585 * n)), _span(0.4, 0.7, 30), (3e-9, 1.8)),
    "broken line": Curve(
        lambda x, at, c, a, b: c + np.where(x < at, a, b) * (x - at), _span(0, 10, 30), (4.2, 3.0, 0.4, 1.6)
    ),
}
