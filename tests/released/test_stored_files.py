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
THIRD = FOLDER.with_name("0.3.0")
FOURTH = FOLDER.with_name("0.4.0")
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


def as_stored_and_stored_again(name, folder=SECOND):
    stored = unpickled(name, folder)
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


def test_a_pickled_batch_of_fits():
    for fits in as_stored_and_stored_again("fits.pickle", THIRD):
        assert type(fits) is almton.BatchFitResult
        assert (fits.shape, fits.names) == ((2, 3), ["height", "rate"])
        assert fits.status.tolist() == [[0, 0, 0], [0, almton.Status.ERROR, almton.Status.FLAT]]
        assert fits.nit.tolist() == [[3, 3, 3], [3, 0, 18]]
        np.testing.assert_allclose(fits.x[0, 1], [4.79092745, 1.28576782])
        np.testing.assert_allclose(fits.errors[0, 1], [0.06781102, 0.03200295], rtol=1e-6)
        assert fits.cost[0, 1] == pytest.approx(0.02716944)
        assert fits[1, 2].undetermined.tolist() == [False, True]
        assert "nan_policy" in fits[1, 1].message
        assert repr(fits).startswith("4 of 6 fits converged")
        assert fits.note.startswith("Traced")


def test_a_row_of_a_pickled_batch_is_the_row_that_was_pickled():
    from_batch = unpickled("fits.pickle", THIRD)[0, 1]
    for row in as_stored_and_stored_again("row.pickle", THIRD):
        assert all(field in row for field in [*FIELDS, *FIT_FIELDS])
        assert row.cost == pytest.approx(0.5 * row.fun @ row.fun)
        for name, value in from_batch.items():
            np.testing.assert_array_equal(value, row[name], err_msg=name)
        assert "height = 4.791 +/- 0.068" in repr(row)


def test_a_pickled_robust_fit():
    for fit in as_stored_and_stored_again("fit.pickle", THIRD):
        assert all(field in fit for field in [*FIELDS, *FIT_FIELDS])
        np.testing.assert_allclose(fit.errors, [0.06974062, 0.03148491], rtol=1e-6)
        np.testing.assert_array_equal(fit.history[-1].x, fit.x)
        assert "rate   = 1.285 +/- 0.031" in repr(fit)


def test_a_pickled_batch_of_runs():
    for runs in as_stored_and_stored_again("runs.pickle", THIRD):
        assert type(runs) is almton.BatchResult
        assert runs.success.tolist() == [True] * 3
        np.testing.assert_allclose(runs.x[0], [1.10450071, 1.49012983])
        np.testing.assert_allclose(runs.fun, [10.78635899, 10.13721658, 10.85281094])
        np.testing.assert_allclose(runs.hess_inv[1] @ runs[1].hess, np.eye(2), atol=1e-12)
        assert all(field in runs[2] for field in FIELDS)
        assert (runs[2].njev, runs[2].nsub, runs[2].strategy) == (5, 4, "valley")


def test_a_pickled_batch_keeps_its_groups_and_statistics():
    pytest.importorskip("pandas")
    for fits in as_stored_and_stored_again("fits.pickle", FOURTH):
        table = fits.to_pandas()
        assert table.index.name == "well"
        np.testing.assert_allclose(
            table.loc["A2", ["height", "rate", "rate_error", "offset_error"]].to_numpy(float),
            [49.774012, 1.169009, 0.089986, 0.0],
            rtol=1e-5,
        )
        np.testing.assert_allclose([fits.aic[0], fits.r_squared[0]], [17.04812804, 0.91087086])
        assert "(fixed)" in repr(fits[0])


def test_a_pickled_fit_keeps_its_statistics():
    for fit in as_stored_and_stored_again("fit.pickle", FOURTH):
        assert [fit.dof, fit.aic, fit.r_squared] == pytest.approx([10, 40.1821049, 0.9028503])
        assert "(fixed)" in repr(fit)


def test_a_hundred_pickled_starts():
    for results in as_stored_and_stored_again("multistart.pickle", THIRD):
        assert [minimum.count for minimum in results.minima] == [55, 45]
        assert all(result.success and len(result.history) == result.nit + 1 for result in results)
        assert all(field in results.best for field in FIELDS)


def test_a_pickled_result_can_be_plotted():
    pytest.importorskip("matplotlib").use("Agg")
    assert almton.plot_convergence(unpickled("result.pickle")) is not None


@pytest.mark.parametrize("folder", [FOLDER, SECOND, THIRD], ids=lambda folder: folder.name)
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
