"""What users stored with a release opens whole. The samples are never written again."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.experiments.protocols import experiment
from almton_comparators.experiments.store import open_store
from almton_core.cli import main

FOLDER = Path(__file__).parent / "0.1.0"
FIELDS = [
    "x",
    "fun",
    "jac",
    "hess",
    "success",
    "status",
    "message",
    "nit",
    "nfev",
    "njev",
    "nhev",
    "ntev",
    "nsub",
    "min_eigenvalue",
    "history",
    "derivatives",
    "derivatives_note",
    "strategy",
    "backend",
]
ROW = ["iteration", "fun", "gradient_norm", "sigma", "rho", "step_length", "outcome", "accepted", "x"]


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


def assert_whole(result):
    assert type(result) is almton.Result
    assert set(FIELDS) <= set(result)
    assert result.status is almton.Status.CONVERGED
    np.testing.assert_allclose(result.x, 1.0)
    np.testing.assert_allclose(result.hess, [[802, -400], [-400, 200]])
    assert [row.iteration for row in result.history] == list(range(result.nit + 1))
    assert list(result.history[-1]._fields[: len(ROW)]) == ROW
    np.testing.assert_array_equal(result.history[-1].x, result.x)
    assert "CONVERGED" in repr(result)
    assert "CONVERGED" in result._repr_html_()
    assert "start" in repr(result.history)


def test_a_pickled_result():
    assert_whole(unpickled("result.pickle"))
    assert_whole(pickle.loads(pickle.dumps(unpickled("result.pickle"))))


def test_a_result_of_today_has_every_released_field():
    assert_whole(almton.minimize(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1]))


def test_a_pickled_multistart_result():
    results = unpickled("multistart.pickle")
    assert type(results) is almton.MultistartResult
    for result in (*results, results.best):
        assert_whole(result)
    assert [minimum.count for minimum in results.minima] == [len(results)]
    assert "Distinct minima: 1" in repr(results)


def test_a_pickled_result_can_be_plotted():
    pytest.importorskip("matplotlib").use("Agg")
    assert almton.plot_convergence(unpickled("result.pickle")) is not None


def test_the_json_of_minimize_keeps_its_fields_and_their_meaning(capsys):
    stored = json.loads((FOLDER / "minimize.json").read_text("utf-8"))
    assert main(["minimize", stored["objective"], "--x0=-1.2,1", "--json"]) == 0
    now = json.loads(capsys.readouterr().out)
    assert {name: type(now.get(name)) for name in stored} == {name: type(v) for name, v in stored.items()}
    for name in ("format", "format_version", "variables", "success", "status", "strategy", "backend"):
        assert now[name] == stored[name]
    assert [*now["x"], now["min_eigenvalue"]] == pytest.approx([*stored["x"], stored["min_eigenvalue"]])


def test_the_json_of_plugins_keeps_its_fields(capsys):
    assert main(["plugins", "--json"]) == 0
    now = json.loads(capsys.readouterr().out)
    assert (now["format"], now["format_version"]) == ("almton-plugins", 1)
    assert all({"kind", "name", "distribution", "reason", "usable"} <= set(each) for each in now["plugins"])


def test_every_field_of_every_stored_run_is_read():
    _, *lines = map(json.loads, (FOLDER / "experiment-3.jsonl").read_text("utf-8").splitlines())
    with open_store(FOLDER, experiment(3), writing=False) as store:
        assert [json.loads(record.to_json()) for record in store.records.values()] == lines


def test_stored_runs_are_reported_and_left_as_they_were(tmp_path, capsys):
    copy = Path(shutil.copy(FOLDER / "experiment-3.jsonl", tmp_path))
    assert main(["reproduce", "3", "--out", str(tmp_path), "--report-only"]) == 0
    assert "valley" in capsys.readouterr().out
    assert copy.read_bytes() == (FOLDER / "experiment-3.jsonl").read_bytes()
