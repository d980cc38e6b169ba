"""The paper's lemmas, checked on what the code computes against formulas written out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import almton_core as almton
from almton_core import testing
from almton_strategies import Heuristic, HeuristicS2, Simple, SimpleS2, Valley

any_cubic = testing.planted_cubics() | testing.cubics_without_minimizer() | testing.degenerate_cubics()
floors = st.sampled_from([1e-3, 0.1, 2.0])


class Quartic(almton.TaylorOracle):
    """A cubic plus |x|^4 / 4: bounded below, with that cubic as its Taylor model at zero."""

    def __init__(self, g, Q, T):
        self.g, self.Q, self.T = g, Q, T

    def value(self, x):
        return float(x @ (self.g + self.Q @ x / 2 + self.T @ x @ x / 6) + (x @ x) ** 2 / 4)

    def gradient(self, x):
        return self.g + self.Q @ x + self.T @ x @ x / 2 + (x @ x) * x

    def hessian(self, x):
        return self.Q + self.T @ x + (x @ x) * np.eye(x.size) + 2 * np.outer(x, x)

    def third(self, x):
        term = np.multiply.outer(x, np.eye(x.size))
        return self.T + 2 * (term + term.transpose(1, 0, 2) + term.transpose(2, 1, 0))


def model_at_zero(g, Q, T):
    """The Taylor model as a strategy gets it."""
    models = []

    class Catching(Simple):
        def start(self, model):
            models.append(model)
            return 0.0

    almton.minimize(Quartic(g, Q, T), np.zeros(len(g)), strategy=Catching(), maxiter=0)
    return models[0]


def watched_run(case, base, **parameters):
    """The oracle, the result, and each iteration's point, trial and rho."""
    oracle, seen = Quartic(case.g, case.Q, case.T), []

    class Watching(base):
        def update(self, state, model, trial, rho):
            seen.append((model.x, trial, rho))
            return super().update(state, model, trial, rho)

    x0 = np.full(case.g.size, 0.25)
    return oracle, almton.minimize(oracle, x0, strategy=Watching(**parameters), gtol=1e-5, maxiter=15), seen


@given(testing.planted_cubics(), st.sampled_from([0.0, 0.01, 1.0, 100.0]))
def test_the_exact_decrease_identity_and_its_bound(case, sigma):
    # Shifted so that the regularized cubic is the planted one.
    H, s = case.Q - 2 * sigma * np.eye(case.g.size), case.minimizer
    trial = model_at_zero(case.g, H, case.T).solve(sigma)
    taylor = -(case.g @ s + s @ H @ s / 2 + case.T @ s @ s @ s / 6)
    assert trial.step == pytest.approx(s, abs=1e-6)
    assert trial.taylor_decrease == pytest.approx(taylor, rel=1e-6, abs=1e-8)
    assert trial.decrease == pytest.approx(taylor - sigma * s @ s, rel=1e-6, abs=1e-8)
    assert trial.decrease >= np.linalg.eigvalsh(case.Q)[0] / 6 * (s @ s)


@given(any_cubic | testing.badly_scaled_cubics(), st.sampled_from([1.0, 1.5, 1e3]))
def test_any_positive_sigma_from_alpha_lm_up_gives_a_minimizer(case, factor):
    model = model_at_zero(case.g, case.Q, case.T)
    h = np.array([np.linalg.norm(matrix, 2) for matrix in case.T])
    spread = np.linalg.norm(case.g) * np.linalg.norm(h) + np.abs(case.g) @ h
    assert model.alpha_lm == pytest.approx(
        np.sqrt(1.5 * spread) - min(0, np.linalg.eigvalsh(case.Q)[0]), abs=0, rel=1e-6
    )
    assert model.solve(factor * model.alpha_lm or 1e-3).outcome == "found"


@given(testing.symmetric_tensors(), st.floats(1e-9, 1e9))
def test_with_alpha_lm_zero_every_positive_sigma_will_do(T, sigma):
    n = len(T)
    for g, third in ((np.zeros(n), T), (np.ones(n), 0 * T)):
        model = model_at_zero(g, np.zeros((n, n)), third)
        assert model.alpha_lm == 0
        assert model.solve(sigma).step == pytest.approx(-g / (2 * sigma))


@pytest.mark.parametrize("strategy", ["simple", "heuristic", "simple-s2", "heuristic-s2", "valley"])
def test_t_plus_t_to_the_fourth_needs_a_positive_sigma(strategy):
    model = model_at_zero(np.ones(1), np.zeros((1, 1)), np.zeros((1, 1, 1)))
    assert (model.alpha_lm, model.solve(model.alpha_lm).outcome) == (0, "none")
    result = almton.minimize(
        lambda t: t[0] + t[0] ** 4, [0.0], strategy=strategy,
        jac=lambda t: 1 + 4 * t**3, hess=lambda t: 12 * t**2, third=lambda t: 24 * t,
    )  # fmt: skip
    assert result.success
    assert result.x == pytest.approx([-(4 ** (-1 / 3))])
    assert next(row for row in result.history[1:] if row.accepted).sigma > 0


@given(any_cubic, st.sampled_from([Heuristic, HeuristicS2, Simple, SimpleS2]), floors)
def test_the_model_phase_invariants_and_the_step_bound(case, base, c):
    oracle, _, seen = watched_run(case, base, c=c)
    assert seen
    for x, trial, _ in seen:
        if (s := trial.step) is None:
            assert base in (Simple, SimpleS2), "a Heuristic model phase always ends with a step"
            continue
        g, T = oracle.gradient(x), oracle.third(x)
        A = oracle.hessian(x) + 2 * trial.sigma * np.eye(x.size)
        assert np.linalg.norm(g + A @ s + T @ s @ s / 2) <= 1e-6 * np.linalg.norm(g)
        assert np.linalg.eigvalsh(A + T @ s)[0] > 0
        assert np.linalg.eigvalsh(A)[0] >= c * (1 - 1e-9)
        assert -(g @ s + s @ A @ s / 2 + T @ s @ s @ s / 6) >= c / 6 * (s @ s)
        assert np.linalg.norm(s) <= 4 * np.linalg.norm(g) / c


@given(any_cubic, st.sampled_from([Heuristic, HeuristicS2, Simple, SimpleS2, Valley]))
def test_descent_is_monotone(case, base):
    oracle, result, _ = watched_run(case, base)
    # The paper's bound on an accepted step is eta * l * |s|^2.
    gain = 0.0 if base is Valley else base().eta * base().l
    for before, after in zip(result.history, result.history[1:], strict=False):
        if after.accepted:
            fall = oracle.value(before.x) - oracle.value(after.x)
            rounding = 1e-14 * max(1.0, abs(before.fun))
            assert fall >= gain * np.sum((after.x - before.x) ** 2) - rounding
        else:
            assert np.array_equal(after.x, before.x)


@given(testing.planted_cubics(min_n=2), st.integers(0, 100), st.sampled_from(["simple-s2", "heuristic-s2"]))
def test_a_run_turns_with_the_function(case, seed, strategy):
    # Not the printed strategies: alpha_LM is built from coordinate slices, so it depends on the axes.
    R = testing.cubics.rotation(case.g.size, np.random.default_rng(seed))
    turned = Quartic(
        R @ case.g, R @ case.Q @ R.T, np.einsum("ai,bj,ck,ijk->abc", R, R, R, case.T, optimize=True)
    )
    x0 = np.full(case.g.size, 0.25)
    plain = almton.minimize(Quartic(case.g, case.Q, case.T), x0, strategy=strategy, gtol=1e-5)
    rotated = almton.minimize(turned, R @ x0, strategy=strategy, gtol=1e-5)
    path = np.array([row.x for row in plain.history])
    assert np.array([row.x for row in rotated.history]) == pytest.approx(path @ R.T, abs=1e-6)
