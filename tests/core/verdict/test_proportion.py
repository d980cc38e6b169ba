"""The verdict spends in proportion to the run, and a run wastes no calls on what f ignores or gets wrong."""

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton
from almton_comparators.problems.verdict_families import FAMILIES, draw
from almton_core import Status
from almton_core.verdict import decision
from almton_core.verdict.noise import stands_out


def called_only(fun):
    return lambda x: fun(np.frombuffer(x.tobytes()))


@pytest.mark.parametrize("family", FAMILIES)
def test_beyond_its_hessian_a_verdict_takes_no_more_calls_than_the_run_or_60n(family, monkeypatch):
    calls, spans, tests = [], [], decision._Tests.run

    def watched(self):
        before = len(calls)
        try:
            return tests(self)
        finally:
            spans.append((before, len(calls) - before))

    monkeypatch.setattr(decision._Tests, "run", watched)
    for case in (draw(family, seed) for seed in (300, 301)):
        calls.clear(), spans.clear()
        almton.minimize(called_only(lambda x, f=case.fun: (calls.append(1), f(x))[1]), case.x0, maxiter=200)
        # The failed trace may have been a call that did not get as far as the log.
        assert all(spent <= max(before + 2, 60 * case.x0.size) for before, spent in spans)


@pytest.mark.parametrize("allowed", [0, 5, 10, 20])
def test_running_out_of_calls_is_no_success(allowed, monkeypatch):
    def quartic(x):
        return np.sum(x**4)

    assert almton.minimize(quartic, [0.0, 0.0]).success
    monkeypatch.setattr(decision, "CALLS_PER_VARIABLE", allowed)
    result = almton.minimize(quartic, [0.0, 0.0])
    assert not result.success
    assert "ran out of calls" in result.message


def test_a_start_that_is_the_answer_takes_few_calls():
    t = np.linspace(0.2, 9, 40)
    y = 2 - np.exp(-t / 2) + 0.02 * np.sin(5 * t)

    @called_only
    def misfit(p):
        basis = np.column_stack([t**0, np.exp(-t / p[0]), np.sin(p[1] * t)])
        return np.sum((basis @ np.linalg.lstsq(basis, y + 0.01 * np.cos(11 * t))[0] - y) ** 2)

    again = almton.minimize(misfit, almton.minimize(misfit, [2.0, 5.05]).x)
    assert again.success
    # It takes 30, and one more to see what type f returns if another test has imported JAX or PyTorch.
    assert again.nfev <= 35


def test_a_start_where_f_is_only_rounding_ends_at_once():
    t = np.linspace(0, 1, 12)

    @called_only
    def misfit(breaks):
        basis = np.column_stack([t**0, t, *(np.maximum(t - each, 0) for each in breaks)])
        return np.sum((basis @ np.linalg.lstsq(basis, 0.3 + 0.7 * t)[0] - 0.3 - 0.7 * t) ** 2)

    result = almton.minimize(misfit, [0.33, 0.61])
    assert (result.status, result.nfev <= 30) == (Status.FLAT, True), result.nfev


def test_a_jump_at_the_start_is_not_taken_for_noise():
    result = almton.minimize(called_only(lambda x: (x[0] - 3) ** 2 - 0.5 * (x[0] != 1)), [1.0])
    assert result.status is not Status.FLAT, result.message


@pytest.mark.parametrize("seed", range(38, 46))
def test_a_piecewise_constant_function_gets_a_status_and_no_error(seed):
    t = np.linspace(0, 10, 100)

    @called_only
    def misfit(breaks):
        basis = np.column_stack([t**0, *(t > each for each in np.sort(breaks))])
        r = basis @ np.linalg.lstsq(basis, y := np.sin(t * np.pi / 2))[0] - y
        return r @ r

    result = almton.minimize(misfit, np.random.default_rng(seed).uniform(0, 10, 2), bounds=[(0, 10)] * 2)
    assert result.status in (Status.FLAT, Status.NOISY)


@pytest.mark.parametrize("n", [4, 16])
def test_a_plateau_is_named_within_the_budget(n):
    rows = np.random.default_rng(n).normal(size=(80, n))
    rows *= np.sign(rows.sum(1))[:, None]

    @called_only
    def score(x):
        p = 1 / (1 + np.exp(-rows @ x))
        return -p.sum(), -(p * (1 - p)) @ rows

    result = almton.minimize(score, np.ones(n), jac=True, tol=1e-5)
    assert (result.status, result.fun) == (Status.FLAT, pytest.approx(-80))
    assert result.nfev <= 1000


def test_from_jac_the_final_hessian_takes_about_n_calls():
    weights = np.arange(1.0, 21.0)
    result = almton.minimize(
        called_only(lambda x: (weights @ np.cosh(x - 1), weights * np.sinh(x - 1))), np.ones(20), jac=True
    )
    assert (result.success, result.nfev <= 32) == (True, True), result.nfev
    np.testing.assert_allclose(result.hess, np.diag(weights), atol=1e-5)


WINS = np.random.default_rng(1).integers(1, 9, (5, 5))


def ratings(x):
    return np.sum(WINS * np.logaddexp(0, x[None, :] - x[:, None]))


def ratings_jac(x):
    push = WINS / (1 + np.exp(x[:, None] - x[None, :]))
    return push.sum(0) - push.sum(1)


@pytest.mark.parametrize("jac", [None, ratings_jac])
@pytest.mark.parametrize("fun", [ratings, called_only(ratings)], ids=["traced", "called"])
@pytest.mark.parametrize("start", [np.zeros(5), np.arange(5.0)])
def test_x_does_not_drift_along_a_direction_that_f_ignores(fun, jac, start):
    result = almton.minimize(fun, start, jac=jac)
    assert result.success, result.message
    assert result.x.mean() == pytest.approx(start.mean(), abs=1e-6)
    assert np.abs(ratings_jac(result.x)).max() < 1e-6
    assert np.isinf(result.hess_inv.diagonal()).all()


@pytest.mark.parametrize("factor", [0.1, 3, 40, 1000])
@pytest.mark.parametrize("n", [2, 12, 300])
def test_a_mis_scaled_gradient_is_followed_to_the_minimum_and_named(n, factor):
    weights = np.linspace(1, 30, n)
    result = almton.minimize(
        called_only(lambda x: weights @ (np.cosh(x - 1) - 1)),
        np.zeros(n),
        jac=lambda x: factor * weights * np.sinh(x - 1),
    )
    assert (result.status, result.fun < 1e-10) == (Status.WRONG_DERIVATIVES, True)
    assert f"about {factor:.3g} times" in result.message


def test_a_right_gradient_is_not_called_mis_scaled_in_a_hard_valley():
    assert almton.minimize(optimize.rosen, np.full(10, -3.0), jac=optimize.rosen_der).success


@pytest.mark.parametrize(
    ("changes", "is_real"),
    [
        ([1, 4, 9, 16], True),
        ([0, 1e-6, 1e-2, 1], True),
        ([1, 4, 3, 16], False),
        ([0, 0, 0, 1], False),
        ([1, 1, 2, 2], False),
        ([1e-9, 2e-9, 3e-9, 4e-9], False),
    ],
)
def test_a_rise_must_stand_out_from_the_noise_along_its_line(changes, is_real):
    assert stands_out(changes, 1e-8) == is_real


@pytest.mark.parametrize("coupling", [2.0, -2.0])
@pytest.mark.parametrize("start", [[1.0, 0.1], [-0.7, 1.3]])
def test_a_quartic_minimum_is_confirmed_from_beside_it_where_gtol_stops_the_run(coupling, start):
    result = almton.minimize(lambda x: 3 * np.sum(x**4) + coupling * x[0] ** 2 * x[1] ** 2, start, gtol=1e-6)
    assert result.success
    assert np.abs(result.x).max() < 1e-2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_last_newton_step_is_not_taken_to_where_f_is_undefined():
    case = draw("cancellation", 70065)
    result = almton.minimize(called_only(case.fun), case.x0)
    assert not result.success
    assert all(np.isfinite(row.fun) for row in result.history)


@pytest.mark.parametrize(("seed", "traced"), [(70032, True), (70047, True), (70113, True), (70047, False)])
def test_a_narrow_valley_is_taken_neither_for_a_redundancy_nor_for_its_bottom(seed, traced):
    case = draw("offset", seed)
    result = almton.minimize(case.fun if traced else called_only(case.fun), case.x0)
    assert not result.success or result.fun <= case.least + case.tolerance
    assert result.fun < 1.0


def test_a_start_on_a_ridge_is_not_taken_for_the_answer():
    def fun(x):
        return 1.0 - 1.5 * abs(x[0] - 6.0) + 0.07 * x[0] + 10.0 * (x[0] - 6.0) ** 2

    result = almton.minimize(called_only(fun), [6.0])
    assert result.success
    assert result.x[0] == pytest.approx(6.0 - 1.57 / 20.0)
    assert result.nfev < 80


def test_a_variable_at_an_edge_costs_calls_for_its_own_row_only():
    n, calls = 12, []
    matrix = np.eye(n) + 0.1

    def fun(x):
        calls.append(x)
        return np.nan if x[0] < 0.0 else 0.5 * x @ matrix @ x + np.sum(np.cos(x))

    x = np.linspace(0.0, 1.0, n)
    oracle = almton.taylor_oracle(fun, x, derivatives="finite-differences")
    oracle.gradient(x)
    calls.clear()
    np.testing.assert_allclose(oracle.hessian(x), matrix - np.diag(np.cos(x)), rtol=0, atol=1e-5)
    assert len(calls) < 2 * n * n + 6 * n
