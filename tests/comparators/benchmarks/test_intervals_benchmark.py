import os
from pathlib import Path

import pytest

from almton_comparators.benchmarks import intervals, real_jobs


@pytest.mark.parametrize("name", intervals.CASES)
def test_intervals_cover_the_truth(name):
    case = intervals.CASES[name]
    by_profile, _ = intervals.coverage(case, intervals.fitted(case, 4_000, seed=1)[1])
    assert ((by_profile > 0.93) & (by_profile < 0.97)).all()


def test_the_ends_are_lmfits():
    pytest.importorskip("lmfit")
    case = intervals.CASES["decay"]
    assert intervals.against_lmfit(case, *intervals.fitted(case, 2, seed=0), 2)[1] == "12 of 12"


def test_a_quick_run_of_the_real_jobs(capsys):
    folder = Path(os.environ.get("REAL_FITS", ""))
    if not (folder / "spots.npz").is_file():
        pytest.skip("REAL_FITS does not name a folder with the data of the real-fits benchmark")
    assert real_jobs.main([str(folder), "--quick"]) == 0
    assert "whose cost is 1.0000" in capsys.readouterr().out
