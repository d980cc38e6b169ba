"""`minimize`: from the user's arguments to a run, and from the run to a result."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almton_core.calls import arguments
from almton_core.calls.callbacks import CallbackStop, observer
from almton_core.calls.outcome import add_progress, result_of, result_without_run
from almton_core.calls.scipy_fields import add_fields
from almton_core.calls.scipy_settings import MINIMIZE_METHODS, method_name
from almton_core.calls.side_by_side import calls_on
from almton_core.models.choice import MODELS, ModelFactory
from almton_core.models.krylov import DIMENSION
from almton_core.plugins.derivatives import build_oracle, supplied_derivatives
from almton_core.plugins.registry import resolve
from almton_core.problem.objective import starting_point
from almton_core.problem.scope import MAXITER, LimitError, OutOfCallsError, OutOfTimeError, Scope
from almton_core.result import Result
from almton_core.run.course import run_to_end
from almton_core.run.loop import Run
from almton_core.run.start import OnlyNoiseError, start_at
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.decision import Verdict
from almton_core.verdict.findings import Finding
from almton_core.views.live_table import live_table

# What ends a run before its verdict.
FINDINGS: dict[type[BaseException], Finding] = {
    OutOfTimeError: Finding.MAX_TIME,
    OutOfCallsError: Finding.MAX_CALLS,
    OnlyNoiseError: Finding.ONLY_NOISE,
}


def minimize(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: tuple[()] | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    third: Callable[..., Any] | None = None,
    derivatives: str | TaylorOracle = "auto",
    strategy: str | Strategy = "valley",
    backend: str | CubicLocalMinOracle = "direct",
    gtol: float | None = None,
    maxiter: int = MAXITER,
    maxfev: int | None = None,
    maxtime: float | None = None,
    x_scale: ArrayLike | None = None,
    disp: bool = False,
    model: str = "auto",
    workers: Any = None,
    return_all: bool = False,
) -> Result:
    """Find a local minimizer of a smooth function.

    Parameters
    ----------
    fun
        `fun(x, *args)` returning a number, a SymPy expression, a CasADi function or a `TaylorOracle`.
        Outside its domain it may return NaN or raise ValueError or ArithmeticError.
    x0
        The start. `fun` sees float64 arrays of this shape; a scalar becomes shape (1,).
    method
        Any of SciPy's names. It does not change the run; the result gets the fields that this method's has.
    jac, hess, hessp, third
        Derivatives, all optional, with SciPy's conventions. `third(x, *args)` returns an (n, n, n)
        array, a `ThirdDerivative`, or a function from d to the matrix T[d].
    derivatives, strategy, backend
        Plugins, each a registered name or an instance. `almton plugins` lists the names.
    gtol
        Stop when the Euclidean norm of the gradient is at most this. By default the run goes on until
        Newton's step is below the rounding of x, or no progress can be measured.
    maxiter, maxfev, maxtime
        Limits on the outer iterations, on the calls of `fun`, and on the seconds since this call.
    x_scale
        The typical size of each variable. By default it is found automatically.
    callback
        Called after each iteration with a copy of x, or with a result if its only parameter is named
        `intermediate_result`. It may raise StopIteration.
    disp
        Print a table of the iterations as they happen.
    bounds
        A `scipy.optimize.Bounds`, or one (low, high) pair for each variable, with None for no limit.
        `fun` is never called outside them.
    constraints
        Not supported: giving any is an error.
    model
        "full", "newton", "secant" or "krylov": how much of the cubic model is computed at each point.
        By default, the one that is predicted to take the least work.
    workers
        A number of processes (-1 for all cores) or an executor, for the calls of a difference.
    return_all
        Add the iterates to the result as `allvecs`.
    tol, options
        As in SciPy: `tol` sets `gtol`, and `options` holds any of these keywords. Settings that only tune
        SciPy's own methods, such as `ftol`, are accepted there and change nothing.

    Returns
    -------
    Result
        `success` is true only if x passed first- and second-order tests. Otherwise `status` and
        `message` say what happened. After Ctrl-C, the KeyboardInterrupt carries it as `.result`.
    """
    if options is not None:
        return minimize(**arguments.with_options(minimize, locals()))
    began = time.perf_counter()
    arguments.refuse_constraints(constraints)
    method = method_name(method, MINIMIZE_METHODS)
    x, shape = starting_point(x0)
    box = arguments.box_from_pairs(bounds, x.size)
    x = x if box is None else box.clip(x)
    gtol = arguments.gradient_tolerance(gtol, tol)
    iterations, calls = arguments.whole_number(maxiter, "maxiter"), arguments.call_limit(maxfev)
    seconds = np.inf if maxtime is None else arguments.non_negative(maxtime, "maxtime")
    scales = arguments.variable_scales(x_scale, shape)

    def complete(state: Result) -> None:
        add_progress(state, run, shape)
        add_fields(state, method, time.perf_counter() - began)

    def finished(result: Result) -> Result:
        if bounds is not None:
            result.setdefault(
                "active_mask", np.zeros(shape, int) if box is None else box.sides(x).reshape(shape)
            )
        if return_all:
            result["allvecs"] = [row.x.reshape(shape).copy() for row in result.history]
        if method is not None:
            result.unlist("model")
            add_fields(result, method, time.perf_counter() - began)
        return result

    with_state = method == "trust-constr"
    observers = [] if callback is None else [observer(callback, shape, complete, with_state=with_state)]
    chosen_strategy, chosen_backend = resolve("strategy", strategy), resolve("backend", backend)
    factory = ModelFactory(chosen_strategy, arguments.one_of(model, "model", MODELS), gtol)
    try:
        chosen_backend.check_size(DIMENSION if model == "krylov" else x.size)
    except MemoryError as error:
        raise MemoryError(f'{error} With model="krylov", any backend can take any size.') from None
    supplied = supplied_derivatives(jac=jac, hess=hess, hessp=hessp, third=third)
    saves_calls = not chosen_strategy.needs_full_model if model == "auto" else model == "secant"
    # One call is kept back for the last, which is at the answer.
    scope = Scope(began + seconds, box, saves_calls, most_calls=max(calls - 1, 1))

    # Trial points may lie outside the domain of f, and NumPy would warn of each.
    with np.errstate(all="ignore"), scope, calls_on(workers, scope):
        try:
            oracle = build_oracle(fun, x.copy(), shape, args, supplied, derivatives, {})
            evaluator = Evaluator(oracle, chosen_backend, scales, third_is_supplied=third is not None)
            start = start_at(factory, evaluator, x)
            run = Run(evaluator, start, chosen_strategy, gtol, observers)
        except (LimitError, OnlyNoiseError) as reason:
            names = {"strategy": chosen_strategy.name, "backend": chosen_backend.name}
            known, finding = {"nfev": scope.calls, "fun": scope.first[0]}, FINDINGS[type(reason)]
            return finished(
                result_without_run(x.reshape(shape), finding.status, finding.message(), **names, **known)
            )
        if disp:
            observers.insert(0, live_table())
            observers[0](run.history[0])
        try:
            verdict = run_to_end(run, factory, iterations)
        except LimitError as limit:
            verdict = Verdict(FINDINGS[type(limit)])
        except CallbackStop:
            verdict = Verdict(Finding.STOPPED)
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = result_of(run, Verdict(Finding.INTERRUPTED), factory.choice, shape)
            interrupt.add_note(
                "The best point so far is in this exception's .result (sys.last_value.result)."
            )
            raise
        return finished(result_of(run, verdict, factory.choice, shape))
