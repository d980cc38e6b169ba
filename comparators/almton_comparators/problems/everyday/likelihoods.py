"""Negative log-likelihoods."""

import math
from typing import Any

import numpy as np
from scipy import linalg, signal, special, stats
from scipy.spatial.distance import cdist

from almton_comparators.problems.case import Case, by_name, seeded
from almton_core.arrays import Array
from almton_core.errors import import_extra


def frozen_norm() -> Case:
    """Uses: frozen scipy.stats distribution, pandas Series."""
    pd = import_extra("pandas", "benchmarks")
    column = pd.Series(seeded().normal(3.1, 0.8, 2000))
    return (lambda p: -np.mean(stats.norm(loc=p[0], scale=p[1]).logpdf(column))), np.array([2.0, 0.5])


def weibull_censored() -> Case:
    """Uses: "if invalid: return inf" guard, stats logpdf and logsf, masks on data."""
    life = 40 * seeded().weibull(1.7, 500)
    seen, time = life < 55, np.minimum(life, 55)

    def f(p: Array) -> Any:
        if p[0] <= 0 or p[1] <= 0:
            return np.inf
        return -(
            stats.weibull_min.logpdf(time[seen], p[0], scale=p[1]).sum()
            + stats.weibull_min.logsf(time[~seen], p[0], scale=p[1]).sum()
        )

    return f, np.array([1.0, 20.0])


def football_poisson() -> Case:
    """Uses: fancy indexing, np.clip, ridge penalty, n = 42."""
    rng = seeded()
    us, them, home = rng.integers(20, size=1500), rng.integers(20, size=1500), rng.integers(2, size=1500)
    skill = rng.normal(0, 0.25, (2, 20))
    shots, weight = (
        rng.poisson(np.exp(1.3 + skill[0, us] + skill[1, them] + 0.2 * home)),
        rng.uniform(0.2, 1, 1500),
    )

    def f(p: Array) -> Any:
        eta = np.clip(p[0] + p[1] * home + p[2:22][us] + p[22:][them], -5, 5)
        return np.sum(weight * (np.exp(eta) - shots * eta)) + 2 * np.sum(p[2:] ** 2)

    return f, np.zeros(42)


def platt() -> Case:
    """Uses: hand-written sigmoid, np.clip on probabilities, float(...)."""
    rng = seeded()
    score = rng.normal(0, 2, 5000)
    label = rng.random(5000) < special.expit(0.3 + 0.7 * score)

    def f(p: Array) -> Any:
        q = np.clip(1 / (1 + np.exp(-(p[0] + p[1] * score))), 1e-12, 1 - 1e-12)
        return float(-np.mean(label * np.log(q) + (1 - label) * np.log(1 - q)))

    return f, np.array([0.0, 1.0])


def _garch_returns(size: int) -> Array:
    rng, v, out = seeded(1), 1.0, []
    for _ in range(size):
        out.append(math.sqrt(v) * rng.normal())
        v = 0.05 + 0.1 * out[-1] ** 2 + 0.85 * v
    return np.array(out)


def garch_loop() -> Case:
    """Uses: Python recursion into np.zeros, exp transform, 2,500 days."""
    r = _garch_returns(2500)

    def f(p: Array) -> Any:
        w, a, b = np.exp(p)
        v = np.zeros(len(r))
        v[0] = r.var()
        for t in range(1, len(r)):
            v[t] = w + a * r[t - 1] ** 2 + b * v[t - 1]
        return 0.5 * np.sum(np.log(2 * np.pi * v) + r**2 / v)

    return f, np.log([0.1, 0.1, 0.8])


def arma_lfilter() -> Case:
    """Uses: scipy.signal.lfilter, np.r_."""
    y = signal.lfilter([1, 0.4], [1, -0.6, 0.2], seeded().normal(size=1000))
    return (
        lambda p: 500 * np.log(np.mean(signal.lfilter(np.r_[1, -p[:2]], np.r_[1, p[2]], y) ** 2))
    ), np.array([0.1, 0.0, 0.1])


def kalman_matrix() -> Case:
    """Uses: 2x2 matrices in a loop of 300, np.linalg.inv and det."""
    rng = seeded()
    y = np.cumsum(np.cumsum(rng.normal(0, 0.1, 300)) + rng.normal(0, 0.5, 300)) + rng.normal(0, 1, 300)
    A, C = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])

    def f(p: Array) -> Any:
        Q, R = np.diag(np.exp(p[:2])), np.array([[np.exp(p[2])]])
        m, P, total = np.zeros(2), 100 * np.eye(2), 0.0
        for obs in y:
            m, P = A @ m, A @ P @ A.T + Q
            e, S = obs - C @ m, C @ P @ C.T + R
            K = P @ C.T @ np.linalg.inv(S)
            total += 0.5 * (np.log(np.linalg.det(S)) + e @ np.linalg.inv(S) @ e)
            m, P = m + K @ e, (np.eye(2) - K @ C) @ P
        return total

    return f, np.zeros(3)


def choice_groupby() -> Case:
    """Uses: DataFrame column assignment, groupby.transform."""
    pd = import_extra("pandas", "benchmarks")
    rng = seeded()
    table = pd.DataFrame(rng.normal(size=(2000, 4)), columns=list("abcd")).assign(
        who=np.repeat(np.arange(500), 4)
    )
    utility = table[list("abcd")] @ np.array([1, -0.5, 0.3, 0]) + rng.gumbel(size=2000)
    table["took"] = utility == utility.groupby(table.who).transform("max")

    def f(p: Array) -> Any:
        d = table.copy()
        d["e"] = np.exp(d[list("abcd")].dot(p))
        return -np.log(d.e / d.groupby("who").e.transform("sum"))[d.took].sum()

    return f, np.zeros(4)


def mixed_logit() -> Case:
    """Uses: three-dimensional arrays, fixed draws, softmax by hand."""
    rng = seeded()
    X, draws = rng.normal(size=(400, 3, 3)), rng.normal(size=(400, 3, 100))
    took = np.argmax(
        np.einsum("nak,nk->na", X, np.array([1, -1, 0.5]) + rng.normal(size=(400, 3)))
        + rng.gumbel(size=(400, 3)),
        1,
    )

    def f(p: Array) -> Any:
        e = np.exp(X @ (p[:3, None] + p[3:, None] * draws))
        share = e / e.sum(axis=1, keepdims=True)
        return -np.log(share[np.arange(400), took].mean(axis=1)).sum()

    return f, np.full(6, 0.1)


def _gp_data(size: int, dim: int) -> tuple[Array, Array]:
    rng = seeded()
    X = rng.uniform(-3, 3, (size, dim))
    return X, np.sin(X).sum(1) + 0.2 * rng.normal(size=size)


def gp_cholesky() -> Case:
    """Uses: kernel on fixed distances, cholesky, cho_solve, 150 points."""
    X, y = _gp_data(150, 1)
    D = cdist(X, X, "sqeuclidean")

    def f(p: Array) -> Any:
        L = np.linalg.cholesky(
            np.exp(2 * p[0]) * np.exp(-0.5 * D / np.exp(2 * p[1])) + np.exp(2 * p[2]) * np.eye(len(y))
        )
        return 0.5 * y @ linalg.cho_solve((L, True), y) + np.log(np.diag(L)).sum()

    return f, np.zeros(3)


def factor_eigh() -> Case:
    """Uses: np.linalg.eigvalsh, n = 9."""
    rng = seeded()
    R = np.corrcoef(
        (rng.normal(size=(400, 2)) @ rng.uniform(-1, 1, (2, 9)) + 0.7 * rng.normal(size=(400, 9))).T
    )

    def f(p: Array) -> Any:
        s = np.exp(-p / 2)
        small = np.linalg.eigvalsh(R * np.outer(s, s))[:-2]
        return np.sum(small - np.log(small) - 1)

    return f, np.full(9, -0.7)


CASES = by_name(
    frozen_norm,
    weibull_censored,
    football_poisson,
    platt,
    garch_loop,
    arma_lfilter,
    kalman_matrix,
    choice_groupby,
    mixed_logit,
    gp_cholesky,
    factor_eigh,
)
