import math
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import almton_core as almton
from almton_comparators.problems import LANDSCAPES
from almton_core import Status
from almton_core.batch import cluster
from almton_core.batch.workers import Workers
from almton_core.calls.many import starts as many_starts

HIMMELBLAU = LANDSCAPES[1].problem
EXACT = {"jac": HIMMELBLAU.jac, "hess": HIMMELBLAU.hess, "third": HIMMELBLAU.third}
STARTS = LANDSCAPES[1].grid(6)
MINIMIZERS = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]


def himmelblau():
    # Made anew, so that it is pickled by value: a worker cannot import this file.
    return lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def digest(results):
    return [(r.x.tolist(), r.fun, r.status, r.nit, r.nfev, r.nhev, r.derivatives) for r in results]


@pytest.fixture(scope="module")
def serial():
    return almton.multistart(himmelblau(), STARTS)


def test_results_are_those_of_minimize_in_order():
    results = almton.multistart(HIMMELBLAU.fun, STARTS, gtol=1e-9, strategy="heuristic", **EXACT)
    alone = [almton.minimize(HIMMELBLAU.fun, x, gtol=1e-9, strategy="heuristic", **EXACT) for x in STARTS]
    assert digest(results) == digest(alone)
    assert digest(results[2:4]) == digest(alone[2:4])
    assert digest(pickle.loads(pickle.dumps(results))) == digest(alone)


@pytest.mark.parametrize("gtol", [None, 1e-2])
@pytest.mark.parametrize("traceable", [True, False])
def test_the_distinct_minima_are_counted(traceable, gtol):
    results = almton.multistart(himmelblau() if traceable else HIMMELBLAU.fun, STARTS, gtol=gtol)
    np.testing.assert_allclose(sorted(m.x.tolist() for m in results.minima), MINIMIZERS, atol=1e-3)
    for minimum in results.minima:
        near = [i for i, r in enumerate(results) if np.abs(r.x - minimum.x).max() < 0.1]
        assert (minimum.count, sorted(minimum.indices)) == (len(near), near)
    assert results.best.fun == results.minima[0].fun == min(r.fun for r in results)
    assert "36 of 36 starts converged" in repr(results)


@pytest.mark.parametrize(
    ("fun", "starts", "counts"),
    [
        (lambda x: ((x[0] * 1e9) ** 2 - 1) ** 2, [-2e-9, -3e-9, 2e-9], [1, 2]),
        (lambda x: ((x[0] - 1e8) ** 2 - 1) ** 2, [1e8 - 2, 1e8 - 3, 1e8 + 2], [1, 2]),
        (lambda x: (x[0] ** 2 - 1) ** 4 + 1, [-2, -3, 2], [1, 2]),
        (lambda x: x[0] ** 4 + x[1] ** 2, [[1, 2], [-3, 1], [0, 5]], [3]),
    ],
    ids=["tiny", "far", "flat", "flat at zero"],
)
def test_minima_are_told_apart_at_any_scale(fun, starts, counts):
    assert sorted(m.count for m in almton.multistart(fun, starts).minima) == counts


def test_the_best_is_a_success_even_if_a_failure_is_lower():
    results = almton.multistart(lambda x: x[0] ** 3 - 3 * x[0], [-5.0, 2.0])
    assert results[0].fun < -2
    assert results.best is results[1]
    assert [m.fun for m in results.minima] == [pytest.approx(-2)]


def test_failing_starts_give_complete_results():
    def fun(x):
        if x[0] == 7.0:
            raise KeyError("seven")
        return x[0] - math.log(x[0])

    results = almton.multistart(fun, iter([-1.0, 2.0, 7.0, math.nan, 0.5]))
    assert [r.status for r in results] == [Status.ERROR, 0, Status.ERROR, Status.ERROR, 0]
    assert "KeyError: 'seven'" in results[2].message
    assert set(results[2]) == set(results[1])
    assert "seven" in repr(results[2])
    assert [m.count for m in results.minima] == [2]

    nothing = almton.multistart(fun, [-1.0, -2.0])
    assert not nothing.best.success
    assert nothing.minima == []


def test_a_start_outside_the_domain_does_not_cost_the_others_their_trace():
    results = almton.multistart(lambda x: x[0] - np.log(x[0]), [-1.0, 3.0])
    assert results[1].derivatives == almton.minimize(lambda x: x[0] - np.log(x[0]), 3.0).derivatives


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"strategy": "valey"}, ValueError, "valley"),
        ({"derivatives": "nope"}, ValueError, "Unknown derivatives"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"x_scale": [1, 2, 3]}, ValueError, "x_scale"),
        ({"bounds": [(1, 0)] * 2}, ValueError, "bounds"),
        ({"gtoll": 1}, TypeError, "no option 'gtoll'"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": 1.5}, TypeError, "workers"),
        ({"executor": "dask"}, TypeError, "executor"),
        ({"starts": []}, ValueError, "starts"),
        ({"starts": [[1, 2], [3]]}, TypeError, "starts"),
        ({"args": (threading.Lock(),), "workers": 2}, TypeError, "picklable"),
    ],
)
def test_a_wrong_option_raises_before_anything_is_evaluated(options, error, words):
    calls = []
    with pytest.raises(error, match=words):
        almton.multistart(calls.append, **{"starts": STARTS, **options})
    assert not calls


def test_a_function_that_is_wrong_at_every_start_raises():
    with pytest.raises(TypeError, match="one real number"):
        almton.multistart(lambda x: x**2, STARTS[:3])


def test_ctrl_c_keeps_the_finished_starts():
    def fun(x):
        if x.tolist() == STARTS[3].tolist():
            raise KeyboardInterrupt
        return HIMMELBLAU.fun(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        almton.multistart(fun, STARTS[:5], **EXACT)
    assert [r.status for r in caught.value.result] == [0, 0, 0, Status.INTERRUPTED, Status.INTERRUPTED]


def thread_counts():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.fixture
def two_threads():
    # Set from a thread that then ends, since a live one would keep threadpoolctl's control of OpenBLAS.
    with ThreadPoolExecutor(1) as setter:
        limits = setter.submit(threadpool_limits, 2).result()
    yield
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limits.restore_original_limits).result()


@pytest.mark.usefixtures("two_threads")
def test_threads_share_one_trace_and_put_the_thread_limits_back(serial, monkeypatch):
    built = []
    monkeypatch.setattr(many_starts, "taylor_oracle", lambda *a: built.append(1) or almton.taylor_oracle(*a))
    with ThreadPoolExecutor(3) as executor:
        before = thread_counts()
        assert digest(almton.multistart(himmelblau(), STARTS, executor=executor)) == digest(serial)
        with Workers(lambda _: set(thread_counts()), executor=executor) as pool:
            assert [counts for _, counts in pool.run(range(6))] == [{1}] * 6
        assert thread_counts() == before
    assert built == [1]


def test_local_processes_match_serial_and_trace_once_each(serial, tmp_path):
    plain = himmelblau()

    def fun(x):
        if not isinstance(x, np.ndarray):
            with (tmp_path / str(os.getpid())).open("a") as log:
                log.write("trace\n")
        return plain(x)

    almton.taylor_oracle(fun, STARTS[0])
    assert digest(almton.multistart(fun, STARTS, workers=2)) == digest(serial)
    logs = [path.read_text() for path in tmp_path.iterdir()]
    assert len(logs) > 1
    assert len(set(logs)) == 1


def test_slow_batches_come_back_in_parts_and_every_item_once():
    with (
        ThreadPoolExecutor(1) as executor,
        Workers(lambda k: time.sleep(0.1) or -k, executor=executor) as pool,
    ):
        assert sorted(pool.run(range(9))) == [(k, -k) for k in range(9)]


def deadly(start):
    fatal, plain = start.tolist(), himmelblau()
    return lambda x: os._exit(3) if isinstance(x, np.ndarray) and x.tolist() == fatal else plain(x)


# With no iterations and no tracing, the processes that replace the dead ones start quickly.
UNMOVED = {"maxiter": 0, **EXACT}


def test_a_start_that_kills_its_process_loses_no_other():
    results = almton.multistart(deadly(STARTS[4]), STARTS[:12], workers=2, **UNMOVED)
    assert results[4].status is Status.ERROR
    assert "worker died" in results[4].message
    others = almton.multistart(himmelblau(), np.delete(STARTS[:12], 4, axis=0), **UNMOVED)
    assert digest([*results[:4], *results[5:]]) == digest(others)


def test_a_broken_executor_keeps_what_it_had_finished():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        results = almton.multistart(deadly(STARTS[7]), STARTS[:8], executor=executor, **UNMOVED)
    assert results[0].fun == HIMMELBLAU.fun(STARTS[0])
    assert results[7].status is Status.ERROR
    assert "broke down" in results[7].message


def test_a_dask_cluster_matches_serial_with_a_worker_killed_midway(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"
    iterations = iter(range(10**9))

    def kill_one_worker(x):
        if next(iterations) == 20:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), 9)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **settings) as local,
        distributed.Client(local) as client,
    ):
        results = almton.multistart(himmelblau(), STARTS, executor=client, callback=kill_one_worker)
        assert marker.exists()
        assert digest(results) == digest(serial)
        assert digest(almton.multistart(himmelblau(), STARTS, executor=client.get_executor())) == digest(
            serial
        )


@contextmanager
def dask_client(folder, **settings):
    distributed = pytest.importorskip("distributed")
    settings |= {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(folder)}
    with distributed.LocalCluster(silence_logs=50, **settings) as local, distributed.Client(local) as client:
        yield client


@pytest.mark.parametrize(("threads", "most_deaths"), [(1, 2), (2, 3)])
def test_a_start_that_kills_dask_workers_is_given_up_early(tmp_path, threads, most_deaths):
    deaths = tmp_path / "deaths"

    def task(k):
        if k == 4:
            with deaths.open("a") as log:
                log.write("x")
            os._exit(3)
        return -k

    with dask_client(tmp_path, n_workers=2, threads_per_worker=threads) as client:
        with Workers(task, executor=client) as pool:
            answers = dict(pool.run(range(12)))
        assert "worker died" in answers.pop(4).reason
        assert answers == {k: -k for k in range(12) if k != 4}
        assert len(deaths.read_text()) <= most_deaths


def test_a_death_is_blamed_rightly_after_a_lost_answer_and_while_no_worker_is_up(tmp_path):
    with dask_client(tmp_path, n_workers=1, threads_per_worker=1) as client:
        view = cluster.Cluster(client, "job")
        # Each call gets one item further than the last, if it is given that many.
        log = tmp_path / "calls"

        def run(batch):
            with log.open("a") as calls:
                calls.write("x")
            return batch[: len(log.read_text())]

        call = view.only_once(0, run, ["harmless", "untried"])
        held = client.submit(*call, pure=False)
        assert held.result() == client.submit(*call, pure=False).result() == ["harmless"]
        assert view.is_single_threaded()
        # Not retire_workers, which spares a worker that holds an answer.
        client.cluster.scale(0)
        deadline = time.monotonic() + 60
        while client.nthreads() and time.monotonic() < deadline:
            time.sleep(0.05)
        assert view.threads() == []
        assert view.is_single_threaded()


def test_a_dask_cluster_without_workers_is_waited_for_once_and_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 1.0)
    with dask_client(tmp_path, n_workers=0) as client:
        results = almton.multistart(himmelblau(), STARTS, executor=client)
    assert [r.status for r in results] == [Status.ERROR] * len(STARTS)
    assert all("no workers for 1 s" in r.message for r in results)


def test_a_dask_cluster_that_empties_keeps_what_it_had_finished(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "NEXT_WORKER_SECONDS", 1.0)
    answers = {}
    with (
        dask_client(tmp_path, n_workers=1, threads_per_worker=1) as client,
        Workers(lambda k: time.sleep(0.3) or -k, executor=client) as pool,
    ):
        for index, answer in pool.run(range(30)):
            if not answers:
                client.cluster.scale(0)
            assert answers.setdefault(index, answer) is answer
    lost = [k for k in range(30) if answers[k] != -k]
    assert 0 < len(lost) < 30
    assert all("no workers" in answers[k].reason for k in lost)


IN_A_DAEMON = """
import multiprocessing, almton_core as almton

def search():
    results = almton.multistart(lambda x: (x[0] ** 2 - 1) ** 2, [-2, 3], workers=2)
    return [r.x[0].round(6).item() for r in results]

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(search))
"""


def test_workers_inside_a_daemon_run_in_that_process(tmp_path):
    (tmp_path / "script.py").write_text(IN_A_DAEMON)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=300
    )
    assert (done.stdout.strip(), done.stderr) == ("[-1.0, 1.0]", "")
