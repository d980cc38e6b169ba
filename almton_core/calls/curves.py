"""`curve_fit`: from a model and data to weighted residuals, and from their fit to SciPy's pair."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from almton_core.arrays import DATES, Array, real_array
from almton_core.calls.curve_data import as_floats, has_dates, prepared
from almton_core.calls.fit_arguments import box_from_sides, fit_options, jacobian_from
from almton_core.calls.fit_runs import MOST_DENSE, run_fit
from almton_core.errors import DOMAIN_ERRORS
from almton_core.fit_result import FitResult
from almton_core.fitting.fit import Fit
from almton_core.fitting.functions import Curve, curve_functions
from almton_core.linalg.vectors import all_finite
from almton_core.problem.box import Box
from almton_core.result import Status

# SciPy's `ier` is 1 to 4 for a success.
FOUND = 1


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, with the conventions of SciPy's function of this name.

    Parameters
    ----------
    p0
        The start. By default 1 for each parameter in the signature of f, or a point inside its bounds.
    sigma
        The standard deviation of all of `ydata` or of each entry, or its covariance matrix.
    absolute_sigma
        Whether `sigma` is in the units of `ydata`. If not, its scale comes from the scatter about the fit.
    check_finite, nan_policy
        NaN and infinity in the data are errors by default. `nan_policy="omit"` drops the points with NaN.
    bounds, method, **options
        As for `least_squares`.
    jac
        `jac(xdata, *parameters)` returning the derivatives of f, with a column for each parameter.
    full_output
        Also return a dictionary with SciPy's entries and the `result` of `least_squares`; the message; and 1.

    Returns
    -------
    popt, pcov
        The parameters and their covariance. That is NaN for a parameter on a bound, and infinite, with an
        `OptimizeWarning`, for one that the data do not determine. The same warning names the cause if the
        point is the best within its errors, but its status is no success.

    Raises
    ------
    RuntimeError
        If a limit was reached, the start is on a plateau, or a lower point exists. The error
        carries the best point as `.result`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), not {f!r:.60}.")
    if "args" in options or "kwargs" in options:
        raise ValueError("curve_fit takes no args or kwargs. Bind them to f with functools.partial.")
    jac = curve_jacobian(jac, options)
    options = fit_options(options if method is None else options | {"method": method}, "curve_fit")
    names = parameter_names(f)
    if p0 is not None:
        start = real_array(p0, "p0").ravel()
        if not (start.size and all_finite(start)):
            raise ValueError(f"p0 must hold a finite value for each parameter, not {p0!r:.60}.")
        box = box_from_sides(bounds, start.size)
    elif names:
        box = box_from_sides(bounds, len(names))
        start = np.ones(len(names)) if box is None else default_start(box.lower, box.upper)
    else:
        raise ValueError("The signature of f does not show the number of parameters. Give p0.")
    xdata, y, weights = prepared(xdata, ydata, sigma, check_finite, nan_policy)
    curve = Curve(f, usable_xdata(f, xdata, start, box), y, weights)
    functions = curve_functions(curve, jac, start.size, box)
    fit = run_fit(functions, start, names, options, is_absolute=bool(absolute_sigma))
    if isinstance(fit, Fit) and fit.status is Status.CONVERGED and not full_output:
        # Building the whole result would take as long as several calls of a small model.
        covariance = fit.covariance()
        if math.inf not in covariance.diagonal().tolist():
            return fit.fitter.x, covariance
    result = fit.result()
    if method is not None:
        result.unlist("model")
    if not fit.is_best:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    if not result["success"] or result["undetermined"].any():
        warnings.warn(_caveat(result), OptimizeWarning, stacklevel=2)
    pair = result["x"].copy(), result["covariance"].copy()
    return (*pair, _details(result, method), result.message, FOUND) if full_output else pair


def curve_jacobian(jac: Any, options: dict[str, Any]) -> Any:
    """The function for the Jacobian, or None. It takes the two options that SciPy passes on to MINPACK."""
    other, is_transposed = options.pop("Dfun", None), options.pop("col_deriv", False)
    jac = jacobian_from(other if jac is None else jac)
    return partial(_transposed, jac) if jac is not None and is_transposed else jac


def _transposed(jac: Callable[..., Any], *given: Any) -> Any:
    return np.transpose(jac(*given))


def _caveat(result: FitResult) -> str:
    which = ", ".join(result.names[i] for i in np.flatnonzero(result.undetermined))
    cause = f"The fit ended as {result.status.name}. {result.message}"
    if not which:
        return f"{', '.join(result.names)} are the best values found, to well within their errors. {cause}"
    mend = "Remove or fix a parameter, start elsewhere, or add data."
    return (
        f"Covariance of the parameters could not be estimated: the data do not determine {which}. "
        f"{mend if result.success else cause}"
    )


def _details(result: FitResult, method: str | None) -> dict[str, Any]:
    """SciPy's dictionary. With J P = Q R, `fjac` holds R's transpose, and `qtf` is Q'r."""
    details = {"nfev": result.nfev, "njev": result.njev, "fvec": result.fun, "result": result}
    if (method or "lm").lower() == "lm" and result.x.size <= MOST_DENSE and not sparse.issparse(result.jac):
        q, r, order = qr(result.jac, mode="economic", pivoting=True, check_finite=False)
        factor = np.zeros(result.jac.shape[::-1])
        factor[:, : len(r)] = r.T
        details |= {"fjac": factor, "ipvt": order, "qtf": result.fun @ q}
    return details


def parameter_names(f: Callable[..., Any]) -> list[str]:
    if type(f) is FunctionType and not f.__dict__:
        # Far quicker than a signature, and the same if nothing has been wrapped.
        return list(f.__code__.co_varnames[1 : f.__code__.co_argcount])
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]


def usable_xdata(f: Callable[..., Any], xdata: Any, start: Array, box: Box | None) -> Any:
    """xdata with floats for its numbers, unless f needs them as they are, as for an index."""
    if type(xdata) is np.ndarray:
        return xdata
    floats = as_floats(xdata)
    if floats is xdata and not has_dates(xdata):
        return xdata
    try:
        with np.errstate(all="ignore"), suppress(*DOMAIN_ERRORS):
            predicted = f(floats, *(start if box is None else box.clip(start)))
            if has_dates(predicted):
                raise TypeError(f"f returned {predicted.dtype}.")
    except (TypeError, IndexError, KeyError) as error:
        if has_dates(xdata) and isinstance(error, TypeError):
            raise TypeError(DATES.format(name="xdata")) from error
        return xdata
    return floats


def default_start(lower: Array, upper: Array) -> Array:
    """SciPy's start: 1, or the middle between two bounds, or 1 inside a single one."""
    has_low, has_high = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_low, lower, 0.0), np.where(has_high, upper, 0.0)
    return np.select([has_low & has_high, has_high], [0.5 * low + 0.5 * high, high - 1.0], low + 1.0)
