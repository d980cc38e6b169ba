"""Runs on products with the Hessian, from each source of them."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import almton_core as almton
from almton_core.run import archive

N = 6000


def penalty(n=N):
    """A function with a dense Hessian, and its derivatives."""
    weights, targets = np.linspace(1, 10, n), np.cos(np.arange(n))

    def fun(x):
        return np.sum(weights * (x - targets) ** 2) + (x @ x - n / 4) ** 2 / n

    def jac(x):
        return 2 * weights * (x - targets) + 4 * (x @ x - n / 4) / n * x

    def hessp(x, v):
        return 2 * weights * v + (4 * (x @ x - n / 4) * v + 8 * (x @ v) * x) / n

    return fun, jac, hessp


def opaque(fun):
    def hidden(x):
        if type(x) is not np.ndarray or x.dtype != float:
            raise TypeError("numbers only")
        return fun(x)

    return hidden


@pytest.mark.parametrize("source", ["trace", "jac", "hessp", "operator"])
def test_a_dense_hessian_is_never_formed(source):
    fun, jac, hessp = penalty()
    options = {
        "trace": {},
        "jac": {"jac": jac},
        "hessp": {"jac": jac, "hessp": hessp},
        "operator": {
            "jac": jac,
            "hess": lambda x: LinearOperator((N, N), lambda v: hessp(x, v), dtype=float),
        },
    }[source]
    almton.minimize(penalty(300)[0], np.ones(300), model="krylov")
    tracemalloc.start()
    result = almton.minimize(opaque(fun) if options else fun, np.ones(N), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success, result.message
    assert result.model == "krylov"
    assert "products" in result.message
    assert np.abs(jac(result.x)).max() < 1e-7
    assert peak < 8 * N * N / 10


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_array_libraries_give_products(library):
    pytest.importorskip(library)
    result = almton.minimize(
        lambda x: ((x - 2) ** 2).sum() + ((x * x).sum() / N - 1) ** 2 * N, np.zeros(N), derivatives=library,
        model="krylov",
    )  # fmt: skip
    assert result.success
    assert np.abs(2 * (result.x - 2) + 4 * (result.x**2 - 1) * result.x).max() < 1e-8


def test_the_papers_strategy_on_a_semidefinite_backend_solves_a_large_problem():
    fun, jac, _ = penalty(10_000)
    result = almton.minimize(
        fun, np.ones(10_000), strategy="heuristic-s2", backend="clarabel", model="krylov", gtol=1e-6
    )
    assert result.success
    assert np.linalg.norm(jac(result.x)) <= 1e-6


def test_a_saddle_is_left():
    signs = np.where(np.arange(1000) == 17, -1.0, np.linspace(1, 3, 1000))
    result = almton.minimize(lambda x: np.sum(signs * x**2) + (x @ x) ** 2, np.zeros(1000), model="krylov")
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_a_minimum_at_infinity_is_no_success():
    result = almton.minimize(lambda x: np.sum(np.logaddexp(0, -x)), np.zeros(500), model="krylov")
    assert not result.success


def test_the_hessian_and_its_lowest_eigenvalue_are_computed_on_first_use():
    fun, _, hessp = penalty(300)
    result = almton.minimize(fun, np.ones(300), model="krylov")
    hessian = np.array([hessp(result.x, v) for v in np.eye(300)])
    for each in (pickle.loads(pickle.dumps(result)), result):
        np.testing.assert_allclose(each.hess, hessian, atol=1e-10)
        assert each.min_eigenvalue == pytest.approx(np.linalg.eigvalsh(hessian)[0])


def test_a_long_history_goes_to_a_file_and_stays_whole(monkeypatch):
    fun = penalty(300)[0]
    kept = almton.minimize(fun, np.ones(300), model="krylov")
    monkeypatch.setattr(archive, "IN_MEMORY", 3000)
    filed = almton.minimize(fun, np.ones(300), model="krylov")
    assert not filed.history[-1].x.flags.owndata
    for result in (filed, pickle.loads(pickle.dumps(filed))):
        np.testing.assert_array_equal([row.x for row in result.history], [row.x for row in kept.history])


def test_the_length_of_a_turn_stays_within_the_floats(monkeypatch):
    monkeypatch.setattr("almton_core.models.krylov.FIRST_TURN", 10**308)
    weights = np.linspace(1.0, 9.0, 2000)

    def both(x):
        x = np.frombuffer(x.tobytes())
        return weights @ np.cosh(x - 1.0), weights * np.sinh(x - 1.0)

    result = almton.minimize(both, np.zeros(2000), jac=True)
    assert (result.model, result.success) == ("krylov", True)
