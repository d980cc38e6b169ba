"""Objectives whose work is in matrix operations, written as in NumPy and SciPy, on seeded data."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist, pdist

from almton_comparators.problems.case import Builder, Case, seeded
from almton_core.arrays import Array


def gaussian_process(points: int) -> Case:
    """The negative log marginal likelihood in the logarithms of amplitude, length and noise."""
    rng = seeded()
    X = rng.uniform(-3, 3, (points, 2))
    y = np.sin(X).sum(axis=1) + 0.2 * rng.normal(size=points)
    squared = cdist(X, X, "sqeuclidean")

    def f(p: Array) -> Any:
        amplitude, length, noise = np.exp(p)
        K = amplitude**2 * np.exp(-0.5 * squared / length**2) + noise**2 * np.eye(points)
        factor = linalg.cho_factor(K, lower=True)
        return 0.5 * y @ linalg.cho_solve(factor, y) + np.sum(np.log(np.diag(factor[0])))

    return f, np.zeros(3)


def factor_analysis(variables: int = 20, factors: int = 3) -> Case:
    """Maximum likelihood for loadings and log uniquenesses. Rotations of the loadings are redundant."""
    rng = seeded()
    common = rng.normal(size=(500, factors)) @ rng.normal(size=(factors, variables))
    S = np.cov(common + rng.normal(size=(500, variables)) * rng.uniform(0.5, 1.2, variables), rowvar=False)

    def f(p: Array) -> Any:
        loadings = p[:-variables].reshape(variables, factors)
        sigma = loadings @ loadings.T + np.diag(np.exp(p[-variables:]))
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, S))

    return f, np.concatenate([rng.normal(0, 0.3, variables * factors), np.zeros(variables)])


def softmax_regression(features: int = 30, classes: int = 10, samples: int = 1000) -> Case:
    """The mean cross-entropy, with a ridge penalty."""
    rng = seeded()
    X = rng.normal(size=(samples, features))
    labels = np.argmax(X @ rng.normal(0, 0.4, (features, classes)) + rng.gumbel(size=(samples, classes)), 1)

    def f(p: Array) -> Any:
        scores = X @ p.reshape(features, classes)
        loss = special.logsumexp(scores, axis=1) - scores[np.arange(samples), labels]
        return loss.mean() + 1e-3 * p @ p

    return f, np.zeros(features * classes)


def tanh_network(inputs: int = 4, hidden: int = 10, samples: int = 300) -> Case:
    """Regression by one hidden layer, with weight decay."""
    rng = seeded()
    X = rng.normal(size=(samples, inputs))
    y = np.sin(2 * X[:, 0]) + np.abs(X[:, 1]) - 0.5 * X[:, -1] + rng.normal(0, 0.1, samples)

    def f(p: Array) -> Any:
        W, b, v, c = np.split(p, np.cumsum([inputs * hidden, hidden, hidden]))
        prediction = np.tanh(X @ W.reshape(inputs, hidden) + b) @ v + c
        return np.mean((prediction - y) ** 2) + 1e-3 * np.sum(p**2)

    return f, rng.normal(0, 0.5, (inputs + 2) * hidden + 1)


def cluster(atoms: int = 38) -> Case:
    """The Lennard-Jones energy, from a shaken piece of the face-centred cubic lattice."""
    sites = np.array([site for site in itertools.product(range(-5, 6), repeat=3) if sum(site) % 2], float)
    nearest = sites[np.argsort(np.sum(sites**2, axis=1), kind="stable")[:atoms]]

    def f(p: Array) -> Any:
        r = pdist(p.reshape(-1, 3))
        return 4 * np.sum(r**-12 - r**-6)

    return f, (0.85 * nearest + seeded().normal(0, 0.08, nearest.shape)).ravel()


ARRAYS: dict[str, Builder] = {
    "gp_200": partial(gaussian_process, 200),
    "gp_2000": partial(gaussian_process, 2000),
    "factor_analysis": factor_analysis,
    "softmax": softmax_regression,
    "tanh_network": tanh_network,
    "cluster_38": cluster,
}
