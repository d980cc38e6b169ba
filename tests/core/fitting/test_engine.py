"""One engine runs a single fit and each row of a batch, and says what has run."""

import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import almton_core as almton
from almton_comparators.problems.batches import MODELS, draw
from almton_comparators.problems.hard_fits import FIT_FAMILIES, draw_fit
from almton_core import Status

T = np.linspace(0.0, 4.0, 20)
START = [4.0, 1.0, 0.0]


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def noise(size, *shape):
    return np.random.default_rng(0).normal(0.0, size, shape)


def decays(count):
    return decay(T, 5.0, 1.3, 0.5) + noise(0.05, count, T.size)


def misfit(p):
    return decay(T, *p) - decays(1)[0]


def single(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            return almton.curve_fit(*args, full_output=True, **options)[2]["result"]
        except RuntimeError as error:
            return error.result


def untraceable(f):
    return lambda x, *p: np.frombuffer(f(x, *p).tobytes())


def assert_identical(f, x, rows, p0, is_traced, **options):
    f = f if is_traced else untraceable(f)
    fits = almton.curve_fit_many(f, x, rows, p0, **options)
    assert fits.note.startswith("Traced" if is_traced else "Looped")
    for fit, y in zip(fits, rows, strict=True):
        alone = single(f, x, y, p0, **options, **({"derivatives": "traced"} if is_traced else {}))
        assert (fit.message, fit.nit, fit.derivatives) == (alone.message, alone.nit, alone.derivatives)
        np.testing.assert_array_equal(fit.x, alone.x)
        np.testing.assert_array_equal(fit.covariance, alone.covariance)
        assert fit.cost == alone.cost


@given(
    name=st.sampled_from(list(MODELS)),
    seed=st.integers(0, 2**16),
    is_traced=st.booleans(),
    loss=st.sampled_from(["linear", "soft_l1", "huber"]),
    is_bounded=st.booleans(),
    is_weighted=st.booleans(),
)
def test_a_row_and_a_single_fit_are_identical(name, seed, is_traced, loss, is_bounded, is_weighted):
    model = MODELS[name]
    random = np.random.default_rng(seed)
    rows = draw(model, 3)
    rows = rows + random.normal(size=rows.shape) * rows.std() * [[0.0], [0.1], [3.0]]
    start = np.array(model.start, float)
    options = {"loss": loss}
    if is_bounded:
        room = (np.abs(start) + 0.1) * random.uniform(0.01, 0.9, start.size)
        options["bounds"] = start - room, start + room
    if is_weighted:
        options["sigma"] = random.uniform(0.5, 2.0, rows.shape[1])
    assert_identical(partial(model.f, np), model.x, rows, start, is_traced, **options)


@given(family=st.sampled_from(list(FIT_FAMILIES)), seed=st.integers(0, 2**16), is_traced=st.booleans())
def test_so_are_hard_ones(family, seed, is_traced):
    case = draw_fit(family, seed)
    assert_identical(case.f, case.x, [case.y[::-1], case.y], case.p0, is_traced, bounds=case.bounds)


def test_the_cost_is_that_of_x_beside_kinks():
    def saturating(t, a, b, top):
        return np.clip(a * t + b, 0.0, top)

    x = np.linspace(0.1, 4.0, 40)
    y = saturating(x, 2.0, -1.0, 4.0) + noise(0.3, 200, 40)
    fits = almton.curve_fit_many(saturating, x, y, [2.0, -1.0, 4.0])
    assert fits.success.mean() > 0.5
    np.testing.assert_allclose(
        fits.cost, 0.5 * np.sum((saturating(x, *fits.x.T[..., None]) - y) ** 2, axis=1)
    )


def test_no_row_depends_on_another_where_the_model_branches():
    def broken(t, a, at, b):
        return np.array([a if each < at else a + b * (each - at) for each in t])

    truths = np.array([1.0, 2.0, 1.5]) * np.random.default_rng(2).uniform(0.5, 1.5, (30, 3))
    y = np.array([broken(T, *each) for each in truths]) + noise(0.4, 30, T.size)
    ahead, back = (almton.curve_fit_many(broken, T, rows, [1.0, 2.0, 1.5]) for rows in (y, y[::-1]))
    np.testing.assert_array_equal(ahead.x, back.x[::-1])
    np.testing.assert_array_equal(ahead.status, back.status[::-1])


@pytest.mark.parametrize("f", [decay, untraceable(decay)])
def test_a_huge_signal_is_found_from_the_default_start(f):
    fits = almton.curve_fit_many(f, T, 1e12 * decays(3), np.ones(3))
    assert fits.success.all()
    wanted = [optimize.curve_fit(decay, T, y, START)[0][1] for y in decays(3)]
    np.testing.assert_allclose(fits.x[:, 1], wanted, rtol=1e-4)


def test_lifetimes_are_found_from_a_poor_start():
    t = np.arange(10.0, 90.0, 10.0)
    lifetimes = np.linspace(20.0, 200.0, 40)
    y = 2000.0 * np.exp(-t / lifetimes[:, None]) + noise(20.0, 40, 8)
    fits = almton.curve_fit_many(lambda t, a, life: a * np.exp(-t / life), t, y, [100.0, 500.0])
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], lifetimes, rtol=0.15)


def test_a_model_in_single_precision():
    fits = almton.curve_fit_many(
        lambda t, *p: decay(t.astype("f4"), *np.float32(p)), T, decays(6), np.ones(3)
    )
    np.testing.assert_allclose(fits.x, almton.curve_fit_many(decay, T, decays(6)).x, rtol=1e-2)


def test_a_short_pulse_in_unix_seconds_has_its_errors():
    def pulse(t, a, centre, width, c):
        return a * np.exp(-0.5 * ((t - centre) / width) ** 2) + c

    epoch = 1.7e9
    x = epoch + 0.1 * T
    y = pulse(x, 3.0, epoch + 0.2, 0.04, 0.5) + noise(0.05, 20)
    wanted = np.sqrt(optimize.curve_fit(pulse, x - epoch, y, [2.0, 0.19, 0.05, 0.0])[1].diagonal())
    np.testing.assert_allclose(single(pulse, x, y, [2.0, epoch + 0.19, 0.05, 0.0]).errors, wanted, rtol=0.05)


def test_a_parameter_at_zero_moves_among_huge_data():
    y = 1e18 * (3.0 * T + 2.0 + noise(0.05, 20))
    np.testing.assert_allclose(
        single(lambda t, a, b: a * t + b, T, y, [1e18, 0.0]).x, np.polyfit(T, y, 1), 1e-5
    )


def test_the_slopes_of_a_parameter_on_its_bound_are_those_at_the_answer():
    fit = single(decay, T, decays(1)[0], [1.0, 0.5, 1.0], bounds=(-9.0, [9.0, 0.9, 9.0]))
    assert fit.active_mask.tolist() == [0, 1, 0]
    np.testing.assert_allclose(fit.jac[:, 1], -T * fit.x[0] * np.exp(-0.9 * T), rtol=1e-5)


class Tripling(almton.Strategy):
    name = "tripling"
    proposals = 0

    def start(self, model):
        return 0.0

    def propose(self, state, model):
        self.proposals += 1
        return model.solve(state)

    def update(self, state, model, trial, rho):
        return state / 3.0 if rho >= self.eta else max(3.0 * state, 1e-3 * model.alpha_lm, 1e-8)


def test_a_result_names_the_engine_unless_something_else_is_named():
    for options in ({}, {"strategy": "valley", "backend": "direct"}):
        row = almton.curve_fit_many(decay, T, decays(1), START, **options)[0]
        for fit in (row, almton.least_squares(misfit, START, **options)):
            assert (fit.model, fit.strategy, fit.backend) == ("gauss-newton", "levenberg-marquardt", "none")
        assert row.derivatives == "traced"


def test_a_strategy_that_is_named_is_used():
    strategy = Tripling()
    alone = single(decay, T, decays(1)[0], START, strategy=strategy)
    assert alone.success
    assert alone.strategy == "tripling"
    assert strategy.proposals >= alone.nit - 1 > 0
    row = almton.curve_fit_many(decay, T, decays(1), START, strategy=Tripling())[0]
    names = "strategy", "model", "derivatives", "nsub"
    assert [row[name] for name in names] == [alone[name] for name in names]


def test_a_backend_that_is_named_is_used(monkeypatch):
    backend = pytest.importorskip("almton_backend_clarabel")
    (kind,) = (each for each in vars(backend).values() if getattr(each, "name", "") == "clarabel")
    calls = []
    solve = kind.solve
    monkeypatch.setattr(kind, "solve", lambda *given, **options: calls.append(1) or solve(*given, **options))
    fit = almton.least_squares(misfit, START, backend="clarabel")
    assert (fit.success, fit.backend) == (True, "clarabel")
    assert calls


@pytest.mark.parametrize(("n", "options"), [(3, {}), (401, {}), (3, {"strategy": Tripling()})])
def test_a_callback_gets_the_cost_and_the_residuals(n, options):
    gaps = []

    def watch(intermediate_result):
        r = intermediate_result.x**2 - 2.0
        gaps.append(np.abs(intermediate_result.fun - r).max() + abs(intermediate_result.cost - 0.5 * r @ r))

    almton.least_squares(lambda p: p**2 - 2.0, np.ones(n), callback=watch, **options)
    assert max(gaps) < 1e-10


def test_scipys_other_ways_to_call(capsys):
    with ThreadPoolExecutor(1) as pool:
        assert almton.least_squares(misfit, START, workers=partial(pool.map, chunksize=2)).success
    fit = almton.least_squares(lambda p, a, b: p - [a, b], [0, 0], args=np.array([2.0, 3.0]), verbose=1)
    np.testing.assert_allclose(fit.x, [2.0, 3.0])
    assert "CONVERGED" in capsys.readouterr().out


def test_a_program_runs_on_threads_with_the_same_answers():
    y = decays(30_000)
    wanted = almton.curve_fit_many(decay, T, y, START)
    lock = threading.Lock()
    # A lock cannot be sent to another process.
    fits = almton.curve_fit_many(lambda t, a, k, c: lock and decay(t, a, k, c), T, y, START, workers=2)
    np.testing.assert_array_equal(fits.x, wanted.x)
    np.testing.assert_array_equal(fits.covariance, wanted.covariance)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no timer signal")
def test_ctrl_c_stops_a_program(workers):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    t = np.linspace(0.0, 4.0, 3000)
    y = np.broadcast_to(decay(t, 5.0, 1.3, 0.5) + noise(0.05, t.size), (200_000, t.size))
    almton.curve_fit_many(decay, t, y[:2], START)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 1.0)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            almton.curve_fit_many(decay, t, y, START, workers=workers)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0.0)
        signal.signal(signal.SIGALRM, before)
    fits = caught.value.result
    assert Status.INTERRUPTED in fits.status
    assert (fits.success | (fits.status == Status.INTERRUPTED)).all()


@pytest.mark.parametrize("f", [decay, untraceable(decay)])
def test_maxtime_ends_each_row(f):
    fits = almton.curve_fit_many(f, T, decays(3), START, maxtime=0.0)
    assert fits.status.tolist() == [Status.MAX_TIME] * 3
    assert np.isnan(fits.errors).all()
