"""One call of a SciPy minimizer, repeated with ALMTON. Times are CPU times, the better of two if short."""

import copy
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import almton_core

# A run is cut off after the first number of seconds, and timed a second time if it took less than the other.
MAXTIME, SHORT = 10.0, 0.15
# ALMTON has none of SciPy's older functions, so calls of those are rewritten for `minimize`.
LEGACY = ("fmin", "fmin_bfgs", "fmin_l_bfgs_b")
FUNCTIONS = ("fun", "f", "func", "jac", "fprime", "hess", "hessp")


class Row(NamedTuple):
    """SciPy's figures come first in each pair. `error` is what ALMTON raised, if it refused the call."""

    library: str
    site: str
    function: str
    start_value: float
    values: tuple[float, float]
    seconds: tuple[float, float]
    calls: tuple[int, int]
    success: tuple[bool, bool]
    error: str


class Timed(NamedTuple):
    result: Any
    seconds: float
    calls: int


def timed(solve: Callable[..., Any], given: dict[str, Any]) -> Timed:
    """The result is that of the first run. It counts the calls, and the second is spared the counting."""
    calls = 0

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            nonlocal calls
            calls += 1
            return function(*args, **kwargs)

        return wrapper

    starts = {name: copy.deepcopy(given[name]) for name in ("x0", "p0") if name in given}
    watched = {name: counted(given[name]) for name in FUNCTIONS if callable(given.get(name))}
    began = time.process_time()
    result = solve(**given | watched)
    if (seconds := time.process_time() - began) < SHORT:
        began = time.process_time()
        solve(**given | starts)
        seconds = min(seconds, time.process_time() - began)
    return Timed(result, seconds, calls)


def as_modern(name: str, given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if name not in LEGACY:
        return name, given
    jac = given.get("fprime") or (name == "fmin_l_bfgs_b" and not given.get("approx_grad")) or None
    kept = {
        key: given[key] for key in ("x0", "args", "bounds", "gtol", "maxiter") if given.get(key) is not None
    }
    return "minimize", {"fun": given.get("func") or given["f"], "jac": jac} | kept


def answer_of(name: str, result: Any, given: dict[str, Any]) -> tuple[Any, bool]:
    """SciPy's x, and whether it reported success."""
    if hasattr(result, "x"):
        return result.x, bool(result.success)
    if name == "fmin_l_bfgs_b":
        return result[0], not result[2]["warnflag"]
    if name in LEGACY and given.get("full_output"):
        return result[0], not result[4 if name == "fmin" else 6]
    return result[0] if isinstance(result, tuple) else result, True


def run_almton(name: str, **given: Any) -> Any:
    """The result, also of a `curve_fit` that raises it."""
    if name != "curve_fit":
        return getattr(almton_core, name)(**given, maxtime=MAXTIME)
    try:
        given["full_output"] = True
        return almton_core.curve_fit(**given, maxtime=MAXTIME)[2]["result"]
    except RuntimeError as error:
        if not hasattr(error, "result"):
            raise
        return error.result


def value_at(name: str, given: dict[str, Any], x: Any) -> float:
    """The objective by one formula for both solvers. For a fit it is the plain sum of squares."""
    x, args = np.array(x, float, ndmin=1), given.get("args", ())
    if name == "minimize":
        value = given["fun"](x, *(args if isinstance(args, tuple) else (args,)))
        return float(np.asarray(value[0] if given.get("jac") is True else value).item())
    if name == "least_squares":
        residuals = np.asarray(given["fun"](x, *args, **given.get("kwargs") or {}))
    else:
        xdata, sigma = given["xdata"], given.get("sigma")
        xdata = np.asarray(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
        residuals = np.asarray(given["f"](xdata, *x) - np.asarray(given["ydata"], float))
        if sigma is not None:
            residuals = (
                np.linalg.solve(np.linalg.cholesky(sigma), residuals)
                if np.ndim(sigma) == 2
                else residuals / sigma
            )
    return 0.5 * float(np.nansum(residuals**2) if given.get("nan_policy") == "omit" else np.sum(residuals**2))
