"""The benchmarks run and report what happened. Their times are not tested."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.benchmarks import bounded, command, cutest
from almton_comparators.benchmarks.nist_problems import read_regressions
from almton_comparators.methods import Almton, Limits, Outcome, measure
from almton_comparators.problems import LANDSCAPES


def cells(output):
    """The rows of all tables of methods, without their headings."""
    rows = [
        line
        for line in output.splitlines()
        if line.startswith("| ") and not line.startswith(("| -", "| Method"))
    ]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in rows]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("grid", "125/125"),
        ("speed", "CONVERGED"),
        ("startup", "Import and solve"),
        ("tracing", "| ets "),
        ("batch", "| decay "),
    ],
)
def test_a_quick_run(name, expected, capfd):
    assert command.main([name, "--quick"]) == 0
    assert expected in capfd.readouterr().out


def test_a_folder_without_nists_files_is_named(tmp_path, capfd):
    assert command.main(["nist", str(tmp_path)]) == 2
    assert "Misra1a.dat" in capfd.readouterr().err


def test_the_nist_report(nist_folder, capfd):
    assert command.main(["nist", str(nist_folder), "--quick"]) == 0
    assert "6/6" in capfd.readouterr().out.splitlines()[2]


def test_nist_to_six_digits_from_the_sum_of_squares_alone(nist_folder):
    runs = [
        (data, almton.minimize(data.sum_of_squares, start))
        for data in read_regressions(nist_folder)
        for start in data.starts
    ]
    assert len(runs) == 54
    assert sum(data.digits(result.x) >= 6 for data, result in runs) >= 52
    # Lanczos1's certified parameters are rounded, which leaves its sum of squares far above the least.
    assert all(r.fun <= data.sum_of_squares(data.certified) * (1 + 1e-9) for data, r in runs if r.success)


def test_the_cutest_report_exposes_losses_and_false_claims():
    problem = next(each.problem for each in LANDSCAPES if each.problem.name == "Himmelblau")

    def at_the_maximum(counted, x0, limits):
        return Outcome(np.array([-0.27084459066734746, -0.9230385564799813]), 0, True, "Done.")

    methods = {"valley": at_the_maximum, "rival": Almton()}
    runs = {
        name: {"H": measure(each, problem, np.zeros(2), Limits(1e-6, 50))} for name, each in methods.items()
    }
    table, _, higher, _ = cutest.report(runs)
    assert [row[:4] for row in cells(table)] == [["valley", "1/1", "0", "1"], ["rival", "1/1", "1", "0"]]
    assert "H: f = 181.617" in higher


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("everyday", ["hidden calls / BFGS's", "first set (2)", "all (3)"]),
        ("arrays", ["factor_analysis", "CONVERGED"]),
        ("large", ["norm_penalty", "500 to 5,000", "), solved in"]),
    ],
)
def test_a_quick_run_from_f_alone_has_every_answer(name, expected, capfd):
    assert command.main([name, "--quick"]) == 0
    output = capfd.readouterr().out
    assert [text for text in expected if text not in output] == []
    assert "raised " not in output.replace("raised it most", "")
    assert "unanswered" not in output


def test_an_unknown_problem_is_named(capfd):
    assert command.main(["everyday", "--only", "sips,spis"]) == 2
    assert "'spis'" in capfd.readouterr().err


def test_the_nist_fits_have_their_deviations(nist_folder, capfd):
    assert command.main(["nist", str(nist_folder), "--only", "Misra1a"]) == 0
    rows = cells(capfd.readouterr().out.partition("From the residuals alone")[2])
    assert [(row[1], row[3]) for row in rows] == [("2/2", "2/2")] * 5


@pytest.fixture
def small_collection(monkeypatch):
    """One problem in the form of sif2jax's, which takes a minute to import."""
    pytest.importorskip("jax")
    source = SimpleNamespace(
        name="ROSENBR",
        objective=lambda y, args: (1 - y[0]) ** 2 + 100 * (y[1] - y[0] ** 2) ** 2,
        args=None,
        y0=np.array([-1.2, 1.0]),
        bounds=([-1.0, -np.inf], [0.5, np.inf]),
    )
    problems = {f"{kind}_minimisation_problems": [source] for kind in ("unconstrained", "bounded")}
    monkeypatch.setitem(sys.modules, "sif2jax", SimpleNamespace(**problems))


@pytest.mark.usefixtures("small_collection")
@pytest.mark.parametrize("module", [cutest, bounded], ids=["cutest", "bounded"])
def test_every_method_solves_an_easy_problem(module, capsys):
    assert module.main(["--only", "ROSENBR"]) == 0
    assert {row[1] for row in cells(capsys.readouterr().out)} == {"1/1"}
