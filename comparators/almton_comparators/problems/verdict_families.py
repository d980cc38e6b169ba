"""Families of functions whose truth is known by construction, each drawn from a seed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from almton_comparators.problems.verdict_case import Case, Function
from almton_comparators.problems.verdict_models import (
    CANCELLING,
    REDUNDANT,
    WITHOUT_OPTIMUM,
    spare_exponential,
)
from almton_core import Array


def _rotation(random: Generator, n: int) -> Array:
    return np.linalg.qr(random.standard_normal((n, n)))[0]


def disguised(case: Case, random: Generator, *, rotate: bool) -> Case:
    """The same problem with other units for f and for each variable, and on other axes."""
    n, factor = case.x0.size, 10.0 ** random.uniform(-6, 6)
    turn, units = _rotation(random, n) if rotate else np.eye(n), 10.0 ** random.uniform(-3, 3, n)

    def fun(x: Any) -> Any:
        return factor * case.fun(turn @ (x / units) if rotate else x / units)

    least = None if case.least is None else factor * case.least
    return replace(
        case, fun=fun, x0=units * (turn.T @ case.x0), least=least, tolerance=factor * case.tolerance
    )


def _constant(random: Generator) -> float:
    return float(random.choice([0.0, 1.0, -30.0]))


def strict(random: Generator) -> Case:
    n = int(random.integers(2, 7))
    centre, weights, c = random.normal(size=n), 10.0 ** random.uniform(-4, 0, n), _constant(random)

    def bowl(x: Any) -> Any:
        return c + np.sum(weights * (np.exp(x - centre) - 1 - (x - centre)))

    def valley(x: Any) -> Any:
        return c + np.sum((x[1:] - np.sin(x[:-1])) ** 2) + weights[0] * (x[0] - centre[0]) ** 2

    return Case(bowl if random.random() < 0.5 else valley, centre + random.normal(size=n), c)


def flat(random: Generator) -> Case:
    n = int(random.integers(2, 5))
    centre, c = random.normal(size=n), _constant(random)
    powers = np.append(4.0, random.choice([2.0, 4.0, 6.0], n - 1))
    return Case(lambda x: c + np.sum((x - centre) ** powers), centre + random.normal(size=n), c)


def translation(random: Generator) -> Case:
    """A multinomial likelihood in logits, which ignores what is added to them all."""
    counts = random.integers(1, 30, int(random.integers(2, 7))).astype(float)
    least = -counts @ np.log(counts / counts.sum())
    return Case(
        lambda x: -counts @ (x - np.log(np.exp(x).sum())),
        random.normal(size=counts.size),
        least,
        redundant=True,
    )


def scale(random: Generator) -> Case:
    """A Sharpe ratio, or a product of two amplitudes."""
    n = int(random.integers(2, 7))
    if random.random() < 0.5:
        C, mean = np.cov(random.normal(size=(n, 40))), random.uniform(0.3, 1.0, n)
        least = -math.sqrt(mean @ np.linalg.solve(C, mean))
        return Case(
            lambda w: -(w @ mean) / np.sqrt(w @ C @ w), random.uniform(0.5, 1, n), least, redundant=True
        )
    y = random.normal(2.0, float(random.choice([0.0, 0.3])), 12)
    least = float(np.sum((y - y.mean()) ** 2))
    return Case(lambda p: np.sum((p[0] * p[1] - y) ** 2), random.uniform(0.5, 3, 2), least, redundant=True)


def rotation(random: Generator) -> Case:
    """Points in a plane or in space, placed from their distances."""
    count, dimension = int(random.integers(4, 6)), int(random.integers(2, 4))
    points, (i, j), c = (
        2.0 * random.normal(size=(count, dimension)),
        np.triu_indices(count, 1),
        _constant(random),
    )
    squares = np.sum((points[i] - points[j]) ** 2, axis=1)

    def stress(x: Any) -> Any:
        q = x.reshape(count, dimension)
        return c + np.sum((np.sum((q[i] - q[j]) ** 2, axis=1) - squares) ** 2)

    return Case(stress, (points + 0.05 * random.normal(size=points.shape)).ravel(), c, redundant=True)


def spare_component(random: Generator) -> Case:
    """Two unit normals for data that are narrower than one, so that the best mixture is a single normal."""
    data = random.normal(size=60)
    data = random.uniform(0.5, 0.8) * (data - data.mean()) / data.std()

    def mixture(p: Any) -> Any:
        first, second = (np.exp(-0.5 * (data - mean) ** 2) for mean in (p[1], p[2]))
        return -np.sum(np.log(special.expit(p[0]) * first + special.expit(-p[0]) * second))

    start = np.array([0.0, -1.0, 1.0]) + 0.1 * random.normal(size=3)
    return Case(mixture, start, 0.5 * float(data @ data), redundant=True)


def offset(random: Generator) -> Case:
    """A line or a parabola through times that are 1e3 to 1e15 from zero."""
    degree, centre = int(random.integers(1, 3)), 10.0 ** random.uniform(3, 15)
    half = 10.0 ** random.uniform(max(0.0, math.log10(centre) - 14.0 / degree), math.log10(centre) - 2.0)
    t = centre + half * np.linspace(-1.0, 1.0, 30)
    u = (t - centre) / half
    y = np.polyval(random.uniform(0.5, 2.0, degree + 1), u) + random.choice([0.0, 0.1]) * random.normal(
        size=30
    )
    fit = np.polynomial.Polynomial.fit(t, y, degree)

    def residuals(p: Any) -> Any:
        return np.polyval(p, t) - y

    def squares(p: Any) -> Any:
        return np.sum(residuals(p) ** 2)

    # What the rounding of the terms does to f at the true answer.
    grain = 8.0 * np.finfo(float).eps * (centre / half) ** degree
    least = float(np.sum((fit(t) - y) ** 2))
    tolerance = 1e-6 + t.size * grain * (grain + math.sqrt(least))
    x0 = np.full(degree + 1, float(random.integers(2)))
    # A fit does not square the condition number, so it needs only two digits to be left in the data.
    cancelled = (centre / half) ** degree
    as_fit = Case(residuals, x0, least, tolerance, too_hard=cancelled > 1e13)
    return Case(squares, x0, least, tolerance, too_hard=cancelled > 1e6, as_fit=as_fit)


def at_infinity(random: Generator) -> Case:
    kind, c = int(random.integers(5)), _constant(random)
    counts = random.binomial(10, 0.5, 40).astype(float)
    X = random.normal(size=(20, 3))
    margins, t = X * np.sign(X @ random.normal(size=3))[:, None], np.linspace(0.5, 3.0, 10)

    def negative_binomial(p: Any) -> Any:
        shape = special.gammaln(counts + p[1]) - special.gammaln(p[1]) + p[1] * np.log(p[1] / (p[1] + p[0]))
        return -np.sum(shape + counts * np.log(p[0] / (p[0] + p[1])))

    functions: list[tuple[Function, int]] = [
        (lambda x: c + np.exp(-x[0]) + (x[1] - 1) ** 2, 2),
        (lambda x: c + (x[0] * x[1] - 1) ** 2 + x[1] ** 2, 2),
        (lambda x: c + np.sum(np.logaddexp(0.0, -margins @ x)), 3),
        # A saturating curve through data that bend the other way. The root walls off a pole.
        (lambda p: np.sum((p[0] * t / (np.sqrt(p[1]) ** 2 + t) - t - 0.05 * t * t) ** 2), 2),
        (negative_binomial, 2),
    ]
    fun, n = functions[kind if counts.var() < 0.9 * counts.mean() else kind % 4]
    return Case(fun, random.uniform(0.8, 2.0, n), None)


def degenerate_saddle(random: Generator) -> Case:
    """Started at a stationary point with a singular Hessian, or where the steps lead into one."""
    functions: list[tuple[Function, list[float], float]] = [
        (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0, 1], -27 / 256),
        (lambda x: x[0] ** 5 + x[0] ** 6 + x[1] ** 4, [0, 1], -(5**5) / 6**6),
        (lambda x: x[0] ** 6 - x[0] ** 4 + x[1] ** 4 + x[2] ** 2, [0, 0, 1], -4 / 27),
        (lambda x: x[0] * x[1] * x[2] + np.sum(x**4) / 4, [0, 0, 0], -0.25),
        (lambda x: np.sum(x**4) - 3 * (x[0] * x[1]) ** 2 + np.sum(x**6) / 3, [0, 0], -1 / 3),
        (lambda x: (x[1] - x[0] ** 2) * (x[1] - 3 * x[0] ** 2) + x[0] ** 6, [0, 0], -4 / 27),
    ]
    fun, start, least = functions[random.integers(len(functions))]
    centre, c = random.normal(size=len(start)), _constant(random)
    return Case(
        lambda x: c + fun(x - centre), centre + random.choice([0.0, 0.5]) * np.array(start), c + least
    )


def models_without_optimum(random: Generator) -> Case:
    return WITHOUT_OPTIMUM[random.integers(len(WITHOUT_OPTIMUM))](random)


def redundant_models(random: Generator) -> Case:
    return REDUNDANT[random.integers(len(REDUNDANT))](random)


def cancellation(random: Generator) -> Case:
    """No optimum, and on the way to infinity rounding or overflow overtakes the fall."""
    return CANCELLING[random.integers(len(CANCELLING))](random)


FAMILIES: dict[str, Callable[[Generator], Case]] = {
    build.__name__.replace("_", " "): build
    for build in (
        strict,
        flat,
        translation,
        scale,
        rotation,
        spare_component,
        offset,
        at_infinity,
        degenerate_saddle,
        models_without_optimum,
        redundant_models,
        spare_exponential,
        cancellation,
    )
}


def draw(family: str, seed: int) -> Case:
    """Odd seeds are rotated. Offsets are not: rotating their variables would round away their data."""
    random = np.random.default_rng([list(FAMILIES).index(family), seed])
    return disguised(FAMILIES[family](random), random, rotate=seed % 2 == 1 and family != "offset")
