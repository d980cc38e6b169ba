"""Derivatives come in the storage that their structure allows."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from almton_core import MatrixFreeThird, SparseThird, minimize, taylor_oracle
from almton_core.linalg.layouts import BandLayout


def chain(x):
    return np.sum((x**2 - 1) ** 2) + np.sum((x[1:] - x[:-1]) ** 4)


def chain_by_matrix(x):
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(x) - 1, len(x)))
    return np.sum((x**2 - 1) ** 2) + np.sum((D @ x) ** 4)


def chain_with_ends(x):
    return np.sum(np.diff(np.concatenate([[0.0], x, [1.0]])) ** 4)


@pytest.mark.parametrize("f", [chain, chain_by_matrix, chain_with_ends])
def test_a_banded_problem_stays_banded(f, assert_exact):
    x = np.random.default_rng(0).uniform(0.5, 1.5, 20_000)
    oracle = taylor_oracle(f, x)
    layout = oracle.hessian(x).layout
    assert isinstance(layout, BandLayout)
    assert layout.width == 1
    assert isinstance(oracle.third(x), SparseThird)
    assert_exact(taylor_oracle(f, x[:40]), x[:40])


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2),
        lambda x: np.sum(x[:-1] ** 2) * x[-1] ** 2 + np.prod(x[:2]) * np.sum(x[:8]),
        lambda x: np.sum(x**2) ** 2 + np.sum(np.cumsum(x) ** 3),
        lambda x: np.sum(np.cos(x[:, None] - x) * np.arange(x.size)),
        lambda x: sum(x[i] ** 2 * x[i - 7] for i in range(x.size)),
        lambda x: np.sum(x),
        lambda x: np.sum(x) * np.sum(x[:30] * 2.0),
    ],
)
def test_other_patterns_are_exact(f, assert_exact):
    x = np.random.default_rng(0).uniform(0.5, 1.5, 60)
    assert_exact(taylor_oracle(f, x, derivatives="traced"), x)


@pytest.mark.parametrize("product", [lambda X, w: X @ np.asarray(w, float), lambda X, w: (X * w).sum(axis=1)])
def test_a_fit_to_much_data_uses_products_of_the_third_derivative(product, assert_exact):
    X = np.random.default_rng(0).standard_normal((2000, 15))
    oracle = taylor_oracle(lambda w: np.mean(np.logaddexp(0, product(X, w))), np.zeros(15))
    third = oracle.third(np.zeros(15))
    assert isinstance(third, MatrixFreeThird)
    assert third.has_cheap_vector
    assert_exact(oracle, np.full(15, 0.1))


def test_a_supplied_sparse_hessian_stays_sparse():
    n = 3000
    tracemalloc.start()
    try:
        result = minimize(
            lambda x: np.sum(np.exp(x) - 2 * x),
            np.zeros(n),
            jac=lambda x: np.exp(x) - 2,
            hess=lambda x: sparse.diags_array(np.exp(x)),
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(result.x, math.log(2), rtol=1e-12)
    assert peak < 8 * n * n


@pytest.mark.parametrize("f", [lambda x: np.sum(x**2) ** 2, lambda x: np.frombuffer(x.tobytes()).sum() ** 2])
def test_a_dense_problem_that_cannot_fit_is_refused_after_few_calls(f):
    calls = []
    with pytest.raises(MemoryError, match=r"500,000 variables.*L-BFGS-B"):
        minimize(lambda x: calls.append(1) or f(x), np.ones(500_000), model="full")
    assert len(calls) < 6


def _chain(x):
    return np.sum(np.exp(x[1:] * x[:-1]) + x[1:] ** 4)


@pytest.mark.parametrize(
    ("f", "n", "third"),
    [
        (_chain, 5, "DenseThird"),
        (_chain, 31, "SparseThird"),
        (_chain, 500, "SparseThird"),
        (lambda x: np.log(np.sum(np.exp(x))), 20, "DenseThird"),
        (lambda x: np.log(np.sum(np.exp(x))), 60, "MatrixFreeThird"),
        (lambda x: np.sum(np.cosh(x - x[0])), 40, "DenseThird"),
        (lambda x: _chain(x) + np.sum(np.cosh(x - x[0])), 200, "MatrixFreeThird"),
    ],
)
def test_a_small_trace_runs_as_a_program_in_each_storage(f, n, third, assert_exact):
    x = np.random.default_rng(n).uniform(0.2, 0.8, n)
    oracle = taylor_oracle(f, x, derivatives="traced")
    assert_exact(oracle, x)
    assert oracle._traces[0].program is not None
    assert type(oracle.third(x)).__name__ == third
