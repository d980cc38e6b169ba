"""Models as people write them, drawn so that the truth is known: with no best fit, or with a redundancy."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from almton_comparators.problems.verdict_case import Case


def student(random: Generator) -> Case:
    """Tails lighter than a normal's, so that the degrees of freedom grow without end."""
    data, is_log = random.uniform(-1.0, 1.0, 100), random.random() < 0.5

    def loss(p: Any) -> Any:
        nu = np.exp(p[2]) if is_log else p[2]
        shape = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(p[1] * np.sqrt(nu))
        return -np.sum(shape - (nu + 1) / 2 * np.log(1 + ((data - p[0]) / p[1]) ** 2 / nu))

    return Case(loss, np.array([0.0, 1.0, 2.0]), None)


def beta_binomial(random: Generator) -> Case:
    """Counts out of 16 that vary less than a binomial's."""
    k, is_log = random.binomial(6, 0.5, 60) + 4.0, random.random() < 0.5

    def loss(p: Any) -> Any:
        a, b = np.exp(p) if is_log else p
        posterior = gammaln(k + a) + gammaln(16 - k + b) - gammaln(16 + a + b)
        return -np.sum(posterior - gammaln(a) - gammaln(b) + gammaln(a + b))

    return Case(loss, random.uniform(0.5, 2.0, 2), None)


def empty_group(random: Generator) -> Case:
    """A Poisson regression in which one group has no counts."""
    count = int(random.choice([4, 15]))
    group = np.arange(6 * count) % count
    X = np.column_stack([np.ones(group.size), np.eye(count)[group][:, random.integers(2) :]])
    y = (1 + random.poisson(4, group.size)) * (group != random.integers(count))
    return Case(lambda b: np.sum(np.exp(X @ b) - y * (X @ b)), np.zeros(X.shape[1]), None)


def variance_component(random: Generator) -> Case:
    """The log of an extra variance, for data that their known variances more than explain."""
    known = random.uniform(0.5, 2.0, 20)
    y = random.uniform(-0.3, 0.3, 20)

    def loss(p: Any) -> Any:
        return np.sum(np.log(known + np.exp(p[1])) + (y - p[0]) ** 2 / (known + np.exp(p[1])))

    return Case(loss, random.normal(size=2), None)


def undefeated(random: Generator) -> Case:
    """Ratings from games, which ignore what is added to them all. One player has never lost."""
    wins = random.integers(1, 6, (5, 5)) * (1.0 - np.eye(5))
    wins[:, 0] = 0.0
    return Case(lambda s: np.sum(wins * np.logaddexp(0.0, s[None] - s[:, None])), np.zeros(5), None)


def separable(random: Generator) -> Case:
    """A logistic regression that can tell its classes apart. 1 - p is rounded, and at last f is zero."""
    X = np.column_stack([np.ones(30), random.normal(size=(30, 2))])
    y = 1.0 * (X @ random.normal(size=3) > 0.0)

    def loss(b: Any) -> Any:
        p = 1 / (1 + np.exp(-X @ b))
        return -np.sum(np.log(y * p + (1 - y) * (1 - p)))

    return Case(loss, np.zeros(3), None)


def ordered_deaths(random: Generator) -> Case:
    """Cox's likelihood for deaths in the order of the covariate. exp may overflow before f is level."""
    z, at_risk = -np.sort(random.normal(size=12)), np.triu(np.ones((12, 12)))
    return Case(
        lambda b: np.sum(np.log(at_risk @ np.exp(b[0] * z)) - b[0] * z) + (b[1] - 1) ** 2, np.zeros(2), None
    )


def hyperbolic_decline(random: Generator) -> Case:
    """A power law fitted to its own limit, an exponential."""
    t = np.linspace(0.0, 2.0, 20)
    y = np.exp(-random.uniform(0.5, 2.0) * t)
    return Case(
        lambda p: np.sum(((1 + p[0] * t / p[1]) ** -p[1] - y) ** 2), random.uniform(0.5, 2.0, 2), None
    )


def compound_interest(random: Generator) -> Case:
    return Case(lambda x: (x[1] - 1) ** 2 - (1 + 1 / x[0]) ** x[0], random.uniform(0.5, 3.0, 2), None)


def hyperbola(random: Generator) -> Case:
    return Case(lambda x: np.sqrt(1 + x[0] ** 2) - x[0] + (x[1] - 1) ** 2, random.normal(size=2), None)


def softmax(random: Generator) -> Case:
    """A regression on groups. Large features make exp underflow not far along the redundancy."""
    counts, X = random.integers(1, 20, (3, 3)), np.eye(3) * 10.0 ** random.uniform(0.0, 2.5, 3)

    def loss(p: Any) -> Any:
        odds = np.exp(X @ p.reshape(3, 3))
        return -np.sum(counts * np.log(odds / odds.sum(1)[:, None]))

    least = -np.sum(counts * np.log(counts / counts.sum(1)[:, None]))
    return Case(loss, np.zeros(9), least, redundant=True)


def rayleigh(random: Generator) -> Case:
    n = int(random.integers(2, 7))
    A = (half := random.normal(size=(n, n))) + half.T
    return Case(
        lambda w: w @ A @ w / (w @ w), random.normal(size=n), np.linalg.eigvalsh(A)[0], redundant=True
    )


def arm(random: Generator) -> Case:
    """A planar arm with joints to spare, and a target within its reach."""
    lengths = random.uniform(0.5, 1.0, int(random.integers(3, 8)))

    def tip(angles: Any) -> Any:
        return np.array([lengths @ np.cos(np.cumsum(angles)), lengths @ np.sin(np.cumsum(angles))])

    target, start = tip(random.normal(size=lengths.size)), 0.5 * random.normal(size=lengths.size)
    return Case(lambda angles: np.sum((tip(angles) - target) ** 2), start, 0.0, redundant=True)


def factorization(random: Generator) -> Case:
    """Two factors of rank two, from a random start or from the saddle at zero."""
    M = random.normal(size=(4, 2)) @ random.normal(size=(2, 3)) + 0.1 * random.normal(size=(4, 3))
    start, least = random.integers(2) * random.normal(size=14), np.linalg.svd(M)[1][2] ** 2
    return Case(
        lambda p: np.sum((p[:8].reshape(4, 2) @ p[8:].reshape(2, 3) - M) ** 2), start, least, redundant=True
    )


def bundle(random: Generator) -> Case:
    """Six points and four cameras in a plane, placed from bearings up to a rigid motion and a scale."""
    headings = 1.5 * np.arange(4)
    truth = np.append(random.normal(size=12), [5.0 * np.cos(headings), 5.0 * np.sin(headings), headings])

    def bearings(p: Any) -> Any:
        dx, dy = p[:6, None] - p[12:16], p[6:12, None] - p[16:20]
        return (np.cos(p[20:]) * dy - np.sin(p[20:]) * dx) / (np.cos(p[20:]) * dx + np.sin(p[20:]) * dy)

    seen, start = bearings(truth), truth + 0.01 * random.normal(size=truth.size)
    return Case(lambda p: np.sum((bearings(p) - seen) ** 2), start, 0.0, redundant=True)


def spare_exponential(random: Generator) -> Case:
    """Two decays for data that have one."""
    t, start = np.linspace(0.0, 4.0, 25), np.array([1.0, 0.4, 1.0, 1.6]) + 0.1 * random.normal(size=4)
    y = 2.0 * np.exp(-random.uniform(0.5, 1.5) * t)

    def misfit(p: Any) -> Any:
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y) ** 2)

    return Case(misfit, start, 0.0, redundant=True)


WITHOUT_OPTIMUM = student, beta_binomial, empty_group, variance_component, undefeated
CANCELLING = separable, ordered_deaths, hyperbolic_decline, compound_interest, hyperbola
REDUNDANT = softmax, rayleigh, arm, factorization, bundle
