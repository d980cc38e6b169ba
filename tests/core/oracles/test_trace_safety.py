"""A trace that is wrong, or cannot be made, is never used; and making one leaves nothing behind."""

import math
import queue
import signal
import sys
import threading
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from almton_core import UnsupportedObjectiveError, minimize, taylor_oracle
from almton_core.oracles.graph import elementwise
from almton_core.oracles.graph.operations import Op, fixed
from almton_core.oracles.tracing import rebinding, recording, tape, trace

pytestmark = pytest.mark.filterwarnings("error")
BUFFER = np.zeros(2)


def bowl(x):
    return np.sum(np.cosh(x - [1.0, 2.0]))


def swallows_errors(x):
    try:
        first = math.cosh(x[0] - 1)
    except Exception:
        first = 1.0
    return first + np.cosh(x[1] - 2)


def writes_to_outer_buffer(x):
    np.subtract(x, [1.0, 2.0], out=BUFFER)
    return np.sum(np.cosh(BUFFER)) + 0.0 * x[0]


def iterates(x):
    root = 1.0 + x[0] ** 2
    while abs(root * root - (1.0 + (x[0] - 1) ** 2)) > 1e-14 * root * root:
        root = 0.5 * (root + (1.0 + (x[0] - 1) ** 2) / root)
    return root + (x[1] - 2) ** 2


@pytest.mark.parametrize(
    "f",
    [
        lambda x: math.cosh(x[0] - 1) + math.cosh(x[1] - 2),
        lambda x: bowl(x) if x[0] > 0.5 else 10.0 - x[0] + (x[1] - 2) ** 2,
        lambda x: max(bowl(x), 1.0),
        lambda x: np.sum(np.cosh(x - [1.0, 2.0])[x > -9]),
        lambda x: np.sum(special.i0(x - [1.0, 2.0])),
        swallows_errors,
        iterates,
    ],
)
def test_scalar_code_and_branches_trace_to_the_right_answer(f):
    result = minimize(f, [0.0, 0.0], derivatives="traced")
    assert (result.success, result.derivatives) == (True, "traced")
    np.testing.assert_allclose(result.x, [1.0, 2.0], rtol=1e-8)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x: 9 * bowl(x) + special.dawsn(bowl(x)), "dawsn"),
        (lambda x: np.sum(np.abs(x - [1.0, 2.0] + 1j) ** 2), "complex"),
        (lambda x: bowl(x) if isinstance(x, np.ndarray) else bowl(2 * x), "values"),
        (writes_to_outer_buffer, "out="),
    ],
)
def test_falls_back_to_the_right_answer_and_says_why(f, reason):
    result = minimize(f, [0.0, 0.0])
    assert (result.success, result.derivatives) == (True, "finite-differences")
    assert reason in result.derivatives_note
    np.testing.assert_allclose(result.x, [1.0, 2.0], rtol=1e-8)
    with pytest.raises(UnsupportedObjectiveError, match=reason):
        taylor_oracle(f, [0.0, 0.0], derivatives="traced")


def test_a_trace_that_is_right_only_near_the_start_is_replaced_at_the_answer():
    def f(x):
        extra = np.sum(np.maximum(x - 0.5, 0.0) ** 4) if isinstance(x, np.ndarray) else 0.0
        return bowl(x) + extra

    oracle = taylor_oracle(f, [0.0, 0.0])
    result = minimize(oracle, [0.0, 0.0])
    assert (oracle.name, oracle.note, result.derivatives) == ("traced", "", "finite-differences")
    gradient = np.sinh(result.x - [1.0, 2.0]) + 4 * (result.x - 0.5) ** 3
    assert result.success
    assert np.abs(gradient).max() < 1e-8


def test_a_wrong_rule_of_differentiation_is_caught_by_the_slope(monkeypatch):
    wrong = Op("wrong", fixed(np.sinh), (lambda y, a: y,))
    monkeypatch.setitem(elementwise.BUILDERS, "sinh", partial(elementwise.elementwise, wrong))
    assert "slope" in taylor_oracle(lambda x: np.sinh(x[0]), [1.0]).note


def test_a_reused_oracle_follows_changes_in_the_data():
    target = np.array([1.0, 2.0])
    oracle = taylor_oracle(lambda x: np.sum(np.cosh(x - target)), [0.0, 0.0])
    target[:] = 3.0, -1.0
    result = minimize(oracle, [0.0, 0.0])
    assert (result.success, result.derivatives) == (True, "traced")
    np.testing.assert_allclose(result.x, target, rtol=1e-12)


def test_a_reused_oracle_is_not_traced_again(monkeypatch):
    oracle, traces = taylor_oracle(bowl, [0.0, 0.0]), []
    monkeypatch.setattr(recording, "record", lambda *args, **options: traces.append(args))
    assert all(minimize(oracle, start).success for start in ([5.0, 5.0], [-3.0, 0.0], [1.0, 2.0]))
    assert not traces


def test_moves_off_a_point_where_the_formula_is_singular_but_f_is_smooth():
    result = minimize(lambda x: np.cosh(np.linalg.norm(x)) - x[0], [0.0, 0.0])
    assert result.success
    assert "not finite" in result.derivatives_note
    np.testing.assert_allclose(result.x, [np.arcsinh(1.0), 0.0], atol=1e-9)


def test_random_numbers_are_not_frozen_into_a_trace():
    random = np.random.default_rng(0)
    assert "different values" in taylor_oracle(lambda x: bowl(x) + 1e-6 * random.normal(), [0.0, 0.0]).note


def test_what_is_kept_out_of_reach_acts_as_numbers():
    hidden = []

    def keep(x, value):
        yield x, value

    def f(x):
        hidden.append(keep(x.copy(), value := bowl(x)))
        return value

    assert minimize(f, [0.5, 0.0]).derivatives == "traced"
    log = [next(each) for each in hidden]
    assert any(not isinstance(x, np.ndarray) for x, _ in log)
    points, values = (np.array(each, dtype=float) for each in zip(*log, strict=True))
    np.testing.assert_allclose(values, [bowl(x) for x in points])
    assert all(f"{value:.3f}" == f"{bowl(x):.3f}" and value > 0 for x, value in log)


def test_no_name_is_rebound_for_other_code():
    seen = queue.SimpleQueue()
    look = {"at": lambda: seen.put((np.asarray, np.zeros, float))}

    def f(x):
        look["at"]()
        return bowl(np.asarray(x, dtype=float))

    assert taylor_oracle(f, [0.0, 0.0]).name == "traced"
    assert {seen.get() for _ in range(seen.qsize())} == {(np.asarray, np.zeros, float)}


def test_a_very_long_loop_is_given_up(monkeypatch):
    monkeypatch.setattr(tape, "MAX_NODES", 100)
    assert "too many" in taylor_oracle(lambda x: sum((x[0] - k) ** 2 for k in range(200)), [0.0]).note


@pytest.mark.parametrize(
    "single", [lambda x: x.astype(np.float32), lambda x: np.asarray(x, np.float32), lambda x: np.float32(x)]
)
def test_single_precision_is_reported(single):
    oracle = taylor_oracle(lambda x: float(np.sum(np.cosh(single(x) - 1.7))), [0.0, 0.3])
    assert (oracle.name, oracle.precision) == ("traced", np.finfo(np.float32).eps)
    np.testing.assert_allclose(minimize(oracle, [0.0, 0.3]).x, 1.7, rtol=1e-5)


@pytest.mark.parametrize(
    "copy",
    [
        lambda x: x.astype(np.float32),
        lambda x: np.array(x, np.float16),
        lambda x: np.sum(x, dtype=np.float32),
        lambda x: np.zeros_like(x, np.float32).__iadd__(x),
    ],
)
def test_only_what_the_value_depends_on_sets_the_precision(copy):
    log = []
    logged = taylor_oracle(lambda x: log.append(copy(x)) or 1e6 + bowl(x), [0.0, 0.5])
    assert (logged.name, logged.precision) == ("traced", np.finfo(float).eps)
    np.testing.assert_allclose(minimize(logged, [0.0, 0.5]).x, [1.0, 2.0], rtol=1e-8)
    assert taylor_oracle(lambda x: bowl(copy(x)), [0.0, 0.5], derivatives="traced").precision > 1e-8


@pytest.mark.parametrize("power", [2, 4])
def test_a_reused_oracle_follows_a_change_that_vanishes_at_the_start(power):
    penalty = [1.0]
    oracle = taylor_oracle(lambda x: bowl(x) + penalty[0] * np.sum(x**power), [0.0, 0.0])
    penalty[0] = 10.0
    result = minimize(oracle, [0.0, 0.0])
    assert (result.success, result.derivatives) == (True, "traced")
    np.testing.assert_allclose(np.sinh([1.0, 2.0] - result.x), 10 * power * result.x ** (power - 1))


def broken(*args, **options):
    raise RuntimeError("it has changed")


class Shifted:
    def cost(self, x):
        return math.exp(bowl(x)) - stats.gumbel_r.logpdf(1.0, x[0])


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(rebinding._Globals, "__missing__", lambda self, name: {}[name]),
        lambda patch: patch.setattr(rebinding, "FunctionType", broken),
        lambda patch: patch.setattr("almton_core.oracles.tracing.callers.sys", None),
        lambda patch: patch.setitem(sys.modules, recording.__name__, None),
        lambda patch: patch.setattr(rebinding.Distribution, "_formula", broken),
        lambda patch: patch.setattr(rebinding.Distribution, "_formula", lambda self, name, y, loc: y * loc),
        lambda patch: patch.setattr("almton_core.oracles.graph.derivatives.AlongDirections", broken),
    ],
    ids=["globals", "functions", "frames", "import", "no formula", "another formula", "the Hessian"],
)
def test_a_change_in_private_ground_leads_to_differences(change, monkeypatch):
    monkeypatch.setattr(trace, "program_derivatives", lambda *_: None)
    assert minimize(Shifted().cost, [0.0, 1.0]).derivatives == "traced"
    change(monkeypatch)
    result = minimize(Shifted().cost, [0.0, 1.0])
    assert (result.success, result.derivatives) == (True, "finite-differences")
    assert result.derivatives_note.startswith("Not traced")
    np.testing.assert_allclose(result.x, [1.0, 2.0], rtol=1e-6)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs signals between threads")
def test_ctrl_c_inside_casadi_stops_the_run(monkeypatch):
    """CasADi discards what its Python helpers raise, so the signal is sent from inside one."""
    casadi, main = pytest.importorskip("casadi"), threading.main_thread().ident
    z = casadi.SX.sym("z", 2)
    function = casadi.Function("f", [z], [(z[0] - 1) ** 2 + casadi.cosh(z[1] - z[0])])
    helper, pressed = casadi.casadi.DM_from_array, []

    def press(*args, **options):
        if not pressed:
            pressed.append(True)
            signal.pthread_kill(main, signal.SIGUSR1)
        return helper(*args, **options)

    for module in (casadi, casadi.casadi):
        monkeypatch.setattr(module, "DM_from_array", press)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            minimize(function, [0.0, 0.0])
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert minimize(bowl, [0.0, 0.0]).success
