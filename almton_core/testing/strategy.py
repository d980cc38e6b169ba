"""The contract of a `Strategy`."""

import pickle
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.calls.minimization import minimize
from almton_core.linalg.vectors import norm
from almton_core.plugins.registry import resolve
from almton_core.result import Result
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.cubic import Cubic, CubicSolution
from almton_core.taylor.model import TaylorModel, Trial
from almton_core.taylor.strategy import Strategy
from almton_core.testing.checks import Check, require, require_close, run_all
from almton_core.testing.problems import (
    CHAIN,
    NONCONVEX,
    ONE_VARIABLE,
    QUADRATIC,
    WITH_DOMAIN,
    ExactOracle,
    KnownFunction,
)

GTOL = 1e-8
# Generous: the paper's printed strategies take short steps wherever the curvature is small.
MAX_ITERATIONS = 2000
# A model phase that asks for this many subproblems is taken to have no cap.
MAX_SUBPROBLEMS = 20_000
# The certificate's tolerance, with room for the conditioning of the test functions.
DECREASE_TOLERANCE = 1e-6


class _Unreliable(CubicLocalMinOracle):
    """`direct`, but "undecided" for the calls whose number `fails` picks."""

    def __init__(self, fails: Callable[[int], bool]) -> None:
        self._fails, self._calls = fails, 0

    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        self._calls += 1
        require(self._calls <= MAX_SUBPROBLEMS, f"No end after {MAX_SUBPROBLEMS} subproblems: cap the loop.")
        if self._fails(self._calls):
            return CubicSolution("undecided")
        solution: CubicSolution = resolve("backend", "direct").solve(cubic, decide=decide)
        return solution


class _Watched(Strategy):
    """Passes everything to a strategy, and shows each model and trial to `inspect`."""

    def __init__(self, inner: Strategy, inspect: Callable[[TaylorModel, Trial], None]) -> None:
        self._inner, self._inspect = inner, inspect
        self.eta, self.leaves_saddles = inner.eta, inner.leaves_saddles

    def start(self, model: TaylorModel) -> Any:
        return self._inner.start(model)

    def propose(self, state: Any, model: TaylorModel) -> Trial:
        trial = self._inner.propose(state, model)
        require(isinstance(trial, Trial), f"propose must return a Trial, not {trial!r:.60}.")
        self._inspect(model, trial)
        return trial

    def update(self, state: Any, model: TaylorModel, trial: Trial, rho: float) -> Any:
        state = self._inner.update(state, model, trial, rho)
        self._inspect(model, trial)
        return state

    def expected_decrease(self, trial: Trial) -> float:
        return self._inner.expected_decrease(trial)

    def extensions(self, state: Any, model: TaylorModel, trial: Trial, rho: float) -> Iterable[Array]:
        return self._inner.extensions(state, model, trial, rho)


def _run(strategy: Strategy, function: KnownFunction, **options: Any) -> Result:
    options = {"backend": _Unreliable(lambda call: False), "maxiter": MAX_ITERATIONS, **options}
    return minimize(ExactOracle(function), function.x0, strategy=strategy, gtol=GTOL, **options)


def _converges(strategy: Strategy, function: KnownFunction, **options: Any) -> None:
    result = _run(strategy, function, **options)
    reached = result.success and norm(function.jac(result.x)) <= GTOL
    require(reached, f"Minimizing {function} failed: {result.message}")


def _path(result: Result) -> list[list[float]]:
    return [row.x.tolist() for row in result.history]


def accepts_only_descent(strategy: Strategy) -> None:
    """With 0 < eta < 1 and a positive denominator of rho, every accepted step lowers f."""
    require(0.0 < strategy.eta < 1.0, f"eta must lie between 0 and 1, not {strategy.eta}.")

    def inspect(model: TaylorModel, trial: Trial) -> None:
        if trial.step is not None and trial.decrease > 0.0:
            expected = strategy.expected_decrease(trial)
            require(expected > 0.0, f"expected_decrease is {expected} for a step that lowers the model.")

    _run(_Watched(strategy, inspect), NONCONVEX)


def minimizes_a_quadratic(strategy: Strategy) -> None:
    """A convex quadratic, on which the model is exact, is minimized."""
    _converges(strategy, QUADRATIC)


def minimizes_nonconvex_functions(strategy: Strategy) -> None:
    """Local minimizers are reached from starts where the Taylor cubic has none."""
    for function in (ONE_VARIABLE, NONCONVEX, CHAIN):
        _converges(strategy, function)


def recovers_from_rejected_steps(strategy: Strategy) -> None:
    """After a trial outside the domain (rho = -inf), the next is another one."""
    _converges(strategy, WITH_DOMAIN)
    # Make a rejection certain: f is undefined at the first point that the strategy tries.
    forbidden: list[Array] = []

    class Punctured(ExactOracle):
        def value(self, x: Array) -> float:
            if not forbidden and not np.array_equal(x, QUADRATIC.x0):
                forbidden.append(x.copy())
            return np.nan if forbidden and np.array_equal(x, forbidden[0]) else super().value(x)

    # The hole may be the minimizer itself, so only progress is asked for.
    result = minimize(Punctured(QUADRATIC), QUADRATIC.x0, strategy=strategy, maxiter=100)
    require(result.fun < QUADRATIC.fun(QUADRATIC.x0), "No step was accepted after the first was rejected.")


def recovers_from_undecided_subproblems(strategy: Strategy) -> None:
    """The run goes on when the backend fails now and then."""
    _converges(strategy, NONCONVEX, backend=_Unreliable(lambda call: call <= 3 or call % 5 == 0))


def ends_when_the_backend_always_fails(strategy: Strategy) -> None:
    """The model phase is capped, and takes no step that the backend did not give."""
    result = _run(strategy, QUADRATIC, backend=_Unreliable(lambda call: True), maxiter=10)
    tried = [row for row in result.history if row.step_length > 0.0 and row.outcome != "escape"]
    require(not tried, "A step was proposed although the backend gave none.")


def proposes_certified_steps(strategy: Strategy) -> None:
    """A trial is as `TaylorModel.solve` made it: its step and its decrease belong together."""

    def inspect(model: TaylorModel, trial: Trial) -> None:
        require(trial.sigma >= 0.0, f"sigma must be zero or more, not {trial.sigma}.")
        if (s := trial.step) is not None:
            taylor = -Cubic(model.gradient, model.hessian, model.third).value(s)
            size = model.gradient_norm * norm(s)
            require_close(trial.taylor_decrease, taylor, DECREASE_TOLERANCE, "taylor_decrease", size=size)

    _run(_Watched(strategy, inspect), NONCONVEX)


def leaves_the_model_unchanged(strategy: Strategy) -> None:
    """The model's point and derivatives serve later iterations and the result."""

    def inspect(model: TaylorModel, trial: Trial) -> None:
        x = model.x
        same = np.array_equal(model.gradient, NONCONVEX.jac(x)) and model.value == NONCONVEX.fun(x)
        same = same and np.array_equal(model.hessian.toarray(), NONCONVEX.hess(x))
        require(same, "The strategy changed the model's point, value, gradient or Hessian.")

    _run(_Watched(strategy, inspect), NONCONVEX)


def keeps_no_state_between_runs(strategy: Strategy) -> None:
    """A run is the same when repeated, and when another uses the instance between its iterations."""
    alone = _path(_run(strategy, NONCONVEX))
    require(_path(_run(strategy, NONCONVEX)) == alone, "A second run took another path than the first.")
    shared = _run(strategy, NONCONVEX, callback=lambda x: _run(strategy, WITH_DOMAIN, maxiter=2))
    require(_path(shared) == alone, "Runs disturb each other. Keep what changes in the state, not on self.")


def pickles_after_use(strategy: Strategy) -> None:
    """`multistart` sends the instance to other processes."""
    path = _path(_run(strategy, NONCONVEX))
    copy = pickle.loads(pickle.dumps(strategy))
    require(_path(_run(copy, NONCONVEX)) == path, "A pickled copy took another path.")


RULES = (
    accepts_only_descent,
    minimizes_a_quadratic,
    minimizes_nonconvex_functions,
    recovers_from_rejected_steps,
    recovers_from_undecided_subproblems,
    ends_when_the_backend_always_fails,
    proposes_certified_steps,
    leaves_the_model_unchanged,
    keeps_no_state_between_runs,
    pickles_after_use,
)


def strategy_checks(strategy: str | Strategy) -> list[Check]:
    """The checks of a strategy (a name or an instance), each a named function without arguments."""
    return [Check(rule, partial(resolve, "strategy", strategy)) for rule in RULES]


def check_strategy(strategy: str | Strategy) -> list[str]:
    """Run `strategy_checks`. Returns their names, or raises ConformanceError with every failure."""
    return run_all(strategy_checks(resolve("strategy", strategy)))
