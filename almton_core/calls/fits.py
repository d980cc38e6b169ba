"""`least_squares`: half the sum of the squared residuals, through `minimize`, with the errors of the fit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from almton_core.arrays import Array
from almton_core.calls.curve_data import is_pandas
from almton_core.calls.fit_arguments import box_from_sides, minimize_options
from almton_core.calls.minimization import minimize
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fit_result import FitResult
from almton_core.linalg.covariance import of_jacobian
from almton_core.plugins.derivatives import SCIPY_SCHEMES
from almton_core.plugins.registry import resolve
from almton_core.result import Result, Status
from almton_core.taylor.box import Box
from almton_core.taylor.objective import Objective, starting_point
from almton_core.taylor.residuals import Residuals
from almton_core.taylor.scope import Scope

# Up to this many parameters a whole fit by differences takes less work than building a trace. Beyond it a
# trace is tried, and the Jacobian and the errors wait until they are asked for.
FEW_PARAMETERS = 50
# The endings at a minimizer, where alone error bars mean anything; and those that allow no more calls.
AT_MINIMIZER, HURRIED = (Status.CONVERGED, Status.PRECISION_LIMIT), (Status.MAX_TIME,)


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
    jac
        A function of the same arguments that returns the Jacobian, dense or sparse, with a row for each
        residual. With None or one of SciPy's strings, it is found automatically.
    bounds
        A `scipy.optimize.Bounds`, or (lows, highs), each one number or one for each parameter.
    **options
        The keywords of `minimize`. SciPy's `max_nfev` sets `maxiter`, and `verbose=2` sets `disp`.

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
    return fit(fun, x0, args, jac, bounds, minimize_options(options, "least_squares"), absolute=False)


def fit(
    fun: Any,
    x0: Any,
    args: tuple[Any, ...],
    jac: Any,
    bounds: Any,
    options: dict[str, Any],
    *,
    absolute: bool,
) -> FitResult:
    """If `absolute`, each residual is known to have unit variance."""
    # Only now, so that importing the package does not load the sources of derivatives.
    from almton_core.oracles.residuals.oracle import ResidualOracle

    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in SCIPY_SCHEMES)):
        raise ValueError(f"jac must be a function, None or one of {SCIPY_SCHEMES}, not {jac!r:.60}.")
    x, shape = starting_point(x0)
    box = box_from_sides(bounds, x.size)
    x = x if box is None else box.clip(x)
    residuals = Residuals(Objective(fun, x, shape, args, jac if callable(jac) else None))
    oracle = ResidualOracle(residuals)
    options = options | {"bounds": box and Bounds(box.lower, box.upper)}
    if (found := _as_plain_function(residuals, options)) is None:
        found = minimize(oracle, x.reshape(shape), **options)
    else:
        residuals.calls = found.nfev
    return _fit_result(found, residuals, oracle.jacobian, box, absolute)


def _as_plain_function(residuals: Residuals, options: dict[str, Any]) -> Result | None:
    """The run on the sum of squares itself, if that was asked for or if it is large and can be traced."""
    objective = residuals.objective
    x0, args = objective.x0.reshape(objective.shape), (objective.fun, *objective.args)
    is_asked = any(options.get(name, "auto") != "auto" for name in ("derivatives", "model"))
    if is_asked or ("strategy" in options and resolve("strategy", options["strategy"]).needs_full_model):
        return minimize(_half_sum, x0, args, jac=objective.jac and partial(_gradient, residuals), **options)

    def counted(x: Any, *given: Any) -> Any:
        residuals.calls += type(x) is np.ndarray
        return _half_sum(x, *given)

    if x0.size > FEW_PARAMETERS and objective.jac is None:
        traced: dict[str, Any] = options | {"derivatives": "traced"}
        with suppress(UnsupportedObjectiveError):
            return minimize(counted, x0, args, **traced)
    return None


def _half_sum(x: Any, fun: Any, *args: Any) -> Any:
    """The user's function is an argument, since the tracer looks into those."""
    r = fun(x, *args)
    if isinstance(r, list | tuple):
        return 0.5 * sum(_sum_of_squares(each) for each in r)
    return 0.5 * _sum_of_squares(r)


def _sum_of_squares(r: Any) -> Any:
    # The sum of a pandas column would skip NaN.
    r = r.to_numpy() if is_pandas(r) else r
    return (r * r).sum() if hasattr(r, "sum") else np.sum(np.square(r))


def _gradient(residuals: Residuals, x: Array, *_: Any) -> Any:
    return residuals.at(x.ravel()) @ residuals.jacobian(x.ravel())


def _fit_result(
    found: Result, residuals: Residuals, jacobian_at: Callable[[Array], Any], box: Box | None, absolute: bool
) -> FitResult:
    x, shape, cost, status = found.x.ravel().copy(), found.x.shape, found.fun, found.status
    free = np.ones(x.size, bool) if box is None else box.sides(x) == 0

    @cache
    def jacobian() -> Any:
        with np.errstate(all="ignore"), Scope(box=box):
            return jacobian_at(x)

    @cache
    def covariance() -> Array:
        if status not in AT_MINIMIZER:
            return np.full((x.size, x.size), np.nan)
        matrix, errors = jacobian()
        return of_jacobian(matrix, errors, free, None if absolute else 2.0 * cost)

    later: dict[str, Callable[[], Any]] = {
        "jac": lambda: jacobian()[0],
        "covariance": covariance,
        "errors": lambda: np.sqrt(covariance().diagonal()).reshape(shape),
        "undetermined": lambda: np.isinf(covariance().diagonal()).reshape(shape),
    }
    result = FitResult(found.items(), cost=cost, grad=found.jac, on_bound=~free.reshape(shape))
    for name in vars(found).get("deferred", ()):
        result.defer(name, partial(found.__getitem__, name))
    result.setdefault("active_mask", np.zeros(shape, int))
    result["optimality"] = float(np.abs(found.jac.ravel()[free]).max(initial=0.0))
    del result["jac"]
    for name, compute in later.items():
        result.defer(name, compute)
        if x.size <= FEW_PARAMETERS and not (name == "jac" and status in HURRIED):
            result[name]
    # The last call is at the answer, for objects that keep their parameters.
    with np.errstate(all="ignore"):
        result["fun"] = residuals.evaluate(x)
    result["nfev"] = residuals.calls
    if residuals.objective.jac is not None:
        result["njev"] = residuals.jacobian_calls
    return result
