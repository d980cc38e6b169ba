import pytest

import almton_core as almton
from almton_core.testing import planted_cubic

plugin = pytest.importorskip("almton_backend_picos")
picos = pytest.importorskip("picos")
solvers = pytest.importorskip("cvxopt.solvers")

CASE = planted_cubic(3)


def solve(backend):
    return almton.cubic_local_min(CASE.g, CASE.Q, CASE.T, backend=backend)


def test_the_users_cvxopt_settings_survive(monkeypatch):
    monkeypatch.setitem(solvers.options, "maxiters", 1)
    before = dict(solvers.options)
    assert solve("picos").outcome == "found"
    assert solvers.options == before


def test_each_record_is_one_call_of_cvxopt_and_a_stall_is_undecided(monkeypatch):
    backend, conelp, tolerances = plugin.PicosBackend(options={"max_iterations": 2}), solvers.conelp, []

    def watched(*args, **options):
        tolerances.append(solvers.options["feastol"])
        return conelp(*args, **options)

    monkeypatch.setattr(solvers, "conelp", watched)
    solution = solve(backend)
    assert solution.outcome == "undecided"
    assert tolerances == [record["tolerance"] for record in solution.info["solves"]] == [1e-8, 1e-9, 1e-8]


def test_another_solver_can_be_named():
    if "qics" not in picos.available_solvers():
        pytest.skip("QICS is not installed")
    assert solve(plugin.PicosBackend("qics")).step == pytest.approx(CASE.minimizer)


@pytest.mark.parametrize("solver", ["glpk", "no_such_solver"])
def test_a_solver_without_sdps_is_refused_and_not_replaced(solver):
    with pytest.raises(ValueError, match=f"{solver}.*cannot solve an SDP"):
        plugin.PicosBackend(solver)
