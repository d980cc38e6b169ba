"""What must hold of every SDP backend, on its real solver."""

import subprocess
import sys

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.benchmarks import backends as benchmark
from almton_comparators.problems import LANDSCAPES
from almton_core.plugins.registry import registry, resolve
from almton_core.testing import planted_cubic, random_cubic
from almton_core.testing.cubics import rotation, symmetrized


def solve(case, backend):
    return almton.cubic_local_min(case.g, case.Q, case.T, backend=backend)


def configured(name, **options):
    return registry().find("backend", name)(**options)


def test_agrees_with_direct_on_200_random_cubics(sdp_backend):
    outcomes = []
    for seed in range(200):
        cubic = random_cubic(1 + seed % 8, seed)
        ours, direct = almton.cubic_local_min(*cubic, backend=sdp_backend), almton.cubic_local_min(*cubic)
        assert ours.outcome in (direct.outcome, "undecided")
        if ours.outcome == "found":
            assert np.linalg.norm(ours.step - direct.step) <= 1e-7 * np.linalg.norm(direct.step)
        outcomes.append(ours.outcome)
    assert outcomes.count("undecided") <= 1
    assert min(outcomes.count("found"), outcomes.count("none")) >= 80


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_the_unpolished_point_is_the_planted_minimizer(sdp_backend, n, definite):
    case = planted_cubic(n, 7, definite=definite)
    first = solve(case, configured(sdp_backend, max_polish=0.0)).info["solves"][0]
    assert first["polish"] == 0.0
    assert abs(first["value"]) < 1e-5
    assert np.linalg.norm(first["point"] - case.minimizer) < 1e-3


def test_the_value_is_that_of_the_papers_sdp(sdp_backend):
    # In one variable with Q = 0 and g = 1, the equation gives X = -2 / T, which needs T < 0, and v = -2.
    # The objective is then x + 2 / (T x): for T = -1 and x < 0, -|x| + 2 / |x|, least at x^2 = X = 2.
    answer = resolve("backend", sdp_backend).solve_sdp(
        np.ones(1), np.zeros((1, 1)), -np.ones((1, 1, 1)), 1e-8
    )
    assert answer.x == pytest.approx([-np.sqrt(2.0)], abs=1e-4)
    assert answer.value == pytest.approx(0.0, abs=1e-6)


def test_a_feasible_sdp_with_a_positive_value_means_none_and_is_the_same_everywhere(sdp_backend):
    other = pytest.importorskip("almton_backend_clarabel").ClarabelBackend()
    compared = 0
    for cubic in (random_cubic(3, seed) for seed in range(20)):
        expected = almton.cubic_local_min(*cubic, backend=other)
        if expected.outcome == "none" and expected.info["solves"][0]["status"] == "optimal":
            solution = almton.cubic_local_min(*cubic, backend=sdp_backend)
            assert solution.outcome == "none"
            assert solution.info["solves"][0]["value"] == pytest.approx(
                expected.info["solves"][0]["value"], rel=1e-4
            )
            compared += 1
    assert compared >= 2


def test_a_minimizer_that_is_hard_to_see_is_never_denied(sdp_backend):
    random = np.random.default_rng(0)
    for seed in range(4):
        assert solve(planted_cubic(3, seed, condition=1e6), sdp_backend).outcome != "none"
        # The sum of t z^3 / 6 - z^2 / 2 over rotated axes: the minimizer lies up to 1e7 away.
        axes, t = rotation(3, random), 10.0 ** random.uniform(-7.0, 0.0, 3)
        T = symmetrized(np.einsum("i,ia,ib,ic->abc", t, axes, axes, axes))
        assert almton.cubic_local_min(np.zeros(3), -np.eye(3), T, backend=sdp_backend).outcome != "none"


def test_the_rescaled_retry_finds_a_minimizer_in_skewed_variables(sdp_backend):
    random, attempts = np.random.default_rng(0), set()
    for seed in range(4):
        case = planted_cubic(4, seed)
        P = (rotation(4, random) * np.geomspace(1.0, 1e3, 4)) @ rotation(4, random)
        Q, T = P.T @ case.Q @ P, symmetrized(np.einsum("ijk,ia,jb,kc->abc", case.T, P, P, P))
        solution = almton.cubic_local_min(case.g @ P, (Q + Q.T) / 2, T, backend=sdp_backend)
        assert P @ solution.step == pytest.approx(case.minimizer, abs=1e-6)
        attempts.add(solution.info["solves"][-1]["attempt"])
    assert "rescaled" in attempts or sdp_backend == "mosek"


def test_a_size_beyond_memory_is_refused_before_f_is_called(sdp_backend):
    with pytest.raises(MemoryError, match=r'2,000 variables.*backend="direct"'):
        almton.minimize(lambda x: pytest.fail("f was called"), np.zeros(2000), backend=sdp_backend)


def test_a_mistaken_option_is_an_error_at_once(sdp_backend):
    with pytest.raises(ValueError, match="no_such_setting"):
        configured(sdp_backend, options={"no_such_setting": 1})


def test_nothing_reaches_the_terminal(sdp_backend, capfd, recwarn):
    for case in (planted_cubic(2), planted_cubic(3, condition=1e7)):
        solve(case, sdp_backend)
    assert tuple(capfd.readouterr()) == ("", "")
    assert not [str(warning.message) for warning in recwarn if warning.category is not DeprecationWarning]


@pytest.mark.parametrize("landscape", LANDSCAPES, ids=lambda landscape: landscape.problem.name)
def test_a_sample_of_experiment_1_passes_on_clarabel(landscape):
    pytest.importorskip("almton_backend_clarabel")
    problem = landscape.problem
    for x0 in landscape.grid(30)[::31]:
        result = almton.minimize(
            problem.fun, x0, jac=problem.jac, hess=problem.hess, third=problem.third,
            strategy="heuristic-s2", backend="clarabel", gtol=1e-8, maxiter=100,
        )  # fmt: skip
        assert np.linalg.norm(problem.jac(result.x)) <= 1e-8
        assert result.backend == "clarabel"


def test_loading_the_plugins_imports_no_solver():
    code = (
        "import sys; from almton_core.plugins.registry import registry; registry();"
        "print(*{'clarabel', 'cvxopt', 'cvxpy', 'mosek', 'picos'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_benchmark_has_a_row_for_each_usable_backend(capsys):
    assert benchmark.main(["--quick"]) == 0
    printed = capsys.readouterr().out
    for name, entry in registry().plugins["backend"].items():
        usable = entry.plugin.unavailable_reason() is None
        assert (f"| `{name}` " if usable else f"Not run: `{name}`") in printed
    assert "| 8/8 | 0 |" in " ".join(printed.split())
