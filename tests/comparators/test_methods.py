import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ortho_group

from almton_comparators import problems
from almton_comparators.methods import Counted, Limits, Outcome, audit, find_method, measure
from almton_comparators.methods.catalogue import COMPARATORS, canonical_name
from almton_comparators.methods.regularized import QuarticModel
from almton_comparators.methods.secular import regularized_step
from almton_comparators.methods.updates import Line, interpolated_update
from almton_comparators.problems.problem import planar

LIMITS = Limits(1e-8, 100)
METHODS = [*COMPARATORS, "valley", "heuristic"]
BEALE, HIMMELBLAU, _, BOHACHEVSKY, STYBLINSKI_TANG = problems.LANDSCAPES
# x^2 - y^2 + y^4 / 2, whose gradient on the x axis never points away from the saddle at 0.
SADDLE = planar(
    "saddle",
    lambda x, y: x * x - y * y + y**4 / 2,
    lambda x, y: (2 * x, 2 * y**3 - 2 * y),
    lambda x, y: (2.0, 0.0, 6 * y * y - 2),
    lambda x, y: (0.0, 0.0, 0.0, 12 * y),
)


def run(name, problem, x0, limits=LIMITS):
    return measure(find_method(name), problem, np.array(x0, float), limits)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_solves_a_convex_problem_with_true_counts_and_path(name):
    plain, calls = problems.low_rank(4, 2, 4.0, "haar"), []
    names = "fun", "jac", "hess", "third"
    logged = replace(plain, **{k: lambda x, k=k: calls.append(k) or getattr(plain, k)(x) for k in names})
    x0 = problems.low_rank_start(4, 2, "haar") / 3
    result = measure(find_method(name), logged, x0, Limits(1e-7, 2000, keep_path=True))
    assert result.outcome.claimed
    assert result.audit.is_stationary(1e-7)
    audited = [result.nfev + 1, result.njev + 1, result.nhev + 1, result.ntev]
    assert [calls.count(k) for k in names] == audited
    path = result.outcome.path
    assert len(path) == result.outcome.nit + 1
    np.testing.assert_array_equal([path[0], path[-1]], [x0, result.outcome.x])
    assert (result.outcome.nsub > 0) == (name in ("uton", "valley", "heuristic"))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_obeys_its_limits(name):
    problem, x0 = problems.low_rank(4, 2, 4.0), problems.low_rank_start(4, 2) / 3
    short = run(name, problem, x0, Limits(1e-14, 1))
    assert (short.outcome.nit, short.outcome.claimed) == (1, False)
    late = run(name, problem, x0, Limits(1e-14, 100, maxtime=0.0))
    assert late.outcome.nit <= 1
    assert (late.outcome.claimed, late.error) == (False, False)


def test_the_audit_believes_neither_a_claim_nor_a_point_that_is_not_finite():
    liar = measure(lambda p, x, limits: Outcome(x, 0, True, ""), HIMMELBLAU.problem, np.zeros(2), LIMITS)
    assert liar.audit.gradient_norm == pytest.approx(math.hypot(14, 22))
    assert (liar.audit.fun, liar.audit.min_eigenvalue, liar.audit.hessian_norm) == (170, -42, 42)
    assert not audit(BOHACHEVSKY.problem, np.array([np.inf, 0])).is_stationary(math.inf)
    assert not audit(replace(SADDLE, fun=lambda x: math.nan), np.zeros(2)).is_stationary(1.0)


def test_a_method_that_raises_has_failed_even_from_a_minimizer():
    result = measure(lambda *_: 1 / 0, HIMMELBLAU.problem, np.array([3.0, 2.0]), LIMITS)
    assert result.error
    assert not result.audit.is_stationary(1.0)
    assert "ZeroDivisionError" in result.outcome.message


def test_classical_methods_fail_where_they_should():
    assert "diverged" in run("gd-0.05", HIMMELBLAU.problem, (5, 5)).outcome.message
    assert "singular" in run("newton", problems.HAIRPIN.problem, (0.5, 0)).outcome.message
    assert run("uton", HIMMELBLAU.problem, (0, 0)).outcome.message.endswith("none.")


@pytest.mark.parametrize(
    ("name", "value"),
    [("newton", 0), ("safeguarded-newton", 0), ("strong-newton", -0.5), ("ar2-simple", -0.5)],
)
def test_only_negative_curvature_leads_off_a_saddle(name, value):
    assert run(name, SADDLE, (3, 0)).audit.fun == pytest.approx(value)


@pytest.mark.parametrize("share", [1.0, 1e-6, 1e-14, 1e-25, 0.0])
@pytest.mark.parametrize("rotated", [False, True])
def test_the_ar2_step_is_the_global_minimizer_up_to_the_hard_case(share, rotated):
    rng = np.random.default_rng(2)
    for _ in range(100):
        n = rng.integers(3, 9)
        values = np.sort(rng.normal(size=n) + rng.choice([0, 3])) * 10 ** rng.uniform(-3, 3)
        g, sigma = rng.normal(size=n) * 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-4, 4)
        g[0] *= share
        if rng.random() < 0.3:
            values[1], g[1] = values[0], g[1] * share
        q = ortho_group.rvs(n, random_state=rng) if rotated else np.eye(n)
        g, H = q @ g, q * values @ q.T
        s = regularized_step(g, H, sigma)
        # These two conditions characterize the global minimizer.
        lam, scale = sigma * np.linalg.norm(s), np.abs(values).max()
        size = np.linalg.norm(g) + (scale + lam) * np.linalg.norm(s)
        assert np.linalg.norm(H @ s + lam * s + g) <= 1e-9 * size
        assert values[0] + lam >= -1e-9 * scale


def test_the_ar3_step_is_a_local_minimizer_of_the_quartic_model():
    problem, x = problems.rosenbrock(5), problems.alternating_start(5)
    g, H, T = problem.jac(x), problem.hess(x), problem.third(x)
    s = QuarticModel(g, H, T, 7.0).local_minimizer()
    Ts = T.toarray() @ s
    assert np.linalg.norm(g + H @ s + Ts @ s / 2 + 7 * (s @ s) * s) <= 1e-9
    assert np.linalg.eigvalsh(H + Ts + 7 * ((s @ s) * np.eye(5) + 2 * np.outer(s, s)))[0] > 0


def update_by_search(sigma, rho, a, b, c, quartic, error):
    """The interpolating rule, from its definition on a fine grid of alpha."""
    alpha = np.geomspace(1e-4, 1e4, 200_001)
    t, slope, bend = (
        ((c * alpha + b) * alpha + a) * alpha,
        (3 * c * alpha + 2 * b) * alpha + a,
        6 * c * alpha + 2 * b,
    )
    needed = -slope / (quartic * alpha**3)
    model, p = t + needed * quartic * alpha**4 / 4, t + error * alpha**4
    usable = (needed >= 0) & (bend + 3 * needed * quartic * alpha**2 >= 0)
    if rho < 0:
        usable &= (needed >= sigma) & (p <= 0.01 * model)
        return np.clip(needed[usable].min(), 3 * sigma, 100 * sigma)
    usable &= (needed <= sigma) & (model - np.maximum(p, t) <= 0.01 * (sigma * quartic / 4 - max(error, 0)))
    best = np.argmax(np.where(usable, needed, -1))
    return needed[best] if usable.any() and alpha[best] <= 2 else sigma / 10


def test_the_interpolating_update_agrees_with_a_search():
    rng, factors = np.random.default_rng(3), set()
    for k in range(40):
        sigma, quartic, b, c = (
            rng.uniform(0.5, 2),
            rng.uniform(0.5, 2),
            rng.uniform(0, 3),
            rng.uniform(-0.2, 1),
        )
        # The step is stationary for the model, and f there is above the start or below the model.
        a = -(2 * b + 3 * c + sigma * quartic)
        error = -(a + b + c) * rng.uniform(1.1, 5) if k % 2 else sigma * quartic / 4 * rng.uniform(-1, 0.9)
        rho = (a + b + c + error) / (a + b + c + sigma * quartic / 4)
        updated = interpolated_update(sigma, rho, Line(a, b, c, quartic, error))
        assert updated == pytest.approx(
            update_by_search(sigma, rho, a, b, c, quartic, error), rel=2e-3, abs=2e-3
        )
        factors.add(round(updated / sigma, 6))
    assert len(factors) > 20
    line = Line(-1.0, 0.1, 0.0, 1e-9, 0.0)
    assert [interpolated_update(2.0, rho, line) for rho in (0.005, 0.5, 0.97, 1.5)] == [6, 2, 1, 1]


@pytest.mark.parametrize("name", ["ar2-simple", "ar3-simple", "ar3-interp", "strong-newton"])
def test_rounding_in_f_does_not_stop_a_run_short_of_the_gradient_test(name):
    for landscape in (BOHACHEVSKY, STYBLINSKI_TANG, problems.HAIRPIN):
        for x0 in landscape.grid(4):
            assert run(name, landscape.problem, x0, Limits(1e-11, 1000)).audit.is_stationary(1e-11)


@pytest.mark.parametrize("name", ["ar2-simple", "ar3-simple", "ar3-interp", "safeguarded-newton"])
def test_a_method_backs_out_of_where_f_is_undefined(name):
    problem = planar(
        "log",
        lambda x, y: x - math.log(x) + y * y,
        lambda x, y: (1 - 1 / x, 2 * y),
        lambda x, y: (x**-2, 0.0, 2.0),
        lambda x, y: (-2 * x**-3, 0.0, 0.0, 0.0),
    )
    np.testing.assert_allclose(run(name, problem, (50, 1)).outcome.x, [1, 0], atol=1e-7)
    assert math.isnan(Counted(problem).fun(-np.ones(2)))


def test_comparators_give_the_papers_counts():
    assert run("ar2-simple", problems.HAIRPIN.problem, (0.5, 0)).outcome.nit == 19
    assert sum(run("uton", BEALE.problem, x).audit.is_stationary(1e-8) for x in BEALE.grid(30)) == 123


def test_stopping_on_the_gradient_lets_newton_cg_pass_the_audit():
    problem, limits = problems.rosenbrock(20, 1e4), Limits(1e-6, 1000)
    starts = [problems.gap_matched_start(20, 1e4, 190, k) for k in range(5)]
    passed = {
        name: sum(run(name, problem, x0, limits).audit.is_stationary(1e-6) for x0 in starts)
        for name in ("newton-cg", "newton-cg-gtol")
    }
    assert passed["newton-cg"] < passed["newton-cg-gtol"] == 5


def test_names():
    assert [canonical_name(name) for name in ("uton@direct", "valley@direct", "uton@picos")] == [
        "uton",
        "valley",
        "uton@picos",
    ]
    for name, words in [
        ("ar2", "Known names"),
        ("vally", "'valley'?"),
        ("newton@direct", "no backend"),
        ("uton@x", "backend"),
    ]:
        with pytest.raises(ValueError, match=words):
            find_method(name)


def test_uton_and_strategies_run_on_another_backend():
    pytest.importorskip("almton_backend_clarabel")
    for name in ("uton", "heuristic-s2"):
        assert find_method(f"{name}@clarabel").backend.name == "clarabel"
        there, here = (run(each, HIMMELBLAU.problem, (3.2, 2.2)) for each in (f"{name}@clarabel", name))
        assert there.audit.is_stationary(1e-8)
        assert there.outcome.nit == here.outcome.nit
