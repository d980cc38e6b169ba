"""Many variables and the user's own gradient: estimates first, and products to finish."""

import time

import numpy as np
import pytest
from scipy import optimize, special

import almton_core as almton
from almton_core import Status
from almton_core.linalg.limited_memory import Pairs, balancing_units


def counted(pair):
    """A function of value and gradient that cannot be traced, and the list of its calls."""
    calls = []

    def fun(x):
        if type(x) is not np.ndarray:
            raise TypeError("numbers only")
        calls.append(1)
        return pair(x)

    return fun, calls


def wells(x):
    """A chain of double wells."""
    steps = np.diff(x)
    gradient = 4 * x * (x * x - 1) + 0.3 - 10 * np.diff(steps, prepend=0, append=0)
    return np.sum((x * x - 1) ** 2 + 0.3 * x) + 5 * steps @ steps, gradient


def quartic(x):
    weights = np.arange(1.0, x.size + 1)
    return (weights @ x**2) ** 2, 4 * (weights @ x**2) * weights * x


def rosenbrock(x):
    return optimize.rosen(x), optimize.rosen_der(x)


@pytest.mark.parametrize(("pair", "n"), [(wells, 150), (wells, 3000), (quartic, 2000), (rosenbrock, 120)])
def test_the_calls_stay_within_twice_those_of_l_bfgs_b(pair, n):
    start, (ours, our_calls), (theirs, their_calls) = np.cos(np.arange(n)), counted(pair), counted(pair)
    result = almton.minimize(ours, start, jac=True, gtol=1e-4, maxiter=10_000)
    options = {"gtol": 1e-4 / np.sqrt(n), "ftol": 0, "maxiter": 10_000}
    optimize.minimize(theirs, start, jac=True, method="L-BFGS-B", options=options)
    assert (result.success, result.model) == (True, "krylov"), result.message
    assert np.linalg.norm(pair(result.x)[1]) <= 1e-4
    assert len(our_calls) <= 2 * len(their_calls) + 60


def test_products_cost_no_cliff_at_any_size():
    def spent(n):
        products = []
        result = almton.minimize(
            lambda x: np.sum(np.cosh(x - 1)), np.zeros(n), jac=lambda x: np.sinh(x - 1), gtol=1e-6,
            hessp=lambda x, v: (products.append(1), np.cosh(x - 1) * v)[1],
        )  # fmt: skip
        assert result.success
        return len(products)

    assert max(map(spent, (10, 60, 100, 199, 201, 400))) <= 80


@pytest.mark.parametrize("with_products", [False, True])
def test_variables_of_very_different_scales(with_products):
    scales = np.exp(np.linspace(0, 12, 1000))

    def pair(x):
        value, gradient = wells(scales * x)
        return value, scales * gradient

    def hessp(x, v):
        z, w = scales * x, scales * v
        return scales * ((12 * z * z - 4) * w - 10 * np.diff(np.diff(w), prepend=0, append=0))

    fun, start = counted(pair)[0], -2 / scales
    result = almton.minimize(fun, start, jac=True, hessp=hessp if with_products else None, gtol=1e-3)
    assert result.success, result.message
    assert result.fun == pytest.approx(1000 * wells(np.array([-1.03557871]))[0], rel=1e-9)


def test_a_badly_scaled_nonconvex_run_ends_below_l_bfgs_b():
    scales, window = np.exp(np.linspace(0, 12, 3000)), np.ones(11)

    def pair(x):
        q = np.convolve(scales * x, window)[10:]
        return np.sum(q**4 - 20 * q * q), scales * np.convolve(4 * q**3 - 40 * q, window)[: x.size]

    start = np.linspace(0, 1e-4, scales.size) * scales
    result = almton.minimize(counted(pair)[0], start, jac=True, gtol=1e-3, maxfev=3000)
    peer = optimize.minimize(pair, start, jac=True, method="L-BFGS-B", options={"maxfun": 3000, "ftol": 0})
    assert result.fun < peer.fun


@pytest.mark.parametrize(("n", "start"), [(100, 10.0), (100, 1.0), (300, 10.0), (300, 1.0)])
def test_an_endless_slope_between_steep_walls_is_no_success(n, start):
    def pair(x):
        sums = np.cumsum(x)
        slopes = np.append(np.ones(n - 2), [4 * sums[-2] ** 3, 10 * sums[-1] ** 9])
        return sums[:-2].sum() + sums[-2] ** 4 + sums[-1] ** 10, np.cumsum(slopes[::-1])[::-1]

    result = almton.minimize(counted(pair)[0], np.full(n, start), jac=True, maxfev=5000)
    assert result.status not in (Status.CONVERGED, Status.PRECISION_LIMIT)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_separable_classes_are_no_success_within_gtol(seed, start):
    rows = np.random.default_rng(seed).normal(size=(100, 200))
    fun = counted(lambda x: (np.logaddexp(0, -rows @ x).sum(), -special.expit(-rows @ x) @ rows))[0]
    assert almton.minimize(fun, np.full(200, start), jac=True, gtol=1e-6).status is Status.FLAT


def test_a_distant_minimum_far_below_the_start_is_a_success():
    def pair(x):
        pushed = 2.1 * x - np.append(x[1:], 0) - np.append(0, x[:-1])
        return x @ (0.5 * pushed - 1e8), pushed - 1e8

    assert almton.minimize(counted(pair)[0], np.zeros(300), jac=True).success


def test_a_minimum_at_zero_is_a_success_without_gtol():
    weights = np.logspace(0, 4, 2000)
    result = almton.minimize(
        counted(lambda x: (0.5 * weights @ x**2, weights * x))[0], np.ones(2000), jac=True
    )
    assert (result.success, np.abs(result.x).max() < 1e-12) == (True, True)


def test_bounds():
    fun, calls = counted(wells)
    start, bounds = 0.9 * np.cos(np.arange(2000) / 40), optimize.Bounds(-0.8, 0.9)
    result = almton.minimize(fun, start, jac=True, bounds=bounds, gtol=1e-6)
    peer = optimize.minimize(wells, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-14)
    assert result.success, result.message
    assert (result.active_mask != 0).sum() > 500
    assert result.fun <= peer.fun + 0.02 * abs(peer.fun)
    assert len(calls) <= 4 * peer.nfev + 300


def test_a_saddle_within_gtol_is_left():
    signs = np.where(np.arange(500) == 17, -1.0, np.linspace(1, 3, 500))
    fun, _ = counted(lambda x: (signs @ x**2 + (x @ x) ** 2, 2 * signs * x + 4 * (x @ x) * x))
    result = almton.minimize(fun, np.zeros(500), jac=True, gtol=1e-6)
    assert (result.success, result.fun) == (True, pytest.approx(-0.25))


@pytest.mark.parametrize("share", [1.0, 0.1])
@pytest.mark.parametrize("gtol", [None, 1e-3, 1e-6])
def test_a_least_value_at_infinity_is_no_success(gtol, share):
    counts = (np.arange(400) >= 400 * share) * (1.0 + np.arange(400) % 5)
    fun, _ = counted(lambda x: (np.sum(np.exp(x)) - counts @ x, np.exp(x) - counts))
    assert not almton.minimize(fun, np.zeros(400), jac=True, gtol=gtol).success


def test_an_unbounded_function_is_named_soon():
    def pair(x):
        inner = 2 * x[1:-1] - x[0] - x[-1]
        gradient = np.ones(x.size)
        gradient[1:-1] -= np.sin(inner)
        gradient[[0, -1]] += 0.5 * np.sin(inner).sum()
        return x.sum() + 0.5 * np.cos(inner).sum(), gradient

    fun, calls = counted(pair)
    result = almton.minimize(fun, np.linspace(0, 1, 1000), jac=True, gtol=1e-4, maxiter=100_000)
    assert (result.status, len(calls) < 3000) == (Status.UNBOUNDED, True)


def test_maxtime_ends_a_solve_at_its_next_product(monkeypatch):
    clock, late = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def stiffness(v):
        return -np.diff(v, 2, prepend=0, append=0)

    def hessp(x, v):
        late.append(clock[0] > 0.3)
        clock[0] += 1e-3
        return stiffness(v)

    result = almton.minimize(
        lambda x: 0.5 * x @ stiffness(x) - x.sum(),
        np.ones(2000),
        jac=lambda x: stiffness(x) - 1,
        hessp=hessp,
        maxtime=0.3,
    )
    assert (result.status, sum(late)) == (Status.MAX_TIME, 0)


def test_the_pairs_give_the_inverse_that_bfgs_would():
    random = np.random.default_rng(0)
    matrix = (half := random.normal(size=(6, 6))) @ half.T + np.eye(6)
    steps, pairs = random.normal(size=(4, 6)), Pairs(6)
    last = matrix @ steps[-1]
    inverse = np.eye(6) * (steps[-1] @ last) / (last @ last)
    for step in steps:
        pairs.add(step, change := matrix @ step)
        keep = np.eye(6) - np.outer(step, change) / (step @ change)
        inverse = keep @ inverse @ keep.T + np.outer(step, step) / (step @ change)
    pairs.add(steps[0], -steps[0])
    np.testing.assert_allclose(pairs.solve(np.arange(6.0)), inverse @ np.arange(6.0))


def test_balancing_finds_the_scales_and_leaves_a_balanced_matrix_alone():
    def second_difference(v):
        return v - np.diff(v, 2, prepend=0, append=0)

    scales = np.logspace(-4, 4, 300)
    assert balancing_units(second_difference, None, 300) is None
    units = balancing_units(lambda v: scales * second_difference(scales * v), None, 300)
    assert np.ptp(np.log10(units * scales)) < 1


def test_a_large_quadratic_is_not_solved_again_and_again():
    n = 1500

    def both(x):
        gaps = np.diff(np.frombuffer(x.tobytes()), prepend=1.0, append=1.0)
        return gaps @ gaps, -2.0 * np.diff(gaps)

    result = almton.minimize(both, np.linspace(-1.0, 0.0, n), jac=True, gtol=1e-7)
    assert result.success
    np.testing.assert_allclose(result.x, 1.0, atol=1e-3)
    # One solve by conjugate gradients takes n products.
    assert result.njev < 3 * n
