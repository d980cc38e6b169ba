import os
from pathlib import Path

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.benchmarks import command, real_fits
from almton_comparators.problems.real_fits import RealJob


def test_a_folder_without_the_data_is_named(tmp_path, capfd):
    assert command.main(["real-fits", str(tmp_path)]) == 2
    assert "t2.npz" in capfd.readouterr().err


def test_a_quick_run_has_no_false_success(capsys):
    folder = Path(os.environ.get("REAL_FITS", ""))
    if not (folder / "spots.npz").is_file():
        pytest.skip("REAL_FITS does not name a folder with the data of the real-fits benchmark")
    assert real_fits.main([str(folder), "--quick"]) == 0
    *_, audited, higher, _, false, _ = map(str.strip, capsys.readouterr().out.strip(" |\n").split("|"))
    assert (audited, higher, false) == ("20", "0", "0")


def test_the_audit_exposes_a_false_success(monkeypatch):
    def lazy(*given, **options):
        fits = real(*given, **options)
        return [type(fit)(fit, x=1.5 * fit.x) for fit in fits]

    real = almton.curve_fit_many
    t = np.linspace(0.0, 1.0, 9)
    job = RealJob(lambda t, a: a * t, t, 2.0 * t + np.random.default_rng(0).normal(0, 0.01, (3, 9)), [1.0])
    assert real_fits.compare(job, 3)[1] == {"audited": 3}
    monkeypatch.setattr(almton, "curve_fit_many", lazy)
    assert real_fits.compare(job, 3)[1] == {"audited": 3, "higher": 3, "false": 3}
