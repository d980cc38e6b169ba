"""The arguments of `minimize`, its limits, and what its result holds."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult

import almton_core as almton
from almton_comparators.problems import rosenbrock
from almton_core import Status
from almton_strategies import Valley

PROBLEM = rosenbrock(2, 100.0)
SUPPLIED = {"jac": PROBLEM.jac, "hess": PROBLEM.hess, "third": PROBLEM.third}
START = (-1.2, 1.0)
FIELDS = "x fun jac hess success status message nit nfev njev nhev ntev nsub min_eigenvalue history"


def run(**options):
    return almton.minimize(options.pop("fun", PROBLEM.fun), options.pop("x0", START), **SUPPLIED | options)


def bowl(x):
    return np.sum((x - 3) ** 2)


def test_a_plain_numpy_function_needs_nothing_else(capfd):
    result = almton.minimize(
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.zeros(20)
    )
    assert isinstance(result, OptimizeResult)
    assert (result.derivatives, result.strategy, result.backend) == ("traced", "valley", "direct")
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-13)
    assert capfd.readouterr() == ("", "")


def test_the_result_describes_its_point():
    result = run(maxiter=4)
    assert result.fun == PROBLEM.fun(result.x)
    assert_array_equal(result.jac, PROBLEM.jac(result.x))
    assert_array_equal(result.hess, PROBLEM.hess(result.x))
    assert result.min_eigenvalue == pytest.approx(np.linalg.eigvalsh(result.hess)[0])
    assert [row.iteration for row in result.history] == [0, 1, 2, 3, 4]
    assert_array_equal(result.history[-1].x, result.x)


@pytest.mark.parametrize("strategy", ["valley", "simple-s2", "heuristic"])
def test_counts_are_the_calls_made_and_a_rejected_trial_costs_no_hessian(strategy):
    points = {name: [] for name in ("fun", *SUPPLIED)}

    def logged(name):
        return lambda x: points[name].append(tuple(x)) or getattr(PROBLEM, name)(x)

    result = run(x0=(-3, 8), strategy=strategy, maxiter=40, **{name: logged(name) for name in points})
    assert [len(calls) for calls in points.values()] == [result.nfev, result.njev, result.nhev, result.ntev]
    assert points["hess"] == [tuple(row.x) for row in result.history if row.accepted]
    assert len(set(points["third"])) == result.ntev


@pytest.mark.parametrize("options", [{"x0": (1, 1)}, {"gtol": 0}, {"maxiter": 0}, {"maxtime": 0}])
def test_edges_give_a_complete_result(options):
    result = run(**options)
    assert set(FIELDS.split()) <= set(result)
    assert result.nit < 50
    assert result.success == (result.fun < 1e-25 and result.status is not Status.PRECISION_LIMIT)


def test_gtol_stops_the_run_at_the_first_iterate_within_it():
    norms = [row.gradient_norm for row in run(gtol=1e-2).history]
    assert norms[-1] <= 1e-2 < min(norms[:-1])


def test_an_unreachable_gtol_is_told_apart_from_a_failure():
    result = almton.minimize(lambda x: 1e12 * (x[0] ** 2 - 2) ** 2, 1, gtol=1e-8)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, False)
    assert result.x[0] == pytest.approx(np.sqrt(2), rel=1e-15)


@pytest.mark.parametrize("x0", [1, np.float32(1), [1], (1, 2), np.array([True, False]), range(3)])
def test_starts_of_many_types(x0):
    assert_allclose(almton.minimize(bowl, x0).x, np.full(np.size(x0), 3.0), strict=True)


def test_a_pandas_series_and_a_value_of_shape_one():
    start = pytest.importorskip("pandas").Series({"a": 1, "b": 2})
    assert_allclose(almton.minimize(lambda x: (x[:1] - 3) ** 2 + x[1:] ** 2, start).x, [3, 0], atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 1), (2, 3)])
def test_a_matrix_start_keeps_its_shape(shape):
    target, seen = np.arange(np.prod(shape)).reshape(shape), set()
    result = almton.minimize(lambda x: seen.add(x.shape) or np.sum((x - target) ** 2), np.ones(shape))
    assert seen == {shape}
    assert result.jac.shape == shape
    assert_allclose(result.x, target, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"x0": (1, np.inf)}, "x0 must be finite"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [1j, 0]}, "x0 must be real"),
        ({"x0": ["1", "2"]}, "x0 must be an array of real"),
        ({"x0": None}, "x0 must be an array of real"),
        ({"x0": [[1], [2, 3]]}, "x0 must be an array of real"),
        ({"fun": lambda x: np.nan}, r"fun\(x0\) is nan"),
        ({"fun": lambda x: None}, "fun must return one real number"),
        ({"fun": lambda x: x}, r"fun must return one real number.*\(2,\)"),
        ({"jac": lambda x: x * np.nan}, r"gradient at x0 is not finite.*jac"),
        ({"hess": lambda x: np.full((2, 2), np.nan)}, r"Hessian at x0 is not finite.*hess"),
        ({"hess": lambda x: np.triu(PROBLEM.hess(x))}, r"hess.*symmetric"),
        ({"third": lambda x: np.full((2, 2, 2), np.nan)}, r"third.*not finite"),
        ({"jac": lambda x: np.ones(3)}, r"jac must return an array of shape \(2,\)"),
        ({"hess": lambda x: np.ones(4)}, r"hess must return an array of shape \(2, 2\)"),
        ({"third": lambda x: np.ones((2, 2))}, r"third must return an array of shape \(2, 2, 2\)"),
        ({"gtol": -1}, "gtol"),
        ({"gtol": np.nan}, "gtol"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"maxtime": "1s"}, "maxtime"),
        ({"x_scale": [1, 0]}, "x_scale"),
        ({"x_scale": [1, 1, 1]}, "x_scale"),
        ({"callback": 3}, "callback"),
        ({"bounds": [(0, 1), (1, 0)]}, "bounds of variable 1"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, "cannot honour constraints"),
        ({"strategy": Valley}, r"Write Valley\(\)"),
        ({"strategy": "vally"}, "Did you mean 'valley'.*heuristic-s2"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises((ValueError, TypeError), match=named):
        run(**options)


@pytest.mark.parametrize("error", [KeyError("a"), TypeError("b"), StopIteration()])
@pytest.mark.parametrize("after", [0, 3])
def test_a_bug_in_fun_propagates_unchanged(error, after):
    calls = iter(range(100))

    def fun(x):
        if next(calls) >= after:
            raise error
        return PROBLEM.fun(x)

    with pytest.raises(type(error)) as raised:
        run(fun=fun)
    assert raised.value is error


def test_an_error_taken_for_the_edge_of_the_domain_is_shown_when_the_run_fails():
    def fun(x):
        if x[0] > -1:
            raise ValueError("shapes do not match")
        return PROBLEM.fun(x)

    result = run(fun=fun)
    assert not result.success
    assert "ValueError: shapes do not match" in result.message


def test_no_derivative_is_asked_for_outside_the_domain():
    values, derivatives = [], []
    result = almton.minimize(
        lambda x: values.append(x[0]) or x[0] - np.log(x[0]),
        10,
        jac=lambda x: derivatives.append(x[0]) or 1 - 1 / x,
        hess=lambda x: derivatives.append(x[0]) or x**-2,
        third=lambda x: derivatives.append(x[0]) or -2 * x**-3,
    )
    assert result.x[0] == pytest.approx(1, rel=1e-15)
    assert min(values) <= 0 < min(derivatives)


def test_aliasing_changes_nothing():
    buffers = {}

    def careless(name):
        def function(x):
            value = getattr(PROBLEM, name)(x)
            value = np.asarray(value.toarray() if name == "third" and hasattr(value, "toarray") else value)
            x[:] = np.nan
            buffers.setdefault(name, np.empty(value.shape))[...] = value
            return buffers[name]

        return function

    x0, kept = np.array(START), []
    result = run(x0=x0, callback=kept.append, **{name: careless(name) for name in ("fun", *SUPPLIED)})
    assert_array_equal(x0, START)
    assert_allclose(kept, [row.x for row in run().history[1:]], rtol=1e-9)
    assert result.success


@pytest.mark.parametrize(
    "distort",
    [lambda g: g * [1, -1], lambda g: g * [-1, 1], lambda g: -g, lambda g: g + 0.01, lambda g: 0 * g],
    ids=["second sign", "first sign", "all signs", "offset", "zero"],
)
@pytest.mark.parametrize("hess", [None, lambda x: np.diag([2.0, 20.0])])
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_wrong_gradient_gives_no_success(distort, hess, gtol):
    result = almton.minimize(
        lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2,
        [4, 5],
        jac=lambda x: distort(np.array([2 * (x[0] - 1), 20 * (x[1] - 2)])),
        hess=hess,
        gtol=gtol,
    )
    assert not result.success
    assert "heck the derivatives" in result.message


def test_a_wrong_hessian_does_not_hide_a_saddle():
    result = almton.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        [1, 0],
        jac=lambda x: [2 * x[0], 4 * x[1] ** 3 - 2 * x[1]],
        hess=lambda x: 2 * np.eye(2),
    )
    assert not result.success or result.fun == pytest.approx(-0.25)


def test_the_callback_can_stop_the_run():
    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = run(callback=stop)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 3)
    assert result.fun == min(row.fun for row in result.history) < result.history[0].fun


def test_maxtime_returns_the_best_point(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = run(maxtime=2.5, callback=lambda x: clock.__setitem__(0, clock[0] + 1))
    assert (result.status, result.success, result.nit) == (Status.MAX_TIME, False, 3)
    assert result.fun == min(row.fun for row in result.history)


def test_ctrl_c_keeps_the_best_point():
    calls = iter(range(100))

    def interrupted(x):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return PROBLEM.fun(x)

    with pytest.raises(KeyboardInterrupt) as raised:
        run(fun=interrupted)
    result = raised.value.result
    assert result.status is Status.INTERRUPTED
    assert result.fun == PROBLEM.fun(result.x) < PROBLEM.fun(np.array(START))


def test_no_global_setting_changes():
    with np.errstate(all="raise"):
        before, seen = (np.geterr(), list(warnings.filters)), []
        almton.minimize(lambda x: x[0] - np.log(x[0]), 10, callback=lambda x: seen.append(np.geterr()))
        assert np.geterr() == before[0] == seen[0]


def test_one_strategy_instance_serves_many_threads():
    strategy, starts = Valley(), np.random.default_rng(0).uniform(-2, 2, (16, 2))

    def values(x0):
        return [row.fun for row in run(x0=x0, strategy=strategy).history]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(values, starts)) == [values(x0) for x0 in starts]


def test_disp_prints_a_line_for_each_iteration(capsys):
    result = run(disp=True)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines if line.split()[0].isdigit()] == list(
        range(result.nit + 1)
    )


class Lying(almton.CubicLocalMinOracle):
    def __init__(self, step):
        self.step = step

    def solve(self, cubic, *, decide=True):
        return almton.CubicSolution("found", self.step(cubic))


@pytest.mark.parametrize("strategy", ["valley", "simple", "heuristic-s2"])
@pytest.mark.parametrize(
    "step", [lambda c: None, lambda c: c.g * np.nan, lambda c: c.g, lambda c: np.ones(5)]
)
def test_no_step_is_taken_without_the_certificate(strategy, step):
    result = run(backend=Lying(step), strategy=strategy, maxiter=5)
    assert not result.success
    assert "found" not in [row.outcome for row in result.history]


def test_an_oracle_that_always_wants_replacing_ends_the_run():
    class Restless(almton.TaylorOracle):
        value, gradient = staticmethod(PROBLEM.fun), staticmethod(PROBLEM.jac)
        hessian, third = staticmethod(PROBLEM.hess), staticmethod(PROBLEM.third)

        def replacement(self, x):
            return Restless()

    assert almton.minimize(Restless(), START).status is Status.WRONG_DERIVATIVES


def test_derivatives_that_are_not_quite_symmetric_keep_the_run():
    skew = 1 + 1e-5 * np.arange(8).reshape(2, 2, 2)
    result = run(hess=lambda x: PROBLEM.hess(x) * skew[0], third=lambda x: PROBLEM.third(x).toarray() * skew)
    assert result.success
    assert result.nit < run().nit + 5
