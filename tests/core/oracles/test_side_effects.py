"""A trace's call is a call like any other: counted, timed and never undone. Only its stand-ins go."""

import gc
import json
import logging
import math
import queue
import threading
import time
import weakref
from collections import OrderedDict, defaultdict, deque, namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad

from almton_core import UnsupportedObjectiveError, minimize, taylor_oracle
from almton_core.oracles.graph.program import Program
from almton_core.oracles.tracing import survivors
from almton_core.oracles.tracing.tape import Tape

CALLS, LAST, SETTINGS = 0, None, ModuleType("settings")
Entry = namedtuple("Entry", "x value")


def bowl(x):
    return np.sum(np.cosh(x - [1.0, 2.0]))


def is_plain(value):
    if isinstance(value, list | tuple | deque | dict):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float | int | None) or (type(value) is np.ndarray and value.dtype == float)


@dataclass(frozen=True, slots=True)
class Slotted:
    last: object = None


class Model:
    shared = None

    def __init__(self):
        self.slotted, self.space, self.table = Slotted(), SimpleNamespace(), {}
        self.log, self.recent, self.nested = [], deque(maxlen=50), defaultdict(list)
        self.objects = np.zeros(9, object)

    def keep(self, x, value):
        global LAST
        LAST = SETTINGS.last = self.last = self.space.last = Model.shared = Model.added = value
        object.__setattr__(self.slotted, "last", x)
        self.objects[len(self.log)] = self.table[len(self.log)] = value
        self.nested[len(self.log)].append({"entry": Entry(x, value)})
        self.recent.appendleft(value)
        self.log.append((x, value))


@pytest.mark.parametrize("ending", [lambda v: v, math.exp, lambda v: np.fft.fft(v * np.ones(1)).real[0]])
def test_no_stand_in_stays(ending):
    model, cell, kept = Model(), None, []

    def f(x):
        nonlocal cell
        # Real calls would overwrite what a trace left.
        if not isinstance(x, np.ndarray):
            model.keep(x, cell := bowl(x))
            kept.append(cell)
        return ending(bowl(x))

    taylor_oracle(f, [0.5, 0.5])
    places = [LAST, cell, kept, Model.shared, model.slotted.last, model.objects.tolist(), vars(model.space)]
    places += [
        getattr(owner, name, None) for owner, name in ((model, "last"), (Model, "added"), (SETTINGS, "last"))
    ]
    assert is_plain([*places, model.log, model.recent, model.table, model.nested])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("what", ["column", "number", "row"])
def test_no_stand_in_stays_in_a_table(what):
    pandas = pytest.importorskip("pandas")
    frame, log = pandas.DataFrame({"y": [1.0, 2.0]}), pandas.DataFrame({"loss": [9.0]})

    def f(x):
        if what == "row":
            log.loc[len(log)] = [bowl(x)]
        elif not isinstance(x, np.ndarray):
            frame["kept"] = x if what == "column" else x[0]
        return bowl(x)

    np.testing.assert_allclose(minimize(f, [0.5, 0.5]).x, [1.0, 2.0], rtol=1e-6)
    assert is_plain([frame.to_numpy().tolist(), log.to_numpy().tolist()])
    assert frame["y"].tolist() == [1.0, 2.0]
    assert log["loss"][0] == 9.0


@pytest.mark.parametrize("name", ["head", "r"])
def test_a_buffer_and_its_view_stay_joined(name):
    r = np.zeros(4)
    fit = SimpleNamespace(r=r, head=r[:2])

    def loss(p):
        fit.r[:] = [-1, -2, 0, 0]
        if name == "head":
            fit.head += p
        else:
            fit.r += np.append(p, [0, 0])
        return np.sum((fit.r if name == "head" else fit.head) ** 2) + p @ p

    np.testing.assert_allclose(minimize(loss, [3.0, 3.0]).x, [0.5, 1.0], rtol=1e-6)
    assert fit.r is r
    assert fit.head.base is r
    np.testing.assert_allclose(r, [-0.5, -1, 0, 0], rtol=1e-6)


def test_logs_stay_in_step():
    numbers, points, losses = [], [], []

    def f(x):
        numbers.append(len(numbers))
        points.append(x)
        losses.append(bowl(x))
        return losses[-1]

    assert minimize(f, [0.0, 0.0], derivatives="traced").success
    assert len(numbers) == len(points)
    assert json.loads(json.dumps(losses)) == [bowl(x) for x in points]


def test_what_another_thread_writes_during_a_trace_is_kept():
    log, state, start, done = [], {}, threading.Event(), threading.Event()

    def other():
        start.wait(30)
        log.insert(0, -1.0)
        state["other"] = 1.0
        done.set()

    def f(x):
        log.append(bowl(x))
        if not isinstance(x, np.ndarray):
            start.set()
            done.wait(30)
        return bowl(x)

    (thread := threading.Thread(target=other)).start()
    taylor_oracle(f, [0.0, 0.0], derivatives="traced")
    thread.join()
    assert (log[:3], state) == ([-1.0, bowl(np.zeros(2)), bowl(np.zeros(2))], {"other": 1.0})
    assert is_plain(log)


def long_way(terms):
    for _ in range(400):
        terms = np.log(np.exp(terms))
    return terms.sum()


DESIGN, HIDDEN = np.eye(300, 2), {"asarray": np.asarray}
# Traced as it is, traced when rebound, and refused in several ways.
ENDINGS = {
    "plain": bowl,
    "rebound": lambda x: math.exp(bowl(np.asarray(x, float))),
    "float": lambda x: quad(np.exp, 0, x[0])[0] - 2 * x[0] + bowl(x),
    "function": lambda x: np.fft.fft(bowl(x) * np.ones(1)).real[0],
    "dot": lambda x: np.sum(special.expit(DESIGN.dot(x)) * 0.0) + bowl(x),
    "objects": lambda x: long_way(np.cosh(HIDDEN["asarray"](x) - 1)),
    "keyword": lambda x: np.sum(np.cosh(x - 1), initial=0.0),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_a_call_did_stays_done(ending, tmp_path):
    g, in_cell, before = ENDINGS[ending], 0, CALLS

    class Simulation:
        calls = 0

        def __init__(self):
            self.file, self.log = (tmp_path / "log").open("a"), []

        def __call__(self, x):
            global CALLS
            nonlocal in_cell
            CALLS, in_cell, self.calls = CALLS + 1, in_cell + 1, self.calls + 1
            (tmp_path / f"run{self.calls}").mkdir()
            value = g(x)
            self.file.write(f"{value}\n")
            self.file.close()
            self.file = (tmp_path / "log").open("a")
            self.log.append((x, value))
            return value

    result = minimize(simulation := Simulation(), [0.0, 1.5])
    simulation.file.close()
    assert result.success
    assert (result.derivatives == "traced") == (ending in ("plain", "rebound"))
    written = [float(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert {CALLS - before, in_cell, simulation.calls, len(simulation.log), len(written)} == {result.nfev}
    assert is_plain(simulation.log)
    np.testing.assert_allclose([value for _, value in simulation.log], [g(x) for x, _ in simulation.log])
    np.testing.assert_array_equal(simulation.log[-1][0], result.x)


@pytest.mark.parametrize("x0", [[0.0, 1.5], [0.5, 1.5]], ids=["at a tie", "elsewhere"])
@pytest.mark.parametrize("g", [ENDINGS["float"], ENDINGS["keyword"], lambda x: abs(math.exp(x[0]) + 1j)])
def test_a_failed_trace_takes_three_calls_at_most(g, x0):
    calls = []
    with pytest.raises(UnsupportedObjectiveError):
        taylor_oracle(lambda x: calls.append(1) or g(x), x0, derivatives="traced")
    assert len(calls) <= 3


def test_an_interrupted_trace_leaves_old_entries_and_plain_numbers():
    memo = dict.fromkeys(range(1000))

    def f(x):
        memo[len(memo)] = x[0]
        if not isinstance(x, np.ndarray):
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt):
        minimize(f, [0.0, 0.0])
    assert list(memo)[:1002] == list(range(1002))
    assert is_plain(memo)


@pytest.mark.parametrize("kind", [dict, OrderedDict, set])
def test_x_may_be_a_key(kind):
    memo = kind()

    def f(x):
        key = tuple(x + len(memo))
        memo.add(key) if kind is set else memo.setdefault(key, 1)
        return bowl(x)

    assert "key" in taylor_oracle(f, [0.0, 0.0]).note
    assert len(memo) >= 3
    assert is_plain(list(memo))


def test_no_stand_in_stays_in_many_objects():
    parts = [SimpleNamespace(log=[]) for _ in range(3000)]

    def f(x):
        for part in parts:
            part.log.append(x[0])
        return bowl(x)

    result = minimize(f, [0.5, 0.5], derivatives="traced")
    assert all(len(part.log) == result.nfev and is_plain(part.log) for part in parts)


def test_no_stand_in_stays_where_fun_does_not_lead(caplog):
    def f(x):
        logging.getLogger("fit").warning("%s gives %s", x, value := bowl(x))
        return value

    result = minimize(f, [0.5, 0.5])
    assert (result.derivatives, len(caplog.records)) == ("traced", result.nfev)
    assert is_plain([record.args for record in caplog.records])


def test_no_stand_in_stays_on_a_class_where_fun_does_not_lead():
    record = type("Record", (), {"last": None})
    weak = weakref.ref(record)

    def f(x):
        if not isinstance(x, np.ndarray):
            weak().last = x
        return bowl(x) + 0.0 * (weak().last is None)

    assert taylor_oracle(f, [0.5, 0.5]).name == "traced"
    assert is_plain(record.last)
    assert record.last.tolist() == [0.5, 0.5]


def test_no_stand_in_for_an_object_or_a_function_stays():
    kept = []

    class Fit:
        def cost(self, x):
            self.noise, self.me = stats.norm(x[0], 2.0), self
            if not isinstance(x, np.ndarray):
                kept.append([self, bowl, np, np.sum, self.noise])
            return math.exp(bowl(x))

    assert minimize((fit := Fit()).cost, [0.5, 0.5]).derivatives == "traced"
    assert all(map(lambda a, b: a is b, kept[-1], [fit, bowl, np, np.sum]))
    assert (type(kept[-1][4]), kept[-1][4].mean()) == (type(stats.norm()), 0.5)
    assert fit.me is fit


def entries_read(monkeypatch, size, keeps):
    """The entries that the search reads, when f could reach this many things that it does not touch."""
    read, clean = [], survivors._Search._clean

    class Large(type("Base", (), {f"method{i}": lambda self: Model for i in range(size // 100)})):
        def __init__(self):
            self.state = SimpleNamespace(log=[1.0] * size)
            self.table, self.parts = dict.fromkeys(range(size), 1.0), [[i] for i in range(size)]

        def loss(self, x):
            if keeps:
                self.state.log.append(x)
            return self.table[0] * math.exp(bowl(x))

    with monkeypatch.context() as patch:
        patch.setattr(survivors._Search, "_clean", lambda *args: [read.append(1) or e for e in clean(*args)])
        patch.setattr(gc, "get_referrers", lambda *_: read.extend(range(size)) or [])
        taylor_oracle((large := Large()).loss, [0.0, 0.0], derivatives="traced")
    assert is_plain(large.state.log[-9:])
    return len(read)


def test_the_cost_does_not_depend_on_what_fun_could_reach(monkeypatch):
    assert entries_read(monkeypatch, 100_000, keeps=False) == 0
    assert 0 < entries_read(monkeypatch, 100_000, keeps=True) == entries_read(monkeypatch, 5_000, keeps=True)


def test_a_stand_in_is_a_number_to_another_thread():
    losses, seen = queue.Queue(), []

    def monitor():
        while (loss := losses.get()) is not None:
            try:
                seen.append((float(loss), round(loss, 3), loss * 2, np.asarray(loss).dtype, hash(loss)))
            finally:
                losses.task_done()

    def f(x):
        losses.put(value := bowl(x))
        losses.join()
        return value

    (thread := threading.Thread(target=monitor, daemon=True)).start()
    result = minimize(f, [0.0, 0.0])
    losses.put(None)
    thread.join()
    assert (result.derivatives, len(seen)) == ("traced", result.nfev)
    assert is_plain([each[:3] for each in seen])


@pytest.mark.parametrize("in_thread", [True, False])
def test_a_stand_in_is_a_number_to_another_run(in_thread):
    best, inner = {"f": math.inf}, []

    def f(x):
        if (value := bowl(x)) <= best["f"]:
            best["f"] = value
        if not isinstance(x, np.ndarray) and not inner:
            inner.append(None)
            with ThreadPoolExecutor(1) as pool:
                inner[0] = pool.submit(minimize, f, [3.0, 3.0]).result() if in_thread else minimize(f, [3, 3])
        return value

    for result in (minimize(f, [0.0, 0.0]), *inner):
        assert (result.success, result.derivatives) == (True, "traced")
        np.testing.assert_allclose(result.x, [1.0, 2.0], rtol=1e-8)
    assert is_plain(best)


def test_what_another_thread_computes_is_not_taken_for_a_constant():
    def f(x):
        with ThreadPoolExecutor(1) as pool:
            return bowl(x) + pool.submit(lambda: np.sum(np.maximum(x - 0.5, 0.0) ** 4)).result()

    x = minimize(f, [0.0, 0.0]).x
    assert np.abs(np.sinh(x - [1.0, 2.0]) + 4 * (x - 0.5) ** 3).max() < 1e-6


def test_a_buffer_holds_true_numbers_during_a_trace():
    r, seen = np.zeros(2), []

    def f(x):
        r[:] = 1.0
        total = r
        total += x
        seen.append((r - 1.0).tolist() == (x + 1.0 - 1.0).tolist())
        return bowl(total)

    np.testing.assert_allclose(minimize(f, [0.5, 0.5]).x, [0.0, 1.0], atol=1e-6)
    assert all(seen)


def test_odd_objects_are_not_woken():
    woken = []

    def trap(*args):
        woken.append(True)
        raise RuntimeError

    names = "getattribute setattr delattr eq iter len getitem setitem bool hash".split()  # noqa: SIM905
    traps = {f"__{name}__": trap for name in names} | dict.fromkeys(
        ["items", "values", "clear", "extend"], trap
    )
    meta = type("Meta", (type,), traps)
    odd = [
        meta("Odd", (base,), traps | {"dtype": property(trap)})()
        for base in (object, dict, list, tuple, deque)
    ]
    odd.append(
        meta("Lazy", (), {"__slots__": ("unset",), "__class__": property(trap), "__getattr__": trap})()
    )
    cycle = [(each for each in [1, 2])]
    cycle.append(cycle)

    def f(x, odd, cycle):
        list.append(odd[2], x)
        dict.__setitem__(odd[1], "key", x)
        # This one is found last, after all else has been searched.
        globals()["SETTINGS"].behind = x
        return bowl(x)

    assert taylor_oracle(f, [0.0, 0.0], (odd, cycle)).name == "traced"
    assert not woken
    assert list(cycle[0]) == [1, 2]
    assert is_plain(list(list.__iter__(odd[2])))


@pytest.mark.parametrize(
    "g", [bowl, lambda x: math.exp(bowl(x)) if x[0] > 0.5 else 9 * bowl(x), lambda x: abs(bowl(x) + 1j)]
)
@pytest.mark.parametrize("options", [{}, {"maxiter": 1}, {"derivatives": "finite-differences"}])
def test_calls_are_counted_and_end_at_the_answer(g, options):
    points = []
    result = minimize(lambda x: points.append(x) or g(x), [0.0, 1.5], **options)
    assert result.nfev == len(points)
    np.testing.assert_array_equal(points[-1], result.x)


def ticking(monkeypatch, owner, name):
    """A clock on which each call of this method takes a fifth of a second, and nothing else takes any."""
    clock, real = [0.0], getattr(owner, name)

    def slow(*args, **options):
        clock[0] += 0.2
        return real(*args, **options)

    monkeypatch.setattr(owner, name, slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    return clock


def test_maxtime_holds_while_tracing(monkeypatch):
    clock, data = ticking(monkeypatch, Tape, "charge"), np.linspace(0.0, 1.0, 200_000)

    def f(x):
        z = x[0] * data
        for _ in range(40):
            z = z * z + 0.1
        return z[0]

    result = minimize(f, [0.1], maxtime=1.0, derivatives="traced")
    assert result.status.name == "MAX_TIME"
    assert 1.0 <= clock[0] <= 2.0


def test_maxtime_holds_inside_a_hessian(monkeypatch):
    monkeypatch.setattr("almton_core.oracles.graph.points.BLOCK_ENTRIES", 1)
    data = np.random.default_rng(0).standard_normal((90, 30))
    oracle = taylor_oracle(lambda x: np.sum(np.logaddexp(0, data @ x)), np.zeros(30), derivatives="traced")
    clock = ticking(monkeypatch, Program, "__call__")
    result = minimize(oracle, np.zeros(30), maxtime=2.0)
    assert result.status.name == "MAX_TIME"
    assert 2.0 <= clock[0] <= 3.2
