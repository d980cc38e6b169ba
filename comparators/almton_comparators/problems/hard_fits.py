"""Fits with a parameter that runs away, a term that vanishes, or a redundancy, whose truth is known.

Each has a simpler model for its limit. The data are that model plus noise which it cannot fit any better, so
its cost is known. Where the full model has one more direction, the data are also pushed the other way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import erfc, expit, log_ndtr

from almton_core import Array

INF = np.inf
# The push against the missing direction, in standard errors.
WEAKEST, STRONGEST = 1.0, 8.0


class HardFit(NamedTuple):
    """`limit` is the cost of the simpler model. Unless it `is_attained`, the full model only tends to it.

    `open` lists the parameters that the data do not determine, and `firm` those that they do.
    """

    f: Callable[..., Any]
    x: Array
    y: Array
    p0: Array
    bounds: Any
    limit: float
    is_attained: bool
    open: tuple[int, ...]
    firm: tuple[int, ...]


def _data(random: Generator, mean: Any, columns: list[Any], missing: Any = None) -> tuple[Array, float]:
    """y, and the limit's cost. `columns` span its Jacobian, and the full model can add `missing` to it."""
    size = np.ptp(mean) * 10.0 ** random.uniform(-3.0, -1.5)
    spanned = [
        np.broadcast_to(each, mean.shape) for each in (*columns, *([] if missing is None else [missing]))
    ]
    basis, triangle = np.linalg.qr(np.column_stack(spanned))
    noise = random.normal(size=mean.size)
    noise -= basis @ (noise @ basis)
    if missing is not None:
        noise -= random.uniform(WEAKEST, STRONGEST) * np.sign(triangle[-1, -1]) * basis[:, -1]
    return mean + size * noise, 0.5 * size**2 * float(noise @ noise)


def _near(random: Generator, *values: float) -> Array:
    return np.asarray(np.array(values) * random.uniform(0.7, 1.4, len(values)))


def _runaway(f: Any, x: Any, data: Any, p0: Array, open: tuple[int, ...], firm: tuple[int, ...]) -> HardFit:
    return HardFit(f, x, data[0], p0, (-INF, INF), data[1], False, open, firm)


def growth_without_plateau(random: Generator) -> HardFit:
    t, scale = np.linspace(0.0, 20.0, random.integers(10, 40)), random.uniform(8.0, 15.0)
    mean = 40.0 * np.exp(t / scale)
    data = _data(random, mean, [mean, t * mean], -(mean**2))
    p0 = _near(random, 2.0 * mean[-1], 15.0, 6.0)
    return _runaway(
        lambda t, top, middle, scale: top * expit((t - middle) / scale), t, data, p0, (0, 1), (2,)
    )


def no_saturation(random: Generator) -> HardFit:
    s, unit = np.linspace(0.5, 10.0, random.integers(8, 30)), 10.0 ** random.uniform(-6.0, 6.0)
    data = _data(random, unit * s, [s], -(s**2))
    return _runaway(lambda s, v, k: v * s / (k + s), s, data, _near(random, 20.0 * unit, 10.0), (0, 1), ())


def dose_without_plateau(random: Generator) -> HardFit:
    dose, power = np.repeat([0.5, 1.0, 2.0, 4.0, 8.0, 16.0], 3), random.uniform(0.7, 1.5)
    term = (dose / 16.0) ** power
    data = _data(random, 10.0 - 5.0 * term, [1.0, term, term * np.log(dose)], term**2)

    def f(x: Any, hill: Any, bottom: Any, top: Any, half: Any) -> Any:
        return bottom + (top - bottom) / (1 + (x / half) ** hill)

    return _runaway(f, dose, data, _near(random, 1.0, 3.0, 10.0, 6.0), (1, 3), (0, 2))


def step(random: Generator) -> HardFit:
    """The points beside the step overshoot it, so no finite slope is best."""
    x = np.arange(random.integers(8, 20)) * 1.0
    k = int(random.integers(3, x.size - 3))
    is_high = 1.0 * (x > k)
    y, _ = _data(random, is_high, [is_high, 1.0 - is_high, x == k, x == k + 1])
    y[[k, k + 1]] += np.array([-2.0, 2.0]) * np.abs(y - is_high).max()
    limit = 0.5 * sum(np.sum((y[side] - y[side].mean()) ** 2) for side in (x <= k, x > k))
    p0 = np.array([0.1, 0.9, k + random.uniform(-0.5, 1.5), random.uniform(0.5, 2.0)])
    if random.random() < 0.5:
        return _runaway(
            lambda x, a, b, m, s: a + (b - a) * expit(s * (x - m)), x, (y, limit), p0, (3,), (0, 1)
        )
    return _runaway(lambda x, a, b, m, w: a + (b - a) * expit((x - m) / w), x, (y, limit), p0, (), (0, 1))


def tail_that_is_not_there(random: Generator) -> HardFit:
    x = np.linspace(0.0, 10.0, random.integers(30, 80))
    z = (x - 5.0) / 0.7
    peak = np.exp(-0.5 * z**2)
    data = _data(random, 1.0 + 5.0 * peak, [1.0, peak, z * peak, z**2 * peak], z**3 * peak)

    def f(x: Any, base: Any, area: Any, centre: Any, width: Any, rate: Any) -> Any:
        d = x - centre
        return base + area * rate * np.exp(
            rate * (rate * width**2 / 2 - d) + log_ndtr(d / width - rate * width)
        )

    start = _near(random, 1.0, 8.0, 0.0, 0.5, 2.0)
    start[2] = 4.8
    return _runaway(f, x, data, start, (4,), (0, 1))


def decay_that_is_a_line(random: Generator) -> HardFit:
    """Its lifetime is the square of a parameter, since a negative one would fit the bend."""
    t = np.linspace(0.0, 5.0, random.integers(10, 50))
    data = _data(random, 8.0 - t, [1.0, t], t**2)
    p0 = _near(random, 8.0, 2.0, 1.0)
    return _runaway(lambda t, a, root, c: a * np.exp(-t / root**2) + c, t, data, p0, (0, 1, 2), ())


def second_pool(random: Generator) -> HardFit:
    """The data have less than none of the short pool, whatever its lifetime."""
    t, long = np.arange(10.0, 330.0, 10.0), random.uniform(150.0, 500.0)
    mean = 1000.0 * np.exp(-t / long)
    basis = np.linalg.qr(np.column_stack([mean, t * mean]))[0]
    lack = np.exp(-t / 30.0) - basis @ (np.exp(-t / 30.0) @ basis)
    y, _ = _data(random, mean, [mean, t * mean, *(np.exp(-t / each) for each in (5.0, 10.0, 20.0, 40.0))])
    y = y - 3.0 * np.std(y - mean) * lack / np.linalg.norm(lack)

    def f(t: Any, total: Any, share: Any, short: Any, long: Any) -> Any:
        return total * (share * np.exp(-t / short) + (1 - share) * np.exp(-t / long))

    bounds, limit = ([0, 0, 5, 40], [INF, 1, 40, 2000]), 0.5 * np.sum((y - mean) ** 2)
    return HardFit(f, t, y, _near(random, 1000.0, 0.2, 20.0, 100.0), bounds, limit, True, (), (0, 3))


def absent_peak(random: Generator) -> HardFit:
    """The data dip wherever the peak may be."""
    x, origin = np.linspace(-10.0, 10.0, 60), random.choice([0.0, 1000.0])
    bowl = np.exp(-0.5 * (x / 3.0) ** 2)
    y, _ = _data(random, 0.1 * x, [1.0, x])
    y = y - 8.0 * np.std(y - 0.1 * x) * (bowl - bowl.mean())

    def f(x: Any, height: Any, centre: Any, base: Any, slope: Any) -> Any:
        return height * np.exp(-0.5 * (x - centre) ** 2) + base + slope * (x - origin)

    bounds, limit = (
        ([0, origin - 2, -INF, -INF], [INF, origin + 2, INF, INF]),
        0.5 * np.sum((y - 0.1 * x) ** 2),
    )
    p0 = np.array([1.0, origin + random.uniform(-1.0, 1.0), 0.0, 0.0])
    return HardFit(f, x + origin, y, p0, bounds, limit, True, (), (2, 3))


def blur_on_its_bound(random: Generator) -> HardFit:
    """The data are sharper than a decay with no blur at all."""
    t = np.linspace(-2.0, 6.0, 40)
    mean = np.where(t > 0.0, np.exp(-t), 0.0)
    beside = np.abs(t) < 0.5
    y, limit = _data(random, mean, [mean, t * mean, *np.eye(t.size)[beside]])

    def f(t: Any, height: Any, rate: Any, blur: Any) -> Any:
        spread = (blur + 0.01) * 2**0.5
        return 0.5 * height * np.exp(-rate * t) * erfc(-t / spread)

    return HardFit(f, t, y, _near(random, 1.0, 1.0, 0.3), (0, [9, 9, 1]), limit, True, (), (0, 1))


REDUNDANT_DECAYS: list[tuple[Callable[..., Any], tuple[float, ...]]] = [
    (lambda t, a, b, k, c: a * b * np.exp(-k * t) + c, (1.5, 2.0)),
    (lambda t, a, b, k, c: a * b**2 * np.exp(-k * t) + c, (1.0, 1.5)),
    (lambda t, a, b, k, c: (a + b) * np.exp(-k * t) + c, (1.0, 3.0)),
    (lambda t, a, b, k, c: a * np.exp(b - k * t) + c, (2.0, 0.5)),
    (lambda t, a, b, k, c: (a**2 + b**2) * np.exp(-k * t) + c, (1.0, 2.0)),
    (lambda t, a, b, k, c: a / b * np.exp(-k * t) + c, (6.0, 2.0)),
    (lambda t, a, b, k, c: (a + np.log(b)) * np.exp(-k * t) + c, (3.0, 2.0)),
    (lambda t, a, b, k, c: a * np.exp(-k * (t - b)) + c, (3.0, 0.3)),
]


def redundant_amplitude(random: Generator) -> HardFit:
    t = np.linspace(0.0, 4.0, random.integers(12, 60))
    fall = np.exp(-random.uniform(0.8, 2.0) * t)
    y, limit = _data(random, 4.0 * fall + 0.5, [1.0, fall, t * fall])
    f, start = REDUNDANT_DECAYS[random.integers(len(REDUNDANT_DECAYS))]
    return HardFit(f, t, y, _near(random, *start, 1.0, 0.3), (-INF, INF), limit, True, (0, 1), (2, 3))


def redundant_ratio(random: Generator) -> HardFit:
    """Its numerator and denominator share a factor, and its last parameter is never used."""
    x = np.linspace(0.2, 8.0, random.integers(10, 40))
    y, limit = _data(random, 3.0 * x / (2.0 + x), [x / (2.0 + x), x / (2.0 + x) ** 2])
    p0 = _near(random, 2.0, 1.0, 1.0, 1.0)
    return HardFit(
        lambda x, a, b, c, _: a * x / (b + c * x), x, y, p0, (-INF, INF), limit, True, (0, 1, 2, 3), ()
    )


def redundant_phase(random: Generator) -> HardFit:
    t = np.linspace(0.0, 6.0, random.integers(20, 60))
    y, limit = _data(random, 2.0 * np.sin(t + 0.7) + 1.0, [1.0, np.sin(t), np.cos(t)])
    p0 = _near(random, 1.5, 0.5, 0.5, 1.0)
    return HardFit(
        lambda t, a, p, b, c: a * np.sin(t + p) + b * np.cos(t) + c,
        t,
        y,
        p0,
        (-INF, INF),
        limit,
        True,
        (0, 1, 2),
        (3,),
    )


FIT_FAMILIES: dict[str, tuple[Callable[[Generator], HardFit], ...]] = {
    "runaway": (
        growth_without_plateau, no_saturation, dose_without_plateau, step, tail_that_is_not_there,
        decay_that_is_a_line,
    ),
    "vanishing": (second_pool, absent_peak, blur_on_its_bound),
    "redundant": (redundant_amplitude, redundant_amplitude, redundant_ratio, redundant_phase),
}  # fmt: skip


def draw_fit(family: str, seed: int) -> HardFit:
    kinds = FIT_FAMILIES[family]
    return kinds[seed % len(kinds)](np.random.default_rng([list(FIT_FAMILIES).index(family), seed]))
