"""Other packages that take an optimizer, with ALMTON in that place."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import almton_core as almton

METHOD = {"method": almton.scipy_method}


def test_scikit_learns_gaussian_process():
    processes = pytest.importorskip("sklearn.gaussian_process")
    rng, results = np.random.default_rng(0), []
    x = rng.uniform(0, 5, (30, 1))
    y = np.sin(x[:, 0]) + 0.1 * rng.normal(size=30)

    def optimizer(objective, start, bounds):
        results.append(almton.minimize(objective, start, jac=True, bounds=bounds))
        return results[-1].x, results[-1].fun

    kernel = 1.0 * processes.kernels.RBF() + processes.kernels.WhiteKernel(0.1)
    ours = processes.GaussianProcessRegressor(kernel, optimizer=optimizer).fit(x, y)
    theirs = processes.GaussianProcessRegressor(kernel).fit(x, y)
    assert results[0].success
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-9
    assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=1e-3)


def test_scipys_fit_of_a_distribution():
    data = np.random.default_rng(0).gamma(3.0, 2.0, 200)

    def optimizer(fun, bounds, x0, integrality=None):
        return almton.minimize(fun, x0, bounds=bounds)

    # The location is left out, so SciPy fixes it by equal bounds.
    bounds, guess = {"a": (0.1, 20), "scale": (0.1, 20)}, {"a": 1, "scale": 1}
    fitted = stats.fit(stats.gamma, data, bounds, guess=guess, optimizer=optimizer)
    assert fitted.success
    assert fitted.params == pytest.approx(stats.gamma.fit(data, floc=0), rel=1e-6)


def test_statsmodels_generic_likelihood_takes_few_hessians():
    base = pytest.importorskip("statsmodels.base.model")
    discrete = pytest.importorskip("statsmodels.discrete.discrete_model")
    rng, hessians = np.random.default_rng(0), []
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 3))])
    outcome = (rng.normal(size=200) < design @ [0.3, 1.0, -0.5, 0.2]).astype(float)

    class Probit(base.GenericLikelihoodModel):
        def loglikeobs(self, params):
            return stats.norm.logcdf((2 * self.endog - 1) * (self.exog @ params))

        def hessian(self, params):
            hessians.append(params)
            return super().hessian(params)

    ours = Probit(outcome, design).fit(method="minimize", min_method=almton.scipy_method, disp=False)
    theirs = discrete.Probit(outcome, design).fit(disp=False)
    assert ours.mle_retvals["converged"]
    assert ours.params == pytest.approx(theirs.params, rel=1e-6)
    assert ours.bse == pytest.approx(theirs.bse, rel=1e-4)
    assert len(hessians) <= 15


@pytest.mark.parametrize("log", [np.log, math.log])
@pytest.mark.parametrize("start", [4.0, -0.5])
def test_basinhopping_survives_hops_outside_the_domain(log, start):
    def wells(x):
        return log(x[0]) ** 2 - np.cos(2 * np.pi * x[0])

    result = optimize.basinhopping(wells, [start], niter=60, stepsize=4.0, minimizer_kwargs=METHOD, rng=0)
    assert result.minimization_failures > 0
    assert result.success
    assert (result.x[0], result.fun) == pytest.approx((1.0, -1.0))


def rastrigin(x):
    return np.sum((x - 1) ** 2 + 0.5 * (1 - np.cos(2 * np.pi * x)))


def test_dual_annealing():
    bounds = [(-4.0, 4.0), (-4.0, 0.99)]

    def inside(x):
        assert x[1] <= 0.99
        return rastrigin(x)

    local = METHOD | {"bounds": bounds}
    result = optimize.dual_annealing(inside, bounds, maxiter=100, minimizer_kwargs=local, rng=0)
    assert result.x == pytest.approx([1.0, 0.99], abs=1e-8)
