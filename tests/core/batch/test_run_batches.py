"""`minimize_many` and `multistart` on a program give the answers of single runs, and no false success."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.special import gammaln

import almton_core as almton
from almton_comparators.benchmarks.verdicts import FAMILIES, run_in_batch
from almton_comparators.problems import LANDSCAPES
from almton_comparators.problems.batches import FUNCTIONS
from almton_core import Status
from almton_core.batch import driver
from almton_core.batch.workers import Lost, Workers
from almton_core.calls.many import run_job

SAMPLES = np.random.default_rng(0).gamma(3.0, 2.0, (10, 30))


def gamma(p, d):
    return -np.sum((p[0] - 1) * np.log(d) - d / p[1] - gammaln(p[0]) - p[0] * np.log(p[1]))


def normal(p, d):
    covariance = np.array([[p[0] ** 2, p[2]], [p[2], p[1] ** 2]])
    pairs = d.reshape(2, -1) - 6.0
    root = np.linalg.cholesky(covariance)
    return 15.0 * np.log(np.diag(root)).sum() + 0.5 * np.sum(pairs * np.linalg.solve(covariance, pairs))


def huber(p, d):
    if p[0] > 5.0:
        return np.sum(np.sqrt(1.0 + (d - 5.0 - 2.0 * (p[0] - 5.0)) ** 2)) + (p[1] - d.max()) ** 2
    return np.sum(np.sqrt(1.0 + (d - p[0]) ** 2)) + (p[1] - d.max()) ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "way"),
    [
        (gamma, [1.0, 1.0], None, "Traced"),
        (gamma, [1.0, 1.0], [(0.1, 3.0), (0.1, None)], "Traced"),
        (gamma, [1.0, 2.0], [(0.1, None), (2.0, 2.0)], "Traced"),
        (normal, [1.0, 1.0, 0.5], None, "Traced"),
        (huber, [1.0, 1.0], None, "Traced"),
        (lambda p, d: gamma(np.frombuffer(p.tobytes()), d), [1.0, 1.0], None, "Looped"),
    ],
)
def test_runs_agree_with_single_runs(fun, x0, bounds, way):
    runs = almton.minimize_many(fun, x0, SAMPLES, bounds=bounds)
    assert runs.note.startswith(way)
    assert ("Single runs" in repr(runs)) == (way == "Looped")
    for i, run in enumerate(runs):
        alone = almton.minimize(fun, x0, (SAMPLES[i],), bounds=bounds)
        assert (run.status, run.fun) == (alone.status, pytest.approx(alone.fun, rel=1e-13))
        np.testing.assert_allclose(runs.x[i], alone.x, rtol=1e-7)
        np.testing.assert_allclose(runs.hess_inv[i].diagonal(), alone.hess_inv.diagonal(), rtol=1e-4)


def test_tuples_of_data_with_starts_and_bounds_for_each():
    centres, weights = np.arange(8.0).reshape(4, 2), np.arange(1, 5)
    lows = np.array([-1.0, 2.5, 0.0, 7.0])
    for fun in (
        lambda x, c, w, k: k + w * np.sum((x - c) ** 2),
        lambda x, d, k: k + d[1] * np.sum((x - d[0]) ** 2),
    ):
        runs = almton.minimize_many(
            fun, centres + 9.0, (centres, weights), 3.0, bounds=[(lows, None), (None, None)]
        )
        np.testing.assert_allclose(runs.x, [[0, 1], [2.5, 3], [4, 5], [7, 7]], atol=1e-12)
        np.testing.assert_allclose(runs.fun, [3.0, 3.5, 3.0, 7.0])
        np.testing.assert_allclose(runs.hess_inv[:, 1, 1], 0.5 / weights)
        assert runs[1].active_mask.tolist() == [-1, 0]


def test_common_failures_end_in_the_batch():
    def fun(x, d):
        return d[0] * (x[0] - 1.0) ** 2 + d[1] * np.logaddexp(0.0, -x[0])

    rows = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [np.nan, 1.0]])
    runs = almton.minimize_many(fun, [2.0], rows)
    assert runs.status.tolist() == [Status.CONVERGED, Status.UNBOUNDED, Status.FLAT, Status.ERROR]
    assert "Single runs" not in repr(runs)
    assert repr(pickle.loads(pickle.dumps(runs))) == repr(runs)
    assert almton.minimize_many(gamma, [1.0, 1.0], SAMPLES, maxiter=1).status.tolist() == [1] * 10


def test_a_curved_valley_to_infinity_ends_in_the_batch_as_in_a_single_run():
    beale, starts = partial(FUNCTIONS["Beale"], np), np.array([[-1.0, 1.5], [-2.0, 1.8], [2.0, 0.0]])
    runs = almton.minimize_many(lambda x, _: beale(x), starts, np.zeros(3))
    assert runs.status.tolist() == [almton.minimize(beale, start).status for start in starts]
    assert runs.success.tolist() == [False, False, True]
    assert "Single runs" not in repr(runs)


def test_what_a_program_cannot_settle_goes_on_in_single_runs():
    def fun(x, d):
        return (x[0] ** 2 - d) ** 2 + x[1] ** 2

    runs = almton.minimize_many(fun, [0.0, 0.0], np.array([4.0, -1.0]))
    np.testing.assert_allclose(np.abs(runs.x), [[2, 0], [0, 0]], atol=1e-9)
    assert runs.success.all()
    assert "Single runs settled 1." in repr(runs)
    assert (
        almton.minimize_many(gamma, [1.0, 1.0], SAMPLES[:2], strategy="heuristic")[0].strategy == "heuristic"
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_no_false_success_in_the_verdict_families(family, monkeypatch):
    # Single runs have tests of their own.
    monkeypatch.setattr(run_job.RunJob, "_alone", lambda *_: None)
    outcomes = [run_in_batch(family, seed) for seed in range(3)]
    assert not any(each.false_success for each in outcomes)
    assert family != "strict" or all(each.result.success for each in outcomes)


@pytest.mark.parametrize("bounds", [None, [(-2.0, 2.5), (-1.0, 0.4)]])
@pytest.mark.parametrize("landscape", LANDSCAPES, ids=lambda each: each.problem.name)
def test_many_starts_reach_the_minima_of_single_runs(landscape, bounds):
    fun, grid = partial(FUNCTIONS[landscape.problem.name], np), landscape.grid(10)
    results = almton.multistart(fun, grid, bounds=bounds)
    assert len(results._results._built) < 10
    for start, result in zip(grid[::9], results[::9], strict=True):
        alone = almton.minimize(fun, start, bounds=bounds)
        np.testing.assert_allclose(result.x, alone.x, atol=1e-9)
        np.testing.assert_allclose(result.hess, alone.hess, atol=1e-6)
        assert (result.status, set(result)) == (alone.status, set(alone))
        assert (result.history[0].fun, result.history[-1].fun) == (
            pytest.approx(alone.history[0].fun),
            result.fun,
        )
        assert len(result.history) == result.nit + 1
    stored = pickle.loads(pickle.dumps(results))
    assert [each.indices for each in stored.minima] == [each.indices for each in results.minima]
    assert results.best.fun == min(each.fun for each in stored if each.success)


def test_answers_depend_on_neither_chunks_nor_workers(monkeypatch):
    wanted = almton.minimize_many(normal, [1.0, 1.0, 0.5], SAMPLES)
    monkeypatch.setattr(driver, "LARGEST_CHUNK", 2)
    with ThreadPoolExecutor(2) as pool:
        other = almton.minimize_many(normal, [1.0, 1.0, 0.5], SAMPLES[::-1], executor=pool)
    np.testing.assert_array_equal(other.x[::-1], wanted.x)


def test_an_executor_that_is_shut_down_loses_only_what_had_not_run():
    def task(k):
        if k == 1:
            handed_out.wait(30)
            pool.shutdown(wait=False, cancel_futures=True)
        return -k

    class Pool(ThreadPoolExecutor):
        def submit(self, run, task, batch):
            future = super().submit(run, task, batch)
            if batch == [2]:
                handed_out.set()
            return future

    handed_out = threading.Event()
    with Pool(1) as pool, Workers(task, executor=pool) as workers:
        answers = dict(workers.run(range(6), largest_batch=1))
    assert [isinstance(answers[k], Lost) or answers[k] for k in range(6)] == [0, -1, True, True, True, True]


def test_workers_limits_an_executor():
    busy, overlapped = threading.Lock(), []

    def task(_):
        if not busy.acquire(blocking=False):
            return overlapped.append(True)
        threading.Event().wait(0.01)
        return busy.release()

    with ThreadPoolExecutor(4) as pool, Workers(task, 1, pool) as workers:
        assert len(list(workers.run(range(8)))) == 8
    assert not overlapped
