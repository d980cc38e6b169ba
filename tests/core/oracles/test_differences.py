"""Finite differences find their own steps."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from almton_core import minimize, taylor_oracle
from almton_core.problem.objective import as_third

NAME = "finite-differences"
SINGLE = np.finfo(np.float32).eps
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("f", "x0", "answer", "rtol"),
    [
        (lambda x: x[0] - math.log(x[0]), [10.0], [1.0], 1e-10),
        (lambda x: math.exp(x[0]) - 1000 * x[0], [0.0], [math.log(1000)], 1e-10),
        (lambda x: math.exp(x[0]) - 2 * x[0], [1e-13], [math.log(2)], 1e-10),
        (lambda x: 1e-18 * math.cosh(x[0] - 3), [0.0], [3.0], 1e-10),
        (lambda x: math.cosh(x[0] - 3) + (x[1] - x[0]) ** 2 + 1e8, [0.0, 0.0], [3.0, 3.0], 1e-6),
        (lambda x: math.cosh(1e6 * x[0] - 1) + math.cosh(1e-6 * x[1] - 2), [0.0, 0.0], [1e-6, 2e6], 1e-10),
        (lambda x: x[0] - 1e-9 * math.log(x[0]), [1.0], [1e-9], 1e-9),
        (lambda x: x[0] - 1e-6 * np.log(x[0] - 1), [2.0], [1 + 1e-6], 1e-12),
        (lambda x: 1 - math.cos(x[0] - 1e6), [1e6 + 1], [1e6], 1e-13),
        (lambda x: float(rosen(x.astype(np.float32))), [-1.2, 1.0], [1.0, 1.0], 1e-3),
        (rosen, [1.2, 1.0] * 4, [1.0] * 8, 1e-10),
    ],
)
def test_reaches_the_minimizer_from_values_alone(f, x0, answer, rtol):
    result = minimize(f, x0, derivatives=NAME)
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=rtol)


@pytest.mark.parametrize("supplied", [0, 1, 2])
@pytest.mark.parametrize("edge", [0.0, 1.0])
def test_backs_away_from_the_edge_of_the_domain(supplied, edge):
    gap = 2.0**-27
    given = {
        "jac": lambda x: [0.5 / math.sqrt(x[0] - edge)],
        "hess": lambda x: [[-0.25 / math.sqrt(x[0] - edge) ** 3]],
    }
    options = dict(list(given.items())[:supplied])
    oracle = taylor_oracle(lambda x: math.sqrt(x[0] - edge), [3.0], derivatives=NAME, **options)
    x = np.array([edge + gap])
    assert oracle.gradient(x)[0] == pytest.approx(0.5 * gap**-0.5, rel=1e-6)
    assert oracle.hessian(x)[0, 0] == pytest.approx(-0.25 * gap**-1.5, rel=1e-4)
    assert oracle.third(x)[0, 0, 0] == pytest.approx(0.375 * gap**-2.5, rel=1e-2)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [0.3, 2.0]])
@pytest.mark.parametrize("factor", [1.0, 1.1])
def test_finds_single_precision_behind_a_python_float(x0, factor):
    oracle = taylor_oracle(lambda x: factor * float(rosen(x.astype(np.float32))), x0, derivatives=NAME)
    assert SINGLE / 100 < oracle.precision < 100 * SINGLE
    x = np.array([0.7, 0.2])
    error = np.abs(oracle.hessian(x) / factor - rosen_hess(x)).max() / np.abs(rosen_hess(x)).max()
    assert error < oracle.hessian_accuracy


def test_precision_can_be_given():
    assert taylor_oracle(rosen, [0.0, 0.0], derivatives=NAME, precision=1e-9).precision == 1e-9
    with pytest.raises(ValueError, match="precision must"):
        taylor_oracle(rosen, [0.0, 0.0], derivatives=NAME, precision=0)


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.parametrize("names", [(), ("jac",), ("jac", "hess"), ("jac", "hessp")])
def test_the_result_counts_the_calls_made_for_differences(names, n):
    calls = Counter()
    functions = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess, "hessp": rosen_hess_prod}

    def counted(name):
        return lambda *args: calls.update([name]) or functions[name](*args)

    x0 = np.full(n, 1.1)
    oracle = taylor_oracle(counted("fun"), x0, derivatives=NAME, **{name: counted(name) for name in names})
    calls.clear()
    result = minimize(oracle, x0)
    assert result.nfev == calls["fun"]
    assert "jac" not in names or result.njev == calls["jac"]
    assert len(names) < 2 or result.nhev == calls[names[1]]


def test_a_product_from_a_supplied_hessian_takes_two_calls():
    x = np.linspace(0.5, 1.5, 50)
    oracle = taylor_oracle(rosen, x, jac=rosen_der, hess=rosen_hess)
    oracle.hessian(x)
    oracle.third(x).matrix(np.ones(50))
    assert oracle.inner_calls() == (0, 0, 2)


def test_a_bug_met_while_differencing_is_not_taken_for_an_edge():
    def f(x):
        return {1.0: 0.0}[x[0]]

    with pytest.raises(KeyError):
        minimize(f, [1.0])


@pytest.mark.parametrize("n", [4, 26])
@pytest.mark.parametrize("names", [(), ("jac",), ("jac", "hess"), ("jac", "hessp")])
def test_the_third_derivative_whole_and_by_products(names, n):
    def f(x):
        return np.sum(np.exp(x * np.roll(x, 1) * np.roll(x, 2)))

    x, u, v = np.random.default_rng(0).uniform(0.5, 1.0, (3, n))
    exact = taylor_oracle(f, x)
    given = {"jac": exact.gradient, "hess": exact.hessian}
    given["hessp"] = lambda x, p: exact.hessian(x) @ p
    oracle = taylor_oracle(f, x, derivatives=NAME, **{name: given[name] for name in names})
    third, expected = as_third(oracle.third(x), x.shape, "third"), exact.third(x).toarray() @ u
    allowed = (third.accuracy or 1e-5) * np.abs(expected).max()
    np.testing.assert_allclose(third.matrix(u), expected, rtol=0, atol=3 * allowed)
    np.testing.assert_allclose(third.vector(u, v), expected @ v, rtol=0, atol=10 * allowed)
