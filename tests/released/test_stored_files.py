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
SECOND = FOLDER.with_name("0.2.0")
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


FIT_FIELDS = ["cost", "grad", "optimality", "active_mask", "on_bound", "covariance", "errors", "undetermined"]


def unpickled(name, folder=FOLDER):
    return pickle.loads((folder / name).read_bytes())


def as_stored_and_stored_again(name):
    stored = unpickled(name, SECOND)
    return stored, pickle.loads(pickle.dumps(stored))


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


@pytest.mark.parametrize(
    ("name", "model", "fun", "least_eigenvalue"),
    [("bounded", "full", 0.25, 200), ("secant", "secant", 0, 0.399360767674), ("krylov", "krylov", 40, 1)],
)
def test_pickled_results_of_each_model(name, model, fun, least_eigenvalue):
    for result in as_stored_and_stored_again(f"{name}.pickle"):
        assert type(result) is almton.Result
        assert all(field in result for field in [*FIELDS, "model", "model_note", "hess_inv"])
        assert (result.status, result.model, result["model"]) == (almton.Status.CONVERGED, model, model)
        assert [result.fun, result.min_eigenvalue] == pytest.approx([fun, least_eigenvalue])
        free = np.ix_(*[result.get("active_mask", 0 * result.x) == 0] * 2)
        np.testing.assert_allclose(result.hess_inv[free], np.linalg.inv(result.hess[free]), atol=1e-12)
        np.testing.assert_array_equal(result.history[-1].x, result.x)
        assert model in repr(result)


def test_a_pickled_fit():
    for fit in as_stored_and_stored_again("fit.pickle"):
        assert all(field in fit for field in [*FIELDS, *FIT_FIELDS])
        assert fit.cost == pytest.approx(0.5 * fit.fun @ fit.fun)
        np.testing.assert_allclose(fit.errors, [0.0088, 0.0082, np.nan], rtol=1e-2)
        np.testing.assert_allclose(fit.grad, fit.fun @ fit.jac, atol=1e-9)
        assert fit.on_bound.tolist() == [False, False, True]
        for text in (repr(fit), fit._repr_html_()):
            assert "2.4996" in text
            assert "on its lower bound" in text


def test_a_pickled_multistart_result_with_two_minima():
    for results in as_stored_and_stored_again("multistart.pickle"):
        assert [result.success for result in results] == [True] * 3
        assert sorted(minimum.count for minimum in results.minima) == [1, 2]
        assert all(field in results.best for field in [*FIELDS, "model"])
        assert "Distinct minima: 2" in repr(results)


def test_a_pickled_result_can_be_plotted():
    pytest.importorskip("matplotlib").use("Agg")
    assert almton.plot_convergence(unpickled("result.pickle")) is not None


@pytest.mark.parametrize("folder", [FOLDER, SECOND], ids=lambda folder: folder.name)
def test_the_json_of_minimize_keeps_its_fields_and_their_meaning(folder, capsys):
    stored = json.loads((folder / "minimize.json").read_text("utf-8"))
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
