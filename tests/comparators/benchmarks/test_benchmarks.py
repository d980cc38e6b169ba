"""The benchmarks run and report what happened. Their times are not tested."""

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.benchmarks import command, cutest
from almton_comparators.benchmarks.nist_problems import read_regressions
from almton_comparators.methods import Almton, Limits, Outcome, measure
from almton_comparators.problems import LANDSCAPES


@pytest.mark.parametrize(
    ("name", "expected"), [("grid", "125/125"), ("speed", "CONVERGED"), ("startup", "import and solve")]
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
    cells = [[cell.strip() for cell in line.split("|")[1:5]] for line in table.splitlines()[2:]]
    assert cells == [["valley", "1/1", "0", "1"], ["rival", "1/1", "1", "0"]]
    assert "H: f = 181.617" in higher
