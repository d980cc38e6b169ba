"""All of the real MOSEK package that runs without a licence. Its solves are in the shared backend tests."""

import numpy as np
import pytest

import almton_core as almton
from almton_core.testing import planted_cubic

mosek = pytest.importorskip("mosek")
cvxpy = pytest.importorskip("cvxpy")
plugin = pytest.importorskip("almton_backend_mosek")
templates = pytest.importorskip("almton_backend_mosek.template")

unlicensed = pytest.mark.skipif(
    plugin.MosekBackend.unavailable_reason() is None, reason="MOSEK has a licence"
)
CASE = planted_cubic(3)


def real_parameter(task, name):
    return task.getdouparam(getattr(mosek.dparam, name.removeprefix("MSK_DPAR_").lower()))


@pytest.fixture
def backend(monkeypatch):
    """A MosekBackend made without its start-up checks, as when one is unpickled in another process."""
    monkeypatch.setattr(plugin.MosekBackend, "unavailable_reason", classmethod(lambda cls: None))
    monkeypatch.setattr(plugin.MosekBackend, "try_solver", lambda self: None)
    return plugin.MosekBackend()


@unlicensed
@pytest.mark.parametrize(
    "use",
    [
        lambda: almton.minimize(lambda x: pytest.fail("f was called"), [1.0], backend="mosek"),
        lambda: almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend="mosek"),
        lambda: plugin.MosekBackend(),
        lambda: plugin.CvxpyBackend("MOSEK"),
    ],
)
def test_without_a_licence_it_fails_at_once_and_says_what_to_do(use):
    with pytest.raises(
        almton.PluginUnavailableError, match=r"mosek\.com.*mosek\.lic.*'direct'.*need no licence"
    ):
        use()


@unlicensed
def test_a_solve_without_a_licence_is_that_error_and_not_undecided(backend):
    with pytest.raises(almton.PluginUnavailableError, match="no valid licence"):
        almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend=backend)


@pytest.fixture
def failing_with(monkeypatch):
    """Makes every solve fail with one code, unless it waits for a token. Gives each task's settings."""

    def arrange(code):
        seen = []

        def optimize(task):
            wait, keep = map(task.getintparam, (mosek.iparam.license_wait, mosek.iparam.cache_license))
            seen.append({"wait": wait, "keep": keep})
            if not wait:
                raise mosek.Error(code, "from the mock")
            return mosek.rescode.ok

        monkeypatch.setattr(mosek.Task, "optimize", optimize)
        monkeypatch.setattr(mosek, "Env", lambda *_, **__: pytest.fail("a second environment"))
        return seen

    return arrange


def test_tokens_in_use_are_not_a_missing_licence(failing_with):
    seen = failing_with(mosek.rescode.err_license_max)
    assert plugin.MosekBackend.unavailable_reason() is None
    assert seen == [{"wait": 0, "keep": 0}]
    with pytest.raises(almton.PluginUnavailableError, match=r"All tokens .* in use.*MSK_IPAR_LICENSE_WAIT"):
        plugin.MosekBackend()


@pytest.mark.parametrize("wait", [1, "MSK_ON"])
def test_a_backend_that_is_told_to_wait_for_a_token_does(failing_with, monkeypatch, wait):
    seen = failing_with(mosek.rescode.err_license_max)
    # The mock leaves no solution to read.
    unsolved = cvxpy.reductions.solution.failure_solution("solver_error")
    monkeypatch.setattr(cvxpy.reductions.chain.Chain, "invert", lambda *_: unsolved)
    plugin.MosekBackend(options={"MSK_IPAR_LICENSE_WAIT": wait})
    assert [task["wait"] for task in seen] == [0, 1]


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        ("err_license_cannot_connect", "server does not answer"),
        ("err_license_expired", "no valid licence (err_license_expired)"),
        ("err_space", "could not start"),
    ],
)
def test_other_faults_are_told_apart(failing_with, code, advice):
    failing_with(getattr(mosek.rescode, code))
    assert advice in plugin.MosekBackend.unavailable_reason()


def test_mosek_gets_one_thread_our_tolerances_and_the_papers_cones(backend, monkeypatch):
    seen = []

    def optimize(task):
        names = [f"MSK_DPAR_INTPNT_CO_TOL_{name}" for name in ("PFEAS", "DFEAS", "REL_GAP", "INFEAS")]
        cones = [task.getdimbarvarj(j) for j in range(task.getnumbarvar())]
        seen.append(
            (task.getintparam(mosek.iparam.num_threads), [real_parameter(task, n) for n in names], cones)
        )
        raise mosek.Error(mosek.rescode.err_space, "out of space")

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    solution = almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend=backend)
    with mosek.Task() as task:
        untouched = real_parameter(task, "MSK_DPAR_INTPNT_CO_TOL_INFEAS")
    assert seen == [(1, [tolerance] * 3 + [untouched], [4, 4]) for tolerance in (1e-8, 1e-9, 1e-8)]
    # Nor does another solver step in.
    assert solution.outcome == "undecided"
    assert all("out of space" in record["detail"] for record in solution.info["solves"])


def test_what_we_assume_of_moseks_defaults_is_true(backend):
    name, near_optimal = plugin.backend.MOSEK_NEAR_OPTIMAL
    with mosek.Task() as task:
        assert real_parameter(task, name) <= near_optimal
        for name in plugin.backend.TOLERANCE_NAMES["MOSEK"]:
            assert real_parameter(task, name) == backend.tolerance


def test_the_template_fills_in_the_data_that_a_fresh_compilation_gives():
    used = templates.Template(3)
    other = planted_cubic(3, 1)
    used.problem_data(other.g, other.Q, other.T, "MOSEK")
    data, chain, _ = used.problem_data(CASE.g, CASE.Q, CASE.T, "MOSEK")
    fresh = used.problem.get_problem_data("MOSEK", ignore_dpp=True)[0]
    assert chain.solver.name() == "MOSEK"
    assert data["A"].toarray() == pytest.approx(fresh["A"].toarray())
    assert data["b"] == pytest.approx(fresh["b"])
    assert data["c"] == pytest.approx(fresh["c"])


def test_a_template_is_dpp_and_compiled_once(monkeypatch):
    from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

    almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend="cvxpy")
    assert templates.template(3, "CLARABEL").problem.is_dpp()
    monkeypatch.setattr(Dcp2Cone, "apply", lambda *_: pytest.fail("compiled again"))
    other = planted_cubic(3, 1)
    assert almton.cubic_local_min(other.g, other.Q, other.T, backend="cvxpy").step == pytest.approx(
        other.minimizer
    )


@pytest.mark.parametrize("status", ["solver_error", "user_limit", "infeasible_inaccurate", "something new"])
def test_unknown_statuses_are_rejected_even_with_the_right_point(monkeypatch, status):
    def solve(self, g, Q, T, solver, options):
        assert "accept_unknown" not in options
        return status, almton.cubic_local_min(g, Q, T).step, 0.0

    monkeypatch.setattr(templates.Template, "solve", solve)
    solution = almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend="cvxpy")
    assert solution.outcome == "undecided"
    assert [record["detail"] for record in solution.info["solves"]] == [status] * 3


@pytest.mark.parametrize("solver", ["SCS", "CVXOPT"])
def test_the_model_runs_on_other_solvers(solver):
    if solver not in cvxpy.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    step = almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend=plugin.CvxpyBackend(solver.lower())).step
    assert np.allclose(step, CASE.minimizer)


@pytest.mark.parametrize("solver", ["OSQP", "NO_SUCH_SOLVER"])
def test_a_solver_without_sdps_is_refused_and_not_replaced(solver):
    with pytest.raises(ValueError, match=f"{solver}.*cannot solve an SDP"):
        plugin.CvxpyBackend(solver)


def test_a_tolerance_that_cannot_be_passed_on_is_refused():
    with pytest.raises(ValueError, match="by its own names"):
        plugin.CvxpyBackend("SDPA", tolerance=1e-7)
