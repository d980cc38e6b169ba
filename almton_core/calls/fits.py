"""`least_squares`: from the user's arguments to the fits' own method, or to `minimize` if asked."""

import inspect
import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import partial, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from almton_core.arrays import Array
from almton_core.calls import arguments
from almton_core.calls.callbacks import CallbackStop, observer
from almton_core.calls.curve_data import is_labelled
from almton_core.calls.fit_arguments import box_from_sides, fit_options, loss_from, pattern_from
from almton_core.calls.minimization import minimize
from almton_core.calls.side_by_side import calls_on
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fit_result import FitResult
from almton_core.linalg.compiled import load
from almton_core.plugins.derivatives import SCIPY_SCHEMES
from almton_core.plugins.registry import resolve
from almton_core.result import Iteration, Result
from almton_core.taylor.objective import Objective, starting_point
from almton_core.taylor.residuals import Residuals
from almton_core.taylor.scope import Scope
from almton_core.views.live_table import live_table

# Beyond this many parameters, factorizing a dense Jacobian takes longer than tracing the sum of squares.
MOST_DENSE = 400
# What follows `jac` in SciPy's function, in its order.
SCIPY_ORDER = (
    "bounds", "method", "ftol", "xtol", "gtol", "x_scale", "loss", "f_scale", "diff_step", "tr_solver",
    "tr_options", "jac_sparsity", "max_nfev", "verbose", "args", "kwargs", "callback", "workers",
)  # fmt: skip
MAXITER = 1000


def _scipy_order(function: Callable[..., FitResult]) -> Callable[..., FitResult]:
    """The third argument is `args` here and `jac` in SciPy, whose callers may also name `args` after it."""

    @wraps(function)
    def either(*given: Any, **named: Any) -> FitResult:
        third = given[2] if len(given) > 2 else None
        is_jac = callable(third) or (isinstance(third, str) and third in SCIPY_SCHEMES)
        if len(given) > 3 or (is_jac and "jac" not in named):
            if len(given) > 3 + len(SCIPY_ORDER):
                raise TypeError(f"least_squares takes at most {3 + len(SCIPY_ORDER)} arguments by position.")
            return function(*given[:2], **dict(zip(("jac", *SCIPY_ORDER), given[2:], strict=False)), **named)
        return function(*given, **named)

    return either


@_scipy_order
def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> FitResult:
    """Minimize half the sum of the squared residuals, and estimate the errors of the parameters.

    Parameters
    ----------
    fun
        `fun(x, *args, **kwargs)` returning the residuals.
    x0
        The start. One outside the bounds is moved onto them.
    args
        Further arguments of `fun` and `jac`. A function or one of SciPy's strings in this place is `jac`, and
        the rest may then follow by position, in SciPy's order.
    jac
        A function of the same arguments that returns the Jacobian, dense or sparse, with a row for each
        residual. With None or one of SciPy's strings, it is found automatically.
    bounds
        A `scipy.optimize.Bounds`, or (lows, highs), each one number or one for each parameter.
    **options
        SciPy's other keywords, such as `loss`, `f_scale` and `jac_sparsity`, and those of `minimize`.
        `max_nfev` sets `maxiter`, `verbose=2` sets `disp`, and SciPy's tuning changes nothing.

    Returns
    -------
    Result
        With `cost`, the residuals `fun`, their Jacobian `jac`, `grad` and `active_mask`, as in SciPy.
        `covariance` and `errors` are scaled by the variance of the residuals. They are infinite where
        `undetermined`, and NaN where `on_bound` or if the fit failed.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function that returns the residuals, not {fun!r:.60}.")
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise TypeError(f"kwargs must be a dictionary, not {kwargs!r:.60}.")
    if kwargs:
        fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
    # SciPy unpacks any sequence.
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    return fit(fun, x0, args, jac, bounds, fit_options(options, "least_squares"), absolute=False)[0]


def fit(
    fun: Any,
    x0: Any,
    args: tuple[Any, ...],
    jac: Any,
    bounds: Any,
    options: dict[str, Any],
    *,
    absolute: bool,
) -> tuple[FitResult, bool]:
    """The result, and whether it is the best point as far as its error bars can tell.

    If `absolute`, each residual is known to have unit variance.
    """
    began = time.perf_counter()
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in SCIPY_SCHEMES)):
        raise ValueError(f"jac must be a function, None or one of {SCIPY_SCHEMES}, not {jac!r:.60}.")
    x, shape = starting_point(x0)
    box = box_from_sides(bounds, x.size)
    x = x if box is None else box.clip(x)
    method, sparsity = options.pop("method", None), options.pop("jac_sparsity", None)
    loss = loss_from(options.pop("loss", None), options.pop("f_scale", 1.0))
    residuals = Residuals(Objective(fun, x, shape, args, jac if callable(jac) else None), box, loss)
    # SciPy's workers may be a function like `map`.
    mapper = (
        options.pop("workers")
        if inspect.isroutine(options.get("workers")) or options.get("workers") is map
        else None
    )
    with np.errstate(all="ignore") if sparsity is not None else nullcontext():
        first = None if sparsity is None or callable(jac) else residuals.at(x)
    pattern = None if first is None else pattern_from(sparsity, residuals.kept, (first.size, x.size))
    own = load("almton_core.fitting.fit", "Fit")(residuals, first, pattern, absolute=absolute)
    if (found := _as_plain_function(residuals, options, may_trace=pattern is None)) is None:
        result: FitResult = _by_own_method(own, residuals, options, began, mapper)
    else:
        with np.errstate(all="ignore"):
            result = own.after(found, is_large=x.size > MOST_DENSE)
    if method is not None:
        result.unlist("model")
    return result, own.is_best


def _by_own_method(
    own: Any, residuals: Residuals, options: dict[str, Any], began: float, mapper: Any
) -> FitResult:
    shape, box, get = residuals.objective.shape, residuals.box, options.get
    arguments.refuse_constraints(get("constraints"))
    scope = Scope(began + arguments.non_negative(get("maxtime", math.inf), "maxtime"), box)
    if mapper is not None:
        scope.map = lambda twin, points: list(mapper(twin.value_or_nan, points))
    gtol, observers = arguments.gradient_tolerance(get("gtol"), get("tol")), []
    if "callback" in options:
        observers.append(observer(options["callback"], shape, lambda state: state.update(own.progress())))
    table = live_table() if get("disp") else None

    def general(oracle: Any, x: Array, maxiter: Any, follow: Callable[[Iteration], None]) -> Result:
        def callback(intermediate_result: Result) -> None:
            row = Iteration(*(intermediate_result[name] for name in Iteration._fields))
            with np.errstate(all="ignore"):
                follow(row._replace(x=row.x.ravel()))

        passed = {
            name: options[name] for name in ("strategy", "backend", "x_scale", "workers") if name in options
        }
        return minimize(
            oracle, x.reshape(shape), bounds=box and Bounds(box.lower, box.upper), gtol=gtol,
            callback=callback,
            maxiter=maxiter, maxtime=max(scope.deadline - time.perf_counter(), 0.0), **passed,
        )  # fmt: skip

    settings = load("almton_core.fitting.fit", "Settings")(
        general,
        get("strategy", "valley") == "valley" and get("backend", "direct") == "direct",
        arguments.variable_scales(get("x_scale"), shape),
        arguments.whole_number(options["maxiter"], "maxiter") if "maxiter" in options else MAXITER,
        gtol,
        observers if table is None else [table, *observers],
        table,
        CallbackStop,
    )
    # Trial points may lie outside the domain of the model, and NumPy would warn of each.
    with np.errstate(all="ignore"), scope, calls_on(get("workers"), scope):
        result: FitResult = own.run(settings)
    return result


def _as_plain_function(residuals: Residuals, options: dict[str, Any], *, may_trace: bool) -> Result | None:
    """The run on the sum of squares itself, if that was asked for or if it is large and can be traced."""
    objective, box, loss = residuals.objective, residuals.box, residuals.loss
    is_asked = options.get("derivatives", "auto") != "auto" or options.get("model", "auto") != "auto"
    is_asked = is_asked or (
        "strategy" in options and resolve("strategy", options["strategy"]).needs_full_model
    )
    if not (
        is_asked or (may_trace and objective.x0.size > MOST_DENSE and objective.jac is None and loss is None)
    ):
        return None
    x0, args = objective.x0.reshape(objective.shape), (objective.fun, *objective.args)
    options = options | {"bounds": box and Bounds(box.lower, box.upper)}
    if is_asked:
        cost = _half_sum if loss is None else partial(_robust_cost, residuals)
        found = minimize(cost, x0, args, jac=objective.jac and partial(_gradient, residuals), **options)
        residuals.calls += found.nfev * (loss is None)
        return found

    def counted(x: Any, *given: Any) -> Any:
        residuals.calls += type(x) is np.ndarray
        return _half_sum(x, *given)

    with suppress(UnsupportedObjectiveError):
        options["derivatives"] = "traced"
        found = minimize(counted, x0, args, **options)
        residuals.calls = found.nfev
        return found
    return None


def _robust_cost(residuals: Residuals, x: Array, *_: Any) -> float:
    return residuals.cost(residuals.at(np.asarray(x, float).ravel()))


def _half_sum(x: Any, fun: Any, *args: Any) -> Any:
    """The user's function is an argument, since the tracer looks into those."""
    r = fun(x, *args)
    if isinstance(r, list | tuple):
        return 0.5 * sum(_sum_of_squares(each) for each in r)
    return 0.5 * _sum_of_squares(r)


def _sum_of_squares(r: Any) -> Any:
    # The sum of a pandas column would skip NaN.
    r = r.to_numpy() if is_labelled(r) else r
    return (r * r).sum() if hasattr(r, "sum") else np.sum(np.square(r))


def _gradient(residuals: Residuals, x: Array, *_: Any) -> Any:
    r = residuals.at(x.ravel())
    return (r if residuals.loss is None else residuals.loss.derivatives(r)[0]) @ residuals.jacobian(x.ravel())
