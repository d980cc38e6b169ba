"""ALMTON as a `method` of `scipy.optimize.minimize`."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almton_core.calls.arguments import box_from_pairs, known_options, non_negative
from almton_core.calls.minimization import minimize
from almton_core.calls.outcome import result_without_run
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, BadStartError, UnsupportedObjectiveError
from almton_core.problem.objective import Objective, starting_point
from almton_core.result import Result, Status
from almton_core.taylor.oracle import TaylorOracle


def scipy_method(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    tol: float | None = None,
    return_all: bool = False,
    **options: Any,
) -> Result:
    """Pass this as `method` to `scipy.optimize.minimize`, or in `basinhopping`'s `minimizer_kwargs`.

    `tol` sets `gtol`, and `options` takes the keywords of `almton_core.minimize`. Settings that only tune
    SciPy's own methods change nothing, and an unknown option gives an `OptimizeWarning`. Constraints are
    refused. A start outside the domain of f gives a failed result, so that a global search goes on.
    """
    keywords = known_options(minimize, options, stacklevel=4)
    if tol is not None:
        keywords.setdefault("gtol", non_negative(tol, "tol"))

    # SciPy's form of jac=True caches the last point, and would keep the symbols of a trace as one.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True

    try:
        result = minimize(fun, x0, args, jac=jac, hess=hess, return_all=return_all, **keywords)
    except BadReturnError:
        raise
    except DOMAIN_ERRORS as error:
        if (failed := _failed_start(error, fun, x0, args, jac, hess, keywords.get("bounds"))) is None:
            raise
        result = failed
        if return_all:
            result["allvecs"] = []
    result.unlist("model")
    return result


@np.errstate(all="ignore")
def _failed_start(
    error: Exception, fun: Any, x0: Any, args: Any, jac: Any, hess: Any, bounds: Any
) -> Result | None:
    """The result if the error came from a start outside the domain, and None if it shows a mistake."""
    try:
        x, shape = starting_point(x0)
        x = x if (box := box_from_pairs(bounds, x.size)) is None else box.clip(x)
    except (TypeError, ValueError):
        return None
    objective = Objective(fun, x, shape, args if isinstance(args, tuple) else (args,), jac)
    value, message = math.nan, str(error) if isinstance(error, BadStartError) else ""
    try:
        value = (fun if isinstance(fun, TaylorOracle) else objective).value(x)
        if isinstance(error, UnsupportedObjectiveError) and not math.isfinite(value):
            message = str(error)
        for derivative in () if message else filter(callable, (jac, hess)):
            objective.call(derivative, x)
    except Exception as again:
        if type(again) is type(error) and str(again) == str(error):
            message = f"x0 is outside the domain ({type(error).__name__}: {error}). Choose another."
    # Drivers pick the least value, and NaN would win or spoil their comparisons.
    value = value if math.isfinite(value) else math.inf
    return result_without_run(x.reshape(shape), Status.ERROR, message, fun=value) if message else None
