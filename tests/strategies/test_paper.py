"""The paper's strategies against sequences worked out from its Algorithms 1 to 3, without the code."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import almton_core as almton
from almton_comparators.problems import LANDSCAPES
from almton_strategies import Heuristic, HeuristicS2, Simple, SimpleS2, Valley


def history(coefficients, strategy, iterations):
    """The first iterations on the polynomial with these coefficients, lowest first, from 0."""
    p = np.polynomial.Polynomial(coefficients)
    derivatives = {"jac": p.deriv(1), "hess": p.deriv(2), "third": p.deriv(3)}
    return almton.minimize(p, 0.0, strategy=strategy, gtol=1e-8, maxiter=iterations, **derivatives).history[
        1:
    ]


# f = 3t - t^2/2 + t^3/3 + 40 t^4: g = 3, H = -1, T = 2, so alpha_LM = sqrt(1.5 * 12) + 1 = 5.243.
# With A = 2 sigma - 1 the model has a minimizer when A^2 > 2gT = 12, at s = (sqrt(A^2 - 12) - A) / 2,
# and f falls by D + sigma s^2 - 40 s^4, with D = s^2 (A/6 + (A + 2s)/3).
#   sigma   5.243    10.485    4.4      8.8
#   s       -0.328   -0.151    -0.406   -0.183
#   rho     1.21     1.97      0.39     1.91
TILTED = [0, 3, -1 / 2, 1 / 3, 40]
ALPHA = math.sqrt(18) + 1
# With 400 t^4 the first two columns give rho = -7.3 and 1.14, and the last two -15.8 and 0.44.
STEEP = [0, 3, -1 / 2, 1 / 3, 400]


@pytest.mark.parametrize(
    ("coefficients", "strategy", "sigmas"),
    [
        (TILTED, "simple", [0, ALPHA]),
        (STEEP, "simple", [0, ALPHA, 2 * ALPHA]),
        (TILTED, "heuristic", [ALPHA]),
        (STEEP, "heuristic", [ALPHA, 2 * ALPHA]),
        # Stage 2 starts at (c - H) / 2 = 0.55, and A = 0.1, 1.2 and 3.4 leave no minimizer.
        (TILTED, "simple-s2", [0, 0.55, 1.1, 2.2, 4.4]),
        (STEEP, "simple-s2", [0, 0.55, 1.1, 2.2, 4.4, 8.8]),
        (STEEP, "heuristic-s2", [4.4, 8.8]),
        # t + t^4 has alpha_LM = 0, so the floors decide: max(1, 0) and gamma * max(1, 0).
        ([0, 1, 0, 0, 1], "simple", [0, 1]),
        ([0, 1, 0, 0, 1], "heuristic", [2]),
        # H = 0.02 has a minimizer but is below c = 5, so the spectral correction 0 + (5 - 0.02) decides.
        ([0, 1, 0.01, 0, 1], Heuristic(c=5), [4.98]),
        # With no minimizer at H = -0.02 there is no spectral correction until sigma = 2: 2 + (9 - 3.98).
        ([0, 1, -0.01, 0, 1], Heuristic(c=9), [7.02]),
    ],
)
def test_sigma_up_to_the_first_success(coefficients, strategy, sigmas):
    rows = history(coefficients, strategy, len(sigmas))
    assert_allclose([row.sigma for row in rows], sigmas, rtol=1e-14)
    assert [row.accepted for row in rows] == [False] * (len(sigmas) - 1) + [True]


def test_an_invalid_step_has_rho_minus_infinity_and_success_resets_sigma():
    rows = history(TILTED, "simple", 3)
    assert (rows[0].rho, rows[0].step_length, rows[2].sigma) == (-math.inf, 0, 0)


def test_the_mixed_ratio():
    # Unregularized: s = -1/2 lowers t + t^2 + t^4 by 3/16, against l s^2 = 0.01 / 4.
    assert history([0, 1, 1, 0, 1], "simple", 1)[0].rho == pytest.approx(75)
    # Regularized: sigma = 1 gives s = -1/2, which lowers t + t^4 by 7/16 and the model by 1/4.
    assert history([0, 1, 0, 0, 1], "simple", 2)[1].rho == pytest.approx(7 / 4)


@pytest.mark.parametrize(
    "strategy", ["simple", "heuristic", "simple-s2", "heuristic-s2", Valley(follow=False)]
)
def test_local_convergence_is_cubic(strategy):
    def error_after_one_step(distance):
        def fun(x):
            return np.sum(np.exp(x) - x) + (x[0] - x[1]) ** 2 + x[0] ** 2 * x[1]

        result = almton.minimize(fun, [distance, -2 * distance], strategy=strategy, maxiter=1)
        assert result.history[1].sigma == 0
        return np.linalg.norm(result.x)

    errors = [error_after_one_step(distance) for distance in (1e-2, 1e-3, 1e-4)]
    assert_allclose(-np.diff(np.log10(errors)), 3, atol=0.05)


def solve_grid(strategy):
    for landscape in LANDSCAPES:
        p = landscape.problem
        for x0 in landscape.grid(30)[::13]:
            options = {"jac": p.jac, "hess": p.hess, "third": p.third, "gtol": 1e-8, "maxiter": 100}
            result = almton.minimize(p.fun, x0, strategy=strategy, **options)
            assert result.success
            assert np.linalg.norm(p.jac(result.x)) <= 1e-8
            yield result


def test_a_sample_of_experiment_1():
    simple, heuristic, valley = (list(solve_grid(name)) for name in ("simple-s2", "heuristic-s2", "valley"))
    assert 5 <= np.median([result.nit for result in simple]) <= 7
    assert np.median([result.nit for result in heuristic]) == 4
    assert np.median([result.nit for result in valley]) <= 5
    for one, other in zip(simple, heuristic, strict=True):
        assert (one.x.tolist(), one.nfev, one.nsub) == (other.x.tolist(), other.nfev, other.nsub)


@pytest.mark.parametrize("strategy", [Simple, Heuristic, SimpleS2, HeuristicS2])
@pytest.mark.parametrize(
    "parameters", [{"c": 0}, {"c": np.nan}, {"l": 0}, {"l": 0.017}, {"eta": 0}, {"eta": 1}, {"gamma": 1}]
)
def test_parameters_outside_the_papers_ranges_are_refused(strategy, parameters):
    with pytest.raises(ValueError, match=f"^{next(iter(parameters))} must"):
        strategy(**parameters)


def test_the_ends_of_the_ranges():
    assert Simple(c=0.6, l=0.6 / 6).l == pytest.approx(0.1)
    with pytest.raises(TypeError, match="eta must be a number"):
        Valley(eta="0.1")


@pytest.mark.parametrize("strategy", ["simple-s2", "heuristic-s2"])
def test_a_slow_iteration_goes_on_by_the_gradient_where_f_shows_nothing(strategy):
    result = almton.minimize(lambda x: 1e6 + 0.01 * x[0] ** 2, 1, strategy=strategy, gtol=1e-10)
    assert result.success
    assert abs(result.x[0]) <= 5e-9
