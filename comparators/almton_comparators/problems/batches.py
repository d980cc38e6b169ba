"""Models fitted by the thousand, and Experiment 1's landscapes. Each takes its array library first."""

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import numpy as np

from almton_core import Array
from almton_core.linalg.vectors import SEED

# Each true parameter varies by this share, and the noise is this share of the curve's range.
SPREAD, NOISE = 0.15, 0.02


class Model(NamedTuple):
    f: Callable[..., Any]
    x: Array
    truth: tuple[float, ...]
    start: tuple[float, ...]


def _peak(xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2)


def _spot(xp: Any, xy: Any, height: Any, x0: Any, y0: Any, width: Any, offset: Any) -> Any:
    return height * xp.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * width**2)) + offset


def _doublet(xp: Any, x: Any, a: Any, m: Any, s: Any, b: Any, n: Any, w: Any, c: Any, d: Any) -> Any:
    return _peak(xp, x, a, m, s) + _peak(xp, x, b, n, w) + c + d * x


MODELS = {
    "saturation": Model(lambda xp, s, v, k: v * s / (k + s), np.geomspace(0.1, 50, 10), (8, 3), (5, 1)),
    "decay": Model(
        lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, np.linspace(0, 4, 16), (5, 1.3, 0.5), (1, 1, 1)
    ),
    "recovery": Model(
        lambda xp, t, m, t1, e: m * (1 - 2 * e * xp.exp(-t / t1)),
        np.geomspace(50, 5000, 12),
        (900, 1100, 0.85),
        (1000, 1000, 1),
    ),
    "dose-response": Model(
        lambda xp, c, low, top, half, n: low + (top - low) / (1 + (half / c) ** n),
        np.geomspace(0.1, 3000, 24),
        (5, 95, 25, 1.4),
        (1, 100, 10, 1),
    ),
    "spot": Model(_spot, np.indices((7, 7), float).reshape(2, -1), (200, 3, 3, 1.2, 20), (150, 3, 3, 1, 10)),
    "two decays": Model(
        lambda xp, t, a, k, b, l: a * xp.exp(-k * t) + b * xp.exp(-l * t),
        np.linspace(0, 24, 60),
        (70, 1.4, 30, 0.12),
        (50, 1, 50, 0.1),
    ),
    "Lorentzian": Model(
        lambda xp, x, a, m, g, c: a / (1 + ((x - m) / g) ** 2) + c,
        np.linspace(-8, 12, 80),
        (8, 2, 1.6, 1),
        (5, 1.5, 1, 0),
    ),
    "peak": Model(
        lambda xp, x, a, m, s, c: _peak(xp, x, a, m, s) + c,
        np.linspace(-5, 10, 100),
        (40, 2.6, 1.3, 6),
        (30, 2, 1, 0),
    ),
    "ringdown": Model(
        lambda xp, t, a, k, w, p, c: a * xp.exp(-k * t) * xp.cos(w * t + p) + c,
        np.linspace(0, 6, 120),
        (2.5, 0.4, 2.2, 0.6, 0.3),
        (2, 0.5, 2.2, 0.5, 0),
    ),
    "doublet": Model(
        _doublet, np.linspace(-8, 8, 200), (9, -2.5, 1, 5, 3, 1.3, 2, 0.1), (7, -2.5, 1, 7, 3, 1, 1, 0)
    ),
}

FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "Beale": lambda xp, x: (
        (1.5 + x[0] * (x[1] - 1)) ** 2
        + (2.25 + x[0] * (x[1] ** 2 - 1)) ** 2
        + (2.625 + x[0] * (x[1] ** 3 - 1)) ** 2
    ),
    "Himmelblau": lambda xp, x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
    "McCormick": lambda xp, x: xp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
    "Bohachevsky": lambda xp, x: (
        x[0] ** 2 + 2 * x[1] ** 2 - 0.3 * xp.cos(3 * pi * x[0]) - 0.4 * xp.cos(4 * pi * x[1]) + 0.7
    ),
    "Styblinski-Tang": lambda xp, x: 0.5 * xp.sum(x**4 - 16 * x**2 + 5 * x),
}


def draw(model: Model, count: int, *, noise_every: int | None = None) -> Array:
    """A row of data for each problem. With `noise_every`, every such row has no signal."""
    random, truth = np.random.default_rng(SEED), np.array(model.truth, float)
    y = random.normal(0.0, NOISE * np.ptp(model.f(np, model.x, *truth)), (count, model.x.shape[-1]))
    # In blocks, so that making the data needs no more memory than they do.
    for rows in np.array_split(np.arange(count), 1 + count // 10_000):
        rows = rows[rows % noise_every != 0] if noise_every else rows
        parameters = truth * random.uniform(1.0 - SPREAD, 1.0 + SPREAD, (rows.size, truth.size))
        y[rows] += model.f(np, model.x, *parameters.T[:, :, None])
    return y
