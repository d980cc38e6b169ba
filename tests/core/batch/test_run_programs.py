"""A batch's program fails where the function does, takes what a single run takes, and leaves plugins be."""

import multiprocessing
import os
import threading

import numpy as np
import pytest
from scipy import optimize, special, stats

import almton_core as almton
from almton_core.plugins.registry import registry

ROWS = np.random.default_rng(0).normal(2.0, 1.0, (6, 20))


def normal(p, d):
    return d.size * p[1] + 0.5 * np.sum((d - p[0]) ** 2) * np.exp(-2.0 * p[1])


def normal_slope(p, d):
    precision = np.exp(-2.0 * p[1])
    return np.array([np.sum(p[0] - d) * precision, d.size - np.sum((d - p[0]) ** 2) * precision])


def assert_on_a_program(runs):
    assert runs.note == "Traced, and run as a program with exact derivatives."
    assert "Single runs" not in repr(runs)


def test_no_run_ends_outside_the_domain_of_a_distribution():
    draws = map(np.random.default_rng, range(100))
    samples = np.array([each.chisquare(each.uniform(0.2, 5.0), 30) for each in draws])
    runs = almton.minimize_many(lambda p, d: -stats.chi2.logpdf(d, p[0]).sum(), [10.0], samples)
    wanted = [
        optimize.brentq(lambda k, d=d: special.digamma(k / 2) - np.log(d / 2).mean(), 1e-3, 100.0)
        for d in samples
    ]
    assert_on_a_program(runs)
    np.testing.assert_allclose(runs.x[:, 0], wanted, rtol=1e-9)


@pytest.mark.parametrize(
    ("term", "outside"),
    [
        (lambda p: stats.norm.cdf(1.0, 0.0, p), -1.0),
        (lambda p: stats.gamma.logpdf(1.0, p), -0.5),
        (lambda p: stats.t.logpdf(1.0, p), -3.0),
        (lambda p: stats.poisson.pmf(0, p), -1.0),
        (lambda p: stats.binom.pmf(0, 4, p), -0.5),
        (lambda p: stats.expon.ppf(p), -0.5),
        (lambda p: stats.norm(0.0, p).sf(1.0), -1.0),
    ],
)
def test_a_start_that_scipy_refuses_is_an_error(term, outside):
    starts = [[0.5]] * 7 + [[outside]]
    runs = almton.minimize_many(lambda p, d: (p[0] - d) ** 2 + 1e-3 * term(p[0]), starts, np.full(8, 0.4))
    assert np.isnan(term(outside))
    assert_on_a_program(runs)
    assert runs.status.tolist() == [almton.Status.CONVERGED] * 7 + [almton.Status.ERROR]


def test_complex_data_keep_their_imaginary_parts():
    data = np.linspace(1.0, 2.0, 40) + 0j
    data[17] += 1j
    runs = almton.minimize_many(lambda x, d: (x[0] - abs(d)) ** 2, [0.0], data)
    np.testing.assert_allclose(runs.x[:, 0], np.abs(data))


@pytest.mark.parametrize(
    ("fun", "jac"), [(normal, normal_slope), (lambda p, d: (normal(p, d), normal_slope(p, d)), True)]
)
def test_a_gradient_leaves_the_runs_on_their_program(fun, jac):
    runs = almton.minimize_many(fun, [0.0, 0.0], ROWS, jac=jac)
    assert_on_a_program(runs)
    np.testing.assert_allclose(runs.x, np.c_[ROWS.mean(axis=1), np.log(ROWS.std(axis=1))], atol=1e-12)


@pytest.mark.parametrize("n", [1, 3, 5, 8, 12])
def test_any_number_of_blocks_of_directions(n):
    random = np.random.default_rng(n)
    design = random.normal(size=(60, n)) / np.sqrt(n)
    counts = random.poisson(5.0 * np.exp(design @ random.normal(size=n)), (4, 60))

    def poisson(p, y):
        return np.sum(5.0 * np.exp(design @ p) - y * (design @ p))

    runs = almton.minimize_many(poisson, np.zeros(n), counts)
    assert_on_a_program(runs)
    for run, y in zip(runs, counts, strict=True):
        means = 5.0 * np.exp(design @ run.x)
        np.testing.assert_allclose(design.T @ (means - y), 0.0, atol=1e-9)
        np.testing.assert_allclose(run.hess, design.T @ (means[:, None] * design), rtol=1e-11, atol=1e-11)


def test_a_branch_that_is_undefined_is_an_edge():
    def fun(p, d):
        if p[0] <= 0.0:
            raise ValueError
        return d * p[0] - np.log(p[0])

    rates = np.array([0.5, 5.0, 50.0, 500.0])
    runs = almton.minimize_many(fun, [3.0], rates)
    assert_on_a_program(runs)
    np.testing.assert_allclose(runs.x[:, 0], 1.0 / rates)


@pytest.mark.parametrize("jac", [None, lambda x, *_: 2.0 * (x - 1.0)])
def test_a_source_above_tracing_serves_a_batch(monkeypatch, jac):
    class Own(almton.TaylorOracle):
        name, priority = "own", 99

        def __init__(self, objective):
            if objective.jac is not jac:
                raise almton.UnsupportedObjectiveError
            self.value = objective.value

        def value(self, x): ...

        def gradient(self, x):
            return 2.0 * (x - 1.0)

        def hessian(self, x):
            return np.array([[2.0]])

        def third(self, x):
            return np.zeros((1, 1, 1))

    monkeypatch.setitem(vars(registry()), "automatic_sources", [Own, *registry().automatic_sources])
    starts = almton.multistart(lambda x: (x[0] - 1.0) ** 2, np.linspace(2.0, 3.0, 100), jac=jac)
    runs = almton.minimize_many(lambda x, d: (x[0] - 1.0) ** 2 + d, [2.0], np.arange(3.0), jac=jac)
    assert (starts.best.derivatives, runs[2].derivatives) == ("own", "own")
    assert '"own"' in runs.note


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_that_is_forked_beside_a_busy_batch_runs_its_own():
    def solve():
        assert almton.minimize_many(normal, [0.0, 0.0], np.tile(ROWS, (50, 1))).success.all()

    def keep_busy():
        while not stop.is_set():
            solve()

    solve()
    stop, busy = threading.Event(), threading.Thread(target=keep_busy)
    busy.start()
    try:
        for _ in range(5):
            child = multiprocessing.get_context("fork").Process(target=solve, daemon=True)
            child.start()
            child.join(60)
            assert child.exitcode == 0
    finally:
        stop.set()
        busy.join()


def test_threads_give_the_same_answers():
    rows = np.random.default_rng(1).normal(2.0, 1.0, (200, 20))
    alone, shared = (almton.minimize_many(normal, [0.0, 0.0], rows, workers=each) for each in (None, 2))
    assert_on_a_program(shared)
    np.testing.assert_array_equal(shared.x, alone.x)


def test_an_interrupt_keeps_the_runs_that_had_finished():
    def fun(p, d):
        if d > 0.0:
            return np.cosh(p[0] - d)
        if type(p) is np.ndarray:
            return 0.0
        raise KeyboardInterrupt

    data = np.linspace(1.0, 2.0, 1000)
    data[500] = -1.0
    with pytest.raises(KeyboardInterrupt) as caught:
        almton.minimize_many(fun, [0.0], data)
    runs = caught.value.result
    np.testing.assert_allclose(runs.x[:500, 0], data[:500])
    assert runs.status.tolist() == [almton.Status.CONVERGED] * 500 + [almton.Status.INTERRUPTED] * 500
