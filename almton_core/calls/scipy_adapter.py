"""ALMTON as a `method` of `scipy.optimize.minimize`."""

import inspect
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from almton_core.calls.arguments import box_from_pairs, non_negative
from almton_core.calls.minimization import minimize
from almton_core.calls.outcome import result_without_run
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, BadStartError, UnsupportedObjectiveError
from almton_core.result import Result, Status
from almton_core.taylor.objective import Objective, starting_point
from almton_core.taylor.oracle import TaylorOracle

KEYWORDS = frozenset(inspect.signature(minimize).parameters)
DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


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

    `tol` sets `gtol`, and `options` takes the keywords of `almton_core.minimize`. An unknown option gives
    an `OptimizeWarning`, as with SciPy's own methods. Constraints are refused. A start outside the domain
    of f gives a failed result, not an error, so that a global search goes on.
    """
    # None means "the default" in SciPy, and is what a parameter that it adds in future will hold.
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in KEYWORDS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    keywords = {name: value for name, value in given.items() if name in KEYWORDS}
    if tol is not None:
        keywords.setdefault("gtol", non_negative(tol, "tol"))

    # SciPy's form of jac=True caches the last point, and would keep the symbols of a trace as one.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True
    # These ask the method to supply the Hessian, which ours does in its own way.
    if isinstance(hess, HessianUpdateStrategy) or (isinstance(hess, str) and hess in DIFFERENCE_SCHEMES):
        hess = None

    try:
        result = minimize(fun, x0, args, jac=jac, hess=hess, **keywords)
    except BadReturnError:
        raise
    except DOMAIN_ERRORS as error:
        if (failed := _failed_start(error, fun, x0, args, jac, hess, keywords.get("bounds"))) is None:
            raise
        result = failed
    if return_all:
        result["allvecs"] = [row.x.reshape(result.x.shape).copy() for row in result.history]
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
