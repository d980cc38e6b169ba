"""The benchmark of fits counts what happened. Its times are not tested."""

import pytest

from almton_comparators.benchmarks import fits, verdicts
from almton_comparators.problems.curves import CURVES
from almton_comparators.problems.verdict_families import draw


def test_the_report(capsys):
    assert fits.main(["--quick", "--only", "decay,Hill"]) == 0
    rows = [[cell.strip() for cell in line.split("|")[1:4]] for line in capsys.readouterr().out.splitlines()]
    assert ["rough start, bounds", "2", "2 / 2"] in rows


@pytest.mark.parametrize("name", CURVES)
def test_each_model_is_fitted_from_a_rough_start(name):
    ours = fits.scores(CURVES[name], 0, is_rough=True, is_bounded=False)["ALMTON"]
    assert (ours.best, ours.false_claim) == (True, False)


def test_a_fitter_that_stays_at_its_start_makes_a_false_claim(monkeypatch):
    monkeypatch.setitem(fits.FITTERS, "SciPy", lambda f, x, y, p0: (p0, p0[:, None] * p0))
    theirs = fits.scores(CURVES["decay"], 0, is_rough=True, is_bounded=False)["SciPy"]
    assert (theirs.best, theirs.false_claim, theirs.right_errors) == (False, True, False)


def test_the_offset_family_succeeds_as_fits():
    runs = [verdicts.run_as_fit(draw("offset", seed).as_fit) for seed in (*range(100), 489, 972, 2498)]
    assert not any(run.false_success or run.false_failure for run in runs)
