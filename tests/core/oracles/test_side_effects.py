"""A trace leaves the user's objects as they were, and calls are counted, timed and end at the answer."""

import json
import math
import threading
import time
from collections import OrderedDict, defaultdict, deque, namedtuple
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from almton_core import minimize, taylor_oracle
from almton_core.oracles.graph.program import Program
from almton_core.oracles.tracing.belongings import Belongings
from almton_core.oracles.tracing.tape import Tape

LAST, SETTINGS = None, ModuleType("settings")
Entry = namedtuple("Entry", "x value")


def bowl(x):
    return np.sum(np.cosh(x - [1.0, 2.0]))


@pytest.fixture(params=[1, 2], ids=["alone", "among threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: request.param)


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)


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


@pytest.mark.usefixtures("threads")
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


@pytest.mark.usefixtures("threads")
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


@pytest.mark.usefixtures("threads")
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


@pytest.mark.usefixtures("threads")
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


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("kind", [dict, OrderedDict])
def test_order_is_restored(kind):
    mapping, recent, names, items = kind(a=1, b=2, c=3), deque([1, 2], maxlen=2), {"a"}, [3, 1, 2]
    belongings = Belongings(mapping, recent, names, items)
    mapping["a"], mapping["d"] = mapping.pop("a"), 4
    recent.append(3)
    names.add("b")
    items.sort()
    belongings.restore()
    assert list(mapping.items()) == [("a", 1), ("b", 2), ("c", 3)]
    assert (list(recent), names, items) == ([1, 2], {"a"}, [3, 1, 2])


@pytest.mark.usefixtures("threads")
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
    later = []
    belongings = Belongings(odd, cycle, later)
    list.append(odd[2], 1.0)
    dict.__setitem__(odd[1], "key", 1.0)
    later += [*odd, cycle]
    belongings.restore()
    assert not woken
    assert list(cycle[0]) == [1, 2]
    assert list.__len__(odd[2]) == dict.__len__(odd[1]) == (threading.active_count() > 1)


@pytest.mark.usefixtures("alone")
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
    monkeypatch.setattr("almton_core.oracles.graph.derivatives.BLOCK_ENTRIES", 1)
    data = np.random.default_rng(0).standard_normal((90, 30))
    oracle = taylor_oracle(lambda x: np.sum(np.logaddexp(0, data @ x)), np.zeros(30), derivatives="traced")
    clock = ticking(monkeypatch, Program, "__call__")
    result = minimize(oracle, np.zeros(30), maxtime=2.0)
    assert result.status.name == "MAX_TIME"
    assert 2.0 <= clock[0] <= 3.2
