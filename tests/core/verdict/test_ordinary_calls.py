"""Ordinary calls whose status is easily got wrong: fixed variables, touching bounds, many variables."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import almton_core as almton
from almton_comparators.benchmarks.verdict_settings import SETTINGS
from almton_comparators.benchmarks.verdicts import run_in_setting
from almton_comparators.problems.verdict_families import FAMILIES
from almton_core import Status


def opaque(fun):
    return lambda x: fun(np.frombuffer(x.tobytes()))


@pytest.mark.parametrize("seed", range(10))
def test_jac_with_a_fixed_variable_or_a_bound_through_the_minimum(seed):
    start, fun = np.random.default_rng(seed).uniform(1.0, 3.0, 3), opaque(optimize.rosen)
    fixed = almton.minimize(fun, start, jac=optimize.rosen_der, bounds=[(0, 10), (0, 10), (2, 2)])
    assert fixed.success
    np.testing.assert_allclose(fixed.x, [1.18861, 1.41360, 2.0], rtol=1e-5)
    np.testing.assert_allclose(fixed.jac, optimize.rosen_der(fixed.x))
    touching = almton.minimize(fun, start, jac=optimize.rosen_der, bounds=[(0, 10), (1, 10), (0, 10)])
    assert touching.success
    np.testing.assert_allclose(touching.x, 1.0, rtol=1e-6)


@pytest.mark.parametrize("model", ["auto", "full", "newton", "krylov"])
def test_the_slope_of_a_fixed_variable_may_be_infinite(model):
    result = almton.minimize(
        opaque(lambda p: (p[0] - 1) ** 2 + special.xlogy(p[1], p[1])), [3, 0], model=model,
        jac=lambda p: np.array([2 * (p[0] - 1), np.log(p[1]) + 1]), bounds=[(0, 10), (0, 0)],
    )  # fmt: skip
    assert result.success
    np.testing.assert_allclose(result.x, [1.0, 0.0])


def test_an_ignored_variable_beside_an_active_bound():
    result = almton.minimize(lambda p: (p[0] - 3) ** 2, [0.5, 0.5], bounds=[(0, 1)] * 2)
    assert (result.success, result.x.tolist()) == (True, [1.0, 0.5])
    assert "singular" in result.message


@pytest.mark.parametrize("count", [50, 700])
def test_many_redundant_pairs(count):
    totals = np.arange(count) / 600
    result = almton.minimize(lambda p: np.sum((p[:count] + p[count:] - totals) ** 2), np.zeros(2 * count))
    assert result.success
    assert result.fun < 1e-20


def test_a_convex_function_with_a_distant_minimizer_is_not_unbounded():
    c = 5.0 * np.random.default_rng(0).normal(size=500)

    def entropy(x):
        return np.sum(x * np.log(x) - c * x), np.log(x) + 1 - c

    result = almton.minimize(entropy, np.ones(500), jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(c - 1), rtol=1e-8)
    assert almton.minimize(entropy, np.ones(500), jac=True, maxiter=150).status is Status.MAX_ITERATIONS


@pytest.mark.parametrize("jump", [lambda x: 0.3 * (x > 0.0), lambda x: 0.1 * np.sign(x)])
def test_a_jump_at_the_start_does_not_hold_the_run(jump):
    result = almton.minimize(opaque(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + jump(x[0])), [0.0, 0.0])
    assert result.success
    np.testing.assert_allclose(result.x, [1.0, 2.0], rtol=1e-7)


def test_one_wrong_slope_among_many_bounds_is_found():
    slopes = np.array([50.0, 40.0, -1.0, 30.0])
    result = almton.minimize(
        opaque(lambda x: slopes @ x), np.zeros(4), jac=lambda x: np.abs(slopes), bounds=[(0, 1)] * 4
    )
    assert result.status is Status.WRONG_DERIVATIVES


@pytest.mark.parametrize(
    ("f", "at", "wanted"),
    [
        (lambda shape: stats.genpareto.logpdf(0.7, shape), 0.0, 0.7**2 - 2.0 * 0.7**3 / 3.0),
        (lambda a: special.rgamma(a), 0.0, 2.0 * np.euler_gamma),
        (lambda a: special.poch(a, 3), 0.0, 6.0),
        (lambda a: special.poch(a, 3), -5.0, -24.0),
        (lambda a: np.where(a == 0.0, 1.0, np.expm1(a) / a), 0.0, 1.0 / 3.0),
    ],
)
def test_a_second_derivative_at_zero_over_zero_is_its_limit(f, at, wanted):
    with np.errstate(all="ignore"):
        hessian = almton.taylor_oracle(lambda x: f(x[0]), [at], derivatives="traced").hessian(np.array([at]))
    assert (hessian @ np.ones(1))[0] == pytest.approx(wanted, rel=1e-5)


def test_the_same_on_a_bound():
    sample = -np.log1p(-(np.arange(200) + 0.5) / 200)
    result = almton.minimize(
        lambda p: -np.sum(stats.genpareto.logpdf(sample, p[0], scale=p[1])),
        [0.5, 2.0],
        bounds=[(0, 1), (0.1, 5)],
    )
    scale = sample.mean()
    z = sample / scale
    mixed = np.sum(z * z - z) / scale
    np.testing.assert_allclose(
        result.hess, [[np.sum(2.0 * z**3 / 3.0 - z * z), mixed], [mixed, 200 / scale**2]], rtol=1e-4
    )


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_families_in_other_settings(setting):
    runs = [each for family in FAMILIES for seed in (2, 5) if (each := run_in_setting(setting, family, seed))]
    assert not any(each.false_success for each in runs)
    assert sum(each.false_failure for each in runs) <= 1


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *(("at infinity", seed) for seed in (840005, 850002)),
        *(("cancellation", seed) for seed in (840010, 840021, 840048, 840054)),
    ],
)
def test_a_plateau_in_a_few_of_many_variables_is_no_success(family, seed):
    assert not run_in_setting("among 100 more variables", family, seed).result.success
