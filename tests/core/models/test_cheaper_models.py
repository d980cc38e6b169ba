"""What a run buys: estimates where derivatives are dear, and true ones for hard problems and the verdict."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, optimize

import almton_core as almton
from almton_core import Status

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(200, 12))
SIGNS = np.sign(FEATURES @ RANDOM.normal(size=12) + 2 * RANDOM.normal(size=200))


def logistic(w):
    if type(w) is not np.ndarray or w.dtype != float:
        raise TypeError("numbers only")
    return np.sum(np.logaddexp(0, -SIGNS * (FEATURES @ w)))


def logistic_jac(w):
    return -FEATURES.T @ (SIGNS / (1 + np.exp(SIGNS * (FEATURES @ w))))


def logistic_hess(w):
    return FEATURES.T * (0.25 / np.cosh(0.5 * FEATURES @ w) ** 2) @ FEATURES


@pytest.mark.parametrize("jac", [None, logistic_jac])
def test_a_function_that_can_only_be_called_takes_few_calls_and_ends_with_a_true_hessian(jac):
    result = almton.minimize(logistic, np.zeros(12), jac=jac)
    full = almton.minimize(logistic, np.zeros(12), jac=jac, model="full")
    assert result.success
    assert result.model == "secant"
    assert result.model_note
    assert result.nfev + result.njev < (full.nfev + full.njev) / 4
    assert np.abs(logistic_jac(result.x)).max() < 1e-6
    np.testing.assert_allclose(result.hess, logistic_hess(result.x), atol=1e-4)


@pytest.mark.parametrize("options", [{"strategy": "heuristic-s2"}, {"derivatives": "finite-differences"}])
def test_the_papers_strategies_and_a_named_source_get_the_full_model(options):
    result = almton.minimize(lambda w: logistic(np.resize(w, 12)), np.zeros(3), **options)
    assert result.model == "full"
    assert result.ntev > 0


def test_a_long_curved_valley_brings_in_third_derivatives():
    def valley(x):
        if type(x) is not np.ndarray or x.dtype != float:
            raise TypeError("numbers only")
        return 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = almton.minimize(valley, [-1.2, 1])
    assert result.success
    assert result.ntev > 0
    np.testing.assert_allclose(result.x, 1, rtol=1e-4)


def test_an_inexact_hessian_is_not_differenced():
    def hess(w):
        rows = optimize.approx_fprime(w, lambda v: optimize.approx_fprime(v, logistic, 1e-5), 1e-5)
        return (rows + rows.T) / 2

    result = almton.minimize(logistic, np.zeros(12), jac=logistic_jac, hess=hess)
    assert result.success
    assert result.nhev < 30


def test_a_hessian_that_is_plainly_wrong_is_named():
    result = almton.minimize(logistic, np.zeros(12), jac=logistic_jac, hess=lambda w: 3 * logistic_hess(w))
    assert "hess does not match" in result.message


def test_a_function_with_jumps_ends_promptly_at_the_best_point_seen():
    times, seen = np.linspace(0, 10, 30), []

    def path(p, **tolerances):
        def rates(_, y):
            return [p[0] * y[0] - y[0] * y[1], y[0] * y[1] - p[1] * y[1]]

        return integrate.solve_ivp(rates, (0, 10), [2.0, 1.0], t_eval=times, **tolerances).y

    data = path([1.1, 0.9], rtol=1e-10, atol=1e-10) + np.random.default_rng(1).normal(0, 0.05, (2, 30))

    def misfit(p):
        seen.append(float(np.sum((path(p) - data) ** 2)))
        return seen[-1]

    result = almton.minimize(misfit, [1.0, 1.0])
    assert result.status in (Status.CONVERGED, Status.NOISY), result.message
    assert result.nfev < 600
    # A success ends at the minimizer, and a sample beside it may be lower in the last digits.
    assert result.fun <= min(seen) * (1 + 1e-9)
    np.testing.assert_allclose(result.x, [1.1, 0.9], rtol=0.03)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_workers_take_the_calls_of_a_difference_and_change_nothing(kind):
    here = []

    def fun(w):
        if type(w) is not np.ndarray or w.dtype != float:
            raise TypeError("numbers only")
        here.append(1)
        return np.sum(np.cosh(w - np.arange(12) / 4)) + np.sum(w) ** 2

    alone = almton.minimize(fun, np.zeros(12))
    here.clear()
    with ThreadPoolExecutor(2) as threads:
        shared = almton.minimize(fun, np.zeros(12), workers=threads if kind == "threads" else 2)
    np.testing.assert_array_equal(shared.x, alone.x)
    assert len(here) > 0.9 * shared.nfev if kind == "threads" else len(here) < shared.nfev / 3


def test_an_unknown_model_is_named():
    with pytest.raises(ValueError, match="model must be one of"):
        almton.minimize(logistic, np.zeros(12), model="bfgs")
