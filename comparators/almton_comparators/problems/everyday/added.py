"""More objectives of the same kinds, written apart from the first set so that tuning to that set shows."""

import math
from typing import Any

import numpy as np
from scipy import integrate, interpolate, linalg, optimize, special, stats

from almton_comparators.problems.case import Case, by_name, seeded
from almton_core.arrays import Array


def negative_binomial() -> Case:
    """Uses: gammaln, a design matrix, a dispersion on the log scale, n = 6."""
    rng = seeded(2)
    X = np.column_stack([np.ones(800), rng.normal(size=(800, 4))])
    y = rng.negative_binomial(3, 3 / (3 + np.exp(X @ [1.0, 0.5, -0.3, 0.2, 0.0])))

    def f(p: Array) -> Any:
        mu, r = np.exp(X.dot(p[:-1])), math.exp(p[-1])
        ways = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
        return -np.sum(ways + r * np.log(r / (r + mu)) + y * np.log(mu / (r + mu)))

    return f, np.zeros(6)


def normal_mixture() -> Case:
    """Uses: stats.norm.pdf in a comprehension, softmax with a redundant weight, n = 9."""
    rng = seeded(3)
    data = np.concatenate([rng.normal(-2, 0.6, 300), rng.normal(0.5, 1, 500), rng.normal(4, 0.8, 200)])

    def f(p: Array) -> Any:
        parts = zip(special.softmax(p[:3]), p[3:6], np.exp(p[6:]), strict=True)
        return -np.log(sum(w * stats.norm.pdf(data, mean, sd) for w, mean, sd in parts)).sum()

    return f, np.array([0.0, 0, 0, -1, 0, 3, 0, 0, 0])


def holt_smoothing() -> Case:
    """Uses: a recursion that appends to a list, expit, n = 4."""
    rng = seeded(4)
    sales = (50 + np.cumsum(np.cumsum(rng.normal(0, 0.3, 200)) + rng.normal(0, 1, 200))).tolist()
    sales = [value + rng.normal(0, 2) for value in sales]

    def f(p: Array) -> Any:
        (alpha, beta), level, trend, errors = special.expit(p[:2]), p[2], p[3], []
        for value in sales:
            errors.append(value - level - trend)
            level, trend = level + trend + alpha * errors[-1], trend + alpha * beta * errors[-1]
        return np.mean(np.square(errors))

    return f, np.array([0.0, -1.0, sales[0], 0.0])


def compartments_expm() -> Case:
    """Uses: scipy.linalg.expm at each time, residuals of logarithms, n = 4."""
    hours = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24])

    def concentration(p: Array) -> Any:
        out, there, back, volume = np.exp(p)
        rates = np.array([[-out - there, back], [there, -back]])
        return np.array([100 * linalg.expm(rates * t)[0, 0] / volume for t in hours])

    y = concentration(np.log([0.3, 0.8, 0.4, 12])) * seeded(5).lognormal(0, 0.05, hours.size)
    return (lambda p: np.sum(np.log(concentration(p) / y) ** 2)), np.log([0.5, 0.5, 0.5, 10])


def supernovae_quad() -> Case:
    """Uses: scipy.integrate.quad for each datum, parameters of unlike sizes."""
    redshifts = np.linspace(0.05, 1.4, 40)

    def modulus(hubble: float, matter: float) -> Any:
        def slowness(z: float) -> Any:
            return 1 / np.sqrt(matter * (1 + z) ** 3 + 1 - matter)

        distances = np.array([integrate.quad(slowness, 0, z)[0] for z in redshifts])
        return 25 + 5 * np.log10((1 + redshifts) * distances * 299792.458 / hubble)

    y = modulus(70, 0.3) + seeded(6).normal(0, 0.15, redshifts.size)
    return (lambda p: np.sum(((modulus(*p) - y) / 0.15) ** 2)), np.array([60.0, 0.5])


def diode_brentq() -> Case:
    """Uses: a root by brentq for each datum, n = 3."""
    amps = np.geomspace(1e-5, 0.1, 20)

    def volts(p: Array) -> Any:
        def excess(v: float, i: float) -> float:
            return math.exp(p[0]) * math.expm1(min((v - i * p[2]) / (0.02585 * p[1]), 300)) - i

        return np.array([optimize.brentq(excess, -50, 50, args=(i,)) for i in amps])

    y = volts(np.array([-20, 1.6, 2.0])) + seeded(7).normal(0, 0.002, amps.size)
    return (lambda p: np.sum((volts(p) - y) ** 2)), np.array([-18, 1.5, 1.0])


def huber_where() -> Case:
    """Uses: np.where on the size of residuals, outliers, n = 12."""
    rng = seeded(8)
    X = rng.normal(size=(1000, 12)) * np.geomspace(0.3, 10, 12)
    y = X @ rng.normal(size=12) + rng.standard_t(2, 1000)

    def f(p: Array) -> Any:
        r = np.abs(y - X @ p)
        return np.where(r < 1.345, 0.5 * r**2, 1.345 * (r - 0.5 * 1.345)).mean()

    return f, np.zeros(12)


def spline_path() -> Case:
    """Uses: CubicSpline through free knots, a squared hinge around obstacles, n = 16."""
    knots, t = np.linspace(0, 1, 10), np.linspace(0, 1, 200)
    obstacles = np.array([[3.0, 2.5], [6.5, 7.2]])

    def f(p: Array) -> Any:
        spline = interpolate.CubicSpline(knots, np.vstack([[0, 0], p.reshape(-1, 2), [10, 10]]))
        gaps = np.linalg.norm(spline(t)[:, None] - obstacles, axis=2)
        effort = np.mean(spline(t, 1) ** 2) + 1e-3 * np.mean(spline(t, 2) ** 2)
        return effort + 10 * np.sum(np.maximum(0, 1.5 - gaps) ** 2)

    return f, np.repeat(10 * knots[1:-1], 2)


CASES = by_name(
    negative_binomial,
    normal_mixture,
    holt_smoothing,
    compartments_expm,
    supernovae_quad,
    diode_brentq,
    huber_where,
    spline_path,
)
