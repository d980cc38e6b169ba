"""`minimize`: from the user's arguments to a run, and from the run to a result."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almton_core.calls import options
from almton_core.plugins.derivatives import build_oracle, supplied_derivatives
from almton_core.plugins.registry import resolve
from almton_core.result import History, Result, Status
from almton_core.run.course import run_to_end, starting_model
from almton_core.run.loop import Run
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.evaluator import Evaluator, OutOfTimeError
from almton_core.taylor.objective import starting_point
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.decision import Verdict
from almton_core.verdict.findings import Finding
from almton_core.views.live_table import live_table

# Up to this size the result's Hessian is always a NumPy array (8 MB), however it was stored.
DENSE_RESULT = 1000


def minimize(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    third: Callable[..., Any] | None = None,
    derivatives: str | TaylorOracle = "auto",
    strategy: str | Strategy = "valley",
    backend: str | CubicLocalMinOracle = "direct",
    gtol: float | None = None,
    maxiter: int = 1000,
    maxtime: float | None = None,
    x_scale: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    bounds: None = None,
    constraints: tuple[()] | None = None,
) -> Result:
    """Find a local minimizer of a smooth function.

    Parameters
    ----------
    fun
        `fun(x, *args)` returning a number, a SymPy expression, a CasADi function or a `TaylorOracle`.
        Outside its domain it may return NaN or raise ValueError or ArithmeticError.
    x0
        The start. `fun` sees float64 arrays of this shape; a scalar becomes shape (1,).
    jac, hess, hessp, third
        Derivatives, all optional, with SciPy's conventions. `third(x, *args)` returns an (n, n, n)
        array, a `ThirdDerivative`, or a function from d to the matrix T[d].
    derivatives, strategy, backend
        Plugins, each a registered name or an instance. `almton plugins` lists the names.
    gtol
        Stop when the Euclidean norm of the gradient is at most this. By default the run goes on until
        Newton's step is below the rounding of x, or no progress can be measured.
    maxiter, maxtime
        Limits on the outer iterations, and on the seconds since this call.
    x_scale
        The typical size of each variable. By default it is found automatically.
    callback
        Called after each iteration with a copy of x, or with a result if its only parameter is named
        `intermediate_result`. It may raise StopIteration.
    disp
        Print a table of the iterations as they happen.
    bounds, constraints
        Not supported: giving either is an error.

    Returns
    -------
    Result
        `success` is true only if x passed first- and second-order tests. Otherwise `status` and
        `message` say what happened. After Ctrl-C, the KeyboardInterrupt carries it as `.result`.
    """
    began = time.perf_counter()
    options.refuse_constraints(bounds, constraints)
    x, shape = starting_point(x0)
    gtol = None if gtol is None else options.non_negative(gtol, "gtol")
    maxiter = options.iteration_limit(maxiter)
    seconds = np.inf if maxtime is None else options.non_negative(maxtime, "maxtime")
    scales = options.variable_scales(x_scale, shape)
    observers = [] if callback is None else [options.observer(callback, shape)]
    chosen_strategy, chosen_backend = resolve("strategy", strategy), resolve("backend", backend)
    chosen_backend.check_size(x.size)

    # Trial points may lie outside the domain of f, and NumPy would warn of each.
    with np.errstate(all="ignore"):
        supplied = supplied_derivatives(jac=jac, hess=hess, hessp=hessp, third=third)
        oracle = build_oracle(fun, x.copy(), shape, args, supplied, derivatives, {})
        evaluator = Evaluator(oracle, chosen_backend, scales, third_is_supplied=third is not None)
        run = Run(evaluator, starting_model(evaluator, x), chosen_strategy, gtol, observers)
        if disp:
            observers.insert(0, live_table())
            observers[0](run.history[0])
        evaluator.deadline = began + seconds
        try:
            verdict = run_to_end(run, maxiter)
        except OutOfTimeError:
            verdict = Verdict(Finding.MAX_TIME)
        except options.CallbackStop:
            verdict = Verdict(Finding.STOPPED)
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = _result(run, Verdict(Finding.INTERRUPTED), shape)
            interrupt.add_note(
                "The best point so far is in this exception's .result (sys.last_value.result)."
            )
            raise
        return _result(run, verdict, shape)


def _result(run: Run, verdict: Verdict, shape: tuple[int, ...]) -> Result:
    model, evaluator = run.model, run.evaluator
    evaluator.collect_inner_calls()
    return Result(
        x=model.x.reshape(shape).copy(),
        fun=model.value,
        jac=model.gradient.reshape(shape),
        hess=model.hessian.toarray() if model.x.size <= DENSE_RESULT else model.hessian.export(),
        success=verdict.finding.status is Status.CONVERGED,
        status=verdict.finding.status,
        message=verdict.finding.message(verdict.noise, evaluator.not_finite, evaluator.last_domain_error),
        nit=len(run.history) - 1,
        nfev=evaluator.nfev,
        njev=evaluator.njev,
        nhev=evaluator.nhev,
        ntev=evaluator.ntev,
        nsub=evaluator.nsub,
        min_eigenvalue=model.min_eigenvalue,
        history=History(run.history),
        derivatives=evaluator.oracle.name,
        derivatives_note=evaluator.oracle.note,
        strategy=run.strategy.name,
        backend=evaluator.backend.name,
    )
