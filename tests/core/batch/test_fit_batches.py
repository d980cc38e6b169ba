"""`curve_fit_many` gives each problem the answer of a single fit, however the model is written."""

import math
import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton
from almton_comparators.benchmarks.nist_problems import read_regressions
from almton_comparators.problems.batches import MODELS, draw
from almton_core import Status
from almton_core.batch import driver
from almton_core.oracles import model_program as program_model

T = np.linspace(0.0, 4.0, 16)
START = [1.0, 1.0, 1.0]


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def data(count=12, f=decay):
    random = np.random.default_rng(0)
    truths = np.array([5.0, 1.3, 0.5]) * random.uniform(0.6, 1.4, (count, 3))
    return np.array([f(T, *each) for each in truths]) + random.normal(0.0, 0.05, (count, T.size))


def single(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            return almton.curve_fit(*args, full_output=True, **options)[2]["result"]
        except RuntimeError as error:
            return error.result


def assert_same(fit, alone):
    assert fit.status == alone.status
    assert (np.abs(fit.x - alone.x) <= 1e-4 * np.nan_to_num(alone.errors) + 1e-12).all()
    np.testing.assert_allclose(fit.errors, alone.errors, rtol=2e-3)
    assert fit.cost == pytest.approx(alone.cost, rel=1e-8)
    assert fit.active_mask.tolist() == alone.active_mask.tolist()


def in_engine(fits):
    return all(
        fits[at].strategy == "levenberg-marquardt" for at in np.ndindex(fits.shape) if fits.success[at]
    )


@pytest.mark.parametrize("name", MODELS)
def test_common_models_agree_with_single_fits_and_with_scipy(name):
    model = MODELS[name]
    f, y = partial(model.f, np), draw(model, 8)
    fits = almton.curve_fit_many(f, model.x, y, model.start)
    assert fits.note.startswith("Traced")
    assert in_engine(fits)
    for fit, row in zip(fits, y, strict=True):
        assert_same(fit, single(f, model.x, row, model.start))
        x, covariance = optimize.curve_fit(f, model.x, row, fit.x)
        assert (np.abs(fit.x - x) < 1e-2 * fit.errors).all()
        np.testing.assert_allclose(fit.errors, np.sqrt(covariance.diagonal()), rtol=2e-3)


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_options_agrees_with_single_fits(seed):
    random, y, options = np.random.default_rng(seed), data(5), {}
    if seed % 2:
        options["bounds"] = ([0.0, 0.0, 0.6], [np.inf, 1.2, random.choice([0.6, 9.0])])
    if seed % 3:
        # These bounds force a misfit, in which Cauchy's loss has several minima.
        options |= {
            "loss": str(random.choice(["soft_l1", "huber", "cauchy"][: 3 - seed % 2])),
            "f_scale": 0.3,
        }
        y[:, 5] += 1.0
    if random.random() < 0.5:
        options["nan_policy"], y[random.random(y.shape) < 0.1] = "omit", np.nan
    sigma = [None, 0.5, random.uniform(0.5, 1.0, 16), 0.5 ** np.abs(T[:, None] - T) * 0.3][seed // 6]
    options |= {"sigma": sigma, "absolute_sigma": bool(random.integers(2))}
    f = decay if seed % 4 < 2 else opaque
    fits = almton.curve_fit_many(f, T, y, START, **options)
    for fit, row in zip(fits, y, strict=True):
        alone = single(f, T, row, START, **options)
        assert_same(fit, alone)
        np.testing.assert_allclose(fit.fun, alone.fun, atol=1e-5)
        np.testing.assert_allclose(fit.jac[:, :2], alone.jac[:, :2], atol=1e-3 * np.abs(alone.jac).max())


def opaque(t, a, k, c):
    values = decay(t, a, k, c)
    return np.frombuffer(values.tobytes()).reshape(values.shape)


def normalized(t, a, k, c):
    return a * 5.0 * np.exp(-k * t) / np.exp(-k * t).sum() + c


def branching(t, a, k, c):
    return decay(t, a, k, c) if k < 1.3 else decay(t, a, 1.3 + 2.0 * (k - 1.3), c)


def guarded(t, a, k, c):
    if np.any(k > 1.9):
        return np.full(np.broadcast(t, k).shape, 1e3)
    return opaque(t, a, k, c)


@pytest.mark.parametrize(
    ("f", "way"),
    [
        (normalized, "Traced"),
        (branching, "Traced"),
        (lambda t, a, k, c: a * np.exp(-k * t) / np.exp(-k * t).max() + c, "Traced"),
        (lambda t, a, k, c: np.array([a * math.exp(-k * each) + c for each in t]), "Traced"),
        (lambda t, a, k, c: np.convolve(decay(t, a, k, c), [0.2, 0.6, 0.2], "same"), "Traced"),
        (lambda t, a, k, c: a * t**k + c, "Traced"),
        (lambda t, a, k, c: np.column_stack([np.exp(-k * t), t**0]) @ np.array([a, c]), "Traced"),
        (lambda t, *p: np.polyval(p, t), "Traced"),
        (lambda t, *p: np.cumsum(np.array(p)[::-1])[1] * np.exp(-p[1] * t) + p[0], "Traced"),
        (lambda t, *p: np.exp(-np.outer(t, [p[1], 0.0])) @ p[::2], "Traced"),
        (opaque, "Looped"),
        (guarded, "Looped"),
        (lambda t, a, k, c: (v := opaque(t, 1.0, k, 0.0)) / v.sum() * 5.0 * a + c, "Looped"),
    ],
)
def test_however_the_model_is_written(f, way):
    y = data(f=f)
    fits = almton.curve_fit_many(f, T, y, START)
    assert fits.note.startswith(way)
    assert in_engine(fits)
    for fit, row in zip(fits, y, strict=True):
        assert_same(fit, single(f, T, row, START))


def test_a_point_that_is_omitted_is_not_seen_by_a_model_that_sums():
    y = data(3, normalized)
    y[1, 2] = np.nan
    fits = almton.curve_fit_many(normalized, T, y, START, nan_policy="omit")
    assert_same(fits[1], alone := single(normalized, T, y[1], START, nan_policy="omit"))
    np.testing.assert_allclose(fits[1].fun, alone.fun, atol=1e-7)
    assert all(fit[name] is not None for fit in fits for name in (*alone, "min_eigenvalue"))


def test_differences_settle_a_line_in_years_in_the_batch():
    def line(t, a, b):
        return np.frombuffer((values := a * t + b).tobytes()).reshape(values.shape)

    years = np.arange(1980.0, 2021.0)
    y = line(years, 1.9, -3430.0) + np.random.default_rng(0).normal(size=(5, years.size))
    fits, (wanted, covariance) = almton.curve_fit_many(line, years, y), np.polyfit(years, y.T, 1, cov=True)
    assert in_engine(fits)
    np.testing.assert_allclose(fits.x, wanted.T, rtol=1e-7)
    np.testing.assert_allclose(fits.covariance, covariance.T, rtol=1e-5)


def test_masked_points_are_dropped():
    y, t = np.ma.masked_array(data(2)), np.ma.masked_array(T.copy())
    y[0, 4], t[7] = 1e6, 1e6
    y[0, 4] = t[7] = np.ma.masked
    for fit, row in zip(almton.curve_fit_many(decay, t, y, START), y, strict=True):
        assert_same(fit, single(decay, t, row, START))


def test_wrong_traced_slopes_are_not_believed(monkeypatch):
    right = program_model.column

    def wrong(*given):
        return {node: slope._replace(number=1.1) for node, slope in right(*given).items()}

    monkeypatch.setattr(program_model, "column", wrong)
    assert "slopes differ" in almton.curve_fit_many(decay, T, data(2), START).note


def test_a_trace_that_is_wrong_at_the_answers_is_not_believed():
    def f(t, a, k, c):
        # A stand-in is no float, so the trace never takes this branch.
        return decay(t, a, k, c) + (0.1 * (a - 2.0) ** 2 * t if isinstance(a, float) and a > 2.0 else 0.0)

    fits = almton.curve_fit_many(f, T, y := data(), START)
    assert "looped" in fits.note
    assert_same(fits[3], single(f, T, y[3], START))


def test_everything_may_be_given_for_each_problem():
    random, y = np.random.default_rng(1), data(6).reshape(2, 3, 16)
    t, sigma = T * random.uniform(0.9, 1.1, (2, 3, 1)), random.uniform(0.5, 1.0, y.shape)
    p0, fixed = random.uniform(1.0, 2.0, (2, 3, 3)), random.uniform(0.4, 0.6, (2, 3))
    bounds = ([0.0, 0.0, fixed], [None, None, fixed])
    fits = almton.curve_fit_many(decay, t, y, p0, sigma, bounds=bounds, shared_xdata=False)
    assert (fits.x.shape, fits.covariance.shape, fits.success.shape) == ((2, 3, 3), (2, 3, 3, 3), (2, 3))
    assert in_engine(fits)
    for at in np.ndindex(2, 3):
        own = ([0.0, 0.0, fixed[at]], [np.inf, np.inf, fixed[at]])
        assert_same(fits[at], single(decay, t[at], y[at], p0[at], sigma[at], bounds=own))


def test_bad_rows_end_in_the_batch_and_change_no_other():
    y, clean = data(60), almton.curve_fit_many(decay, T, data(60), START)
    y[0], y[1], y[2, 3], y[20:] = np.nan, 0.0, np.inf, np.random.default_rng(2).normal(size=(40, 16))
    fits = almton.curve_fit_many(decay, T, y, START)
    assert in_engine(fits)
    assert fits.status[[0, 2]].tolist() == [Status.ERROR] * 2
    assert "nan_policy" in fits[0].message
    assert (fits.cost[1], fits.errors[1, 1]) == (0.0, np.inf)
    np.testing.assert_array_equal(fits.covariance[3:20], clean.covariance[3:20])
    assert set(fits.status[20:].tolist()) == {Status.CONVERGED, Status.FLAT}
    for row in np.flatnonzero(fits.success)[18:]:
        # Noise has true minimizers too. Each must be one for a single fit that starts there.
        again = single(decay, T, y[row], fits.x[row])
        assert again.success
    assert "ended with FLAT" in repr(fits)


def test_redundant_parameters_and_exact_data_get_the_status_of_a_single_fit():
    def f(t, a, b, k):
        return a * b * np.exp(-k * t)

    assert almton.curve_fit_many(f, T, y := data(2), START).success.all()
    assert np.isinf(almton.curve_fit_many(f, T, y, START).errors).tolist() == [[True, True, False]] * 2
    exact = almton.curve_fit_many(decay, T, [decay(T, a, 1.3, 0.5) for a in range(2, 30)], START)
    assert exact.success.all()
    np.testing.assert_allclose(exact.x[:, 0], range(2, 30), rtol=1e-12)


def test_a_best_point_on_a_kink_ends_in_the_batch_and_is_no_success():
    def broken(x, at, c, a, b):
        return c + np.where(x < at, a, b) * (x - at)

    x, start = np.linspace(0.0, 10.0, 30), [4.5, 3.0, 0.5, 1.5]
    y = broken(x, 4.2, 3.0, 0.4, 1.6) + np.random.default_rng(0).normal(0.0, 0.2, (60, 30))
    fits = almton.curve_fit_many(broken, x, y, start)
    kinked = np.flatnonzero(fits.status == Status.NOT_SMOOTH)
    assert kinked.size
    assert in_engine(fits)
    for row in kinked:
        assert np.abs(x - fits.x[row, 0]).min() < 0.02
        assert fits.cost[row] <= single(broken, x, y[row], fits.x[row]).cost * (1.0 + 0.1 / 26)


def test_answers_depend_on_neither_order_nor_blocks_nor_workers(monkeypatch, tmp_path):
    y = data(90)
    y[::4] = np.random.default_rng(3).normal(size=(23, 16))
    wanted = almton.curve_fit_many(decay, T, y, START)
    monkeypatch.setattr(driver, "LARGEST_CHUNK", 25)
    np.save(tmp_path / "y.npy", np.asfortranarray(y.reshape(3, 5, 6, 16)))
    with ThreadPoolExecutor(2) as pool:
        others = [
            almton.curve_fit_many(decay, T, np.load(tmp_path / "y.npy", mmap_mode="r"), START, executor=pool),
            almton.curve_fit_many(lambda t, a, k, c: a * np.exp(-k * t) + c, T, y, START, workers=2),
        ]
    for other in others:
        np.testing.assert_array_equal(other.x.reshape(90, 3), wanted.x)
        np.testing.assert_array_equal(other.errors.reshape(90, 3), wanted.errors)
    np.testing.assert_array_equal(almton.curve_fit_many(decay, T, y[::-1], START).x, wanted.x[::-1])


def test_a_dask_array_is_read_in_chunks(monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    y, largest = data(40), [0]

    class Store:
        shape, dtype, ndim = y.shape, y.dtype, 2

        def __getitem__(self, index):
            largest[0] = max(largest[0], len(y[index]))
            return y[index]

    monkeypatch.setattr(driver, "LARGEST_CHUNK", 10)
    wanted = almton.curve_fit_many(decay, T, y, START).x
    for stored in (Store(), dask_array.from_array(y, chunks=(7, 5))):
        np.testing.assert_array_equal(almton.curve_fit_many(decay, T, stored, START).x, wanted)
    assert largest == [10]


def test_ctrl_c_keeps_the_finished_fits(monkeypatch):
    def loss(z):
        if z.max() > 1e4:
            raise KeyboardInterrupt
        return np.array([z, z**0, 0.0 * z])

    monkeypatch.setattr(driver, "LARGEST_CHUNK", 4)
    (y := data())[9] = 1e3
    y[10] = np.nan
    with pytest.raises(KeyboardInterrupt) as caught:
        almton.curve_fit_many(decay, T, y, START, loss=loss)
    assert caught.value.result.status.tolist() == [0] * 9 + [4, Status.ERROR, 4]


def test_a_problem_that_kills_its_worker_loses_no_other():
    def loss(z):
        return os._exit(3) if z.max() > 1e4 else np.array([z, z**0, 0.0 * z])

    (y := data(3))[1] = 1e3
    fits = almton.curve_fit_many(lambda t, a, c: a * np.exp(-t) + c, T, y, loss=loss, workers=2)
    assert fits.status.tolist() == [0, Status.ERROR, 0]
    assert "worker died" in fits[1].message


def test_the_result_prints_pickles_and_shows_progress(capsys):
    fits = almton.curve_fit_many(lambda t, a, k, c: decay(t, a, k, c), T, data(), progress=True)
    assert "12/12" in capsys.readouterr().err
    stored = pickle.loads(pickle.dumps(fits))
    assert repr(stored) == repr(fits)
    assert repr(fits).startswith("12 of 12 fits converged")
    assert "k = " in repr(stored[-1])
    np.testing.assert_array_equal(stored.errors, fits.errors)
    with pytest.raises(IndexError):
        fits[12]
    with pytest.raises(ValueError, match="Upgrade"):
        stored.__setstate__({"format": 99})


def test_limits_and_other_strategies():
    fits = almton.curve_fit_many(decay, T, y := data(2), START, maxiter=1)
    assert fits.status.tolist() == [Status.MAX_ITERATIONS] * 2
    assert np.isnan(fits.errors).all()
    fits = almton.curve_fit_many(decay, T, y, START, strategy="heuristic")
    assert fits.note.startswith("A loop of single runs")
    assert_same(fits[0], single(decay, T, y[0], START))
    assert almton.curve_fit_many(decay, T, y[:0], START).x.shape == (0, 3)
    assert_same(almton.curve_fit_many(decay, T, y[0], START)[()], fits[0])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"p0": np.ones((5, 3))}, ValueError, "p0 must have the shape"),
        ({"p0": [1.0, np.nan, 1.0]}, ValueError, "p0"),
        ({"sigma": np.ones(7)}, ValueError, "sigma"),
        ({"bounds": (1.0, 0.0)}, ValueError, "bounds"),
        ({"xdata": T[:-1]}, ValueError, "16 values"),
        ({"xdata": np.tile(T, (12, 1))}, ValueError, "shared_xdata=False"),
        ({"shared_xdata": False}, ValueError, "xdata"),
        ({"f": lambda t, a, k, c: t.missing}, AttributeError, "missing"),
        ({"los": "huber"}, TypeError, "no option 'los'"),
        ({"ydata": np.full((2, 16), np.nan), "nan_policy": "raise"}, ValueError, "NaN"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        almton.curve_fit_many(**{"f": decay, "xdata": T, "ydata": data(), "p0": START} | changes)


def test_the_first_stored_format_opens_whole():
    """The sample is never written again."""
    fits, runs = pickle.loads((Path(__file__).parent / "format-1.pickle").read_bytes())
    assert (fits.names, fits.status.tolist()) == (["slope", "level"], [Status.CONVERGED, Status.ERROR])
    np.testing.assert_allclose(fits[0].x, [2.0, 1.0])
    np.testing.assert_allclose(fits.errors[0], np.sqrt(0.04 / 3 * np.array([0.1, 0.6])))
    assert fits.cost[0] == pytest.approx(0.02)
    assert "NaN" in fits[1].message
    np.testing.assert_allclose(runs.x, [[1.0, 2.0], [3.0, 4.0]])
    np.testing.assert_allclose([runs.hess_inv[1], runs[1].hess_inv], [np.eye(2) / 4] * 2)
    assert repr(runs).startswith("2 of 2 runs converged")


def test_the_second_stored_format_opens_whole():
    """The sample is never written again."""
    fits = pickle.loads((Path(__file__).parent / "format-2.pickle").read_bytes())
    assert fits.status.tolist() == [Status.CONVERGED, Status.FLAT, Status.ERROR]
    np.testing.assert_allclose(fits.x[0], [6.0, 2.0], rtol=0.03)
    assert np.isinf(fits.errors[1]).all()
    assert (fits[0].strategy, fits[0].derivatives) == ("levenberg-marquardt", "traced")
    assert 0 < fits[0].njev < fits[0].nfev
    assert "half" in fits[1].message


def test_every_parameter_may_end_on_a_bound():
    fits = almton.curve_fit_many(decay, T, data(2), bounds=([0.0, 3.0, 0.0], [1.0, 4.0, 0.1]))
    assert fits.x.tolist() == [[1.0, 3.0, 0.1]] * 2
    assert fits.success.all()
    assert in_engine(fits)


def test_nist(nist_folder):
    for each in read_regressions(nist_folder):
        fits = almton.curve_fit_many(
            lambda _, *b, each=each: each.residuals(b), None, np.zeros((2, each.response.size)), each.starts
        )
        assert fits.success.all(), each.name
        assert min(map(each.digits, fits.x)) >= 6, each.name
