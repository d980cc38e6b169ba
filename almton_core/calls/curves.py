"""`curve_fit`: from a model and data to weighted residuals, and from their fit to SciPy's pair."""

import inspect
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
from almton_core.calls.curve_data import as_floats, has_dates, is_labelled, prepared
from almton_core.calls.fit_arguments import box_from_sides, fit_options
from almton_core.calls.fits import MOST_DENSE, fit
from almton_core.errors import DOMAIN_ERRORS, BadReturnError
from almton_core.fit_result import FitResult
from almton_core.taylor.box import Box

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
    # SciPy passes these two on to MINPACK.
    jac, by_rows = options.pop("Dfun", None) if jac is None else jac, options.pop("col_deriv", False)
    options, names = fit_options(options | {"method": method}, "curve_fit"), parameter_names(f)
    if p0 is not None:
        start = real_array(p0, "p0").ravel()
        if not (start.size and np.isfinite(start).all()):
            raise ValueError(f"p0 must hold a finite value for each parameter, not {p0!r:.60}.")
    elif names:
        box = box_from_sides(bounds, len(names))
        start = np.ones(len(names)) if box is None else default_start(box.lower, box.upper)
    else:
        raise ValueError("The signature of f does not show the number of parameters. Give p0.")
    options |= {"jac": jac, "col_deriv": by_rows}
    result, is_best = fitted_curve(
        f, xdata, ydata, start, sigma, bool(absolute_sigma), check_finite, bounds, nan_policy, options
    )
    result["names"] = [*names, *(f"p[{i}]" for i in range(len(names), start.size))][: start.size]
    if not is_best:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    if not result["success"] or result["undetermined"].any():
        warnings.warn(_caveat(result), OptimizeWarning, stacklevel=2)
    pair = result["x"].copy(), result["covariance"].copy()
    return (*pair, _details(result, method), result.message, FOUND) if full_output else pair


def fitted_curve(
    f: Callable[..., Any], xdata: Any, ydata: Any, start: Array, sigma: Any, absolute: bool,
    check_finite: bool | None, bounds: Any, nan_policy: str | None, options: dict[str, Any],
) -> tuple[FitResult, bool]:  # fmt: skip
    """The result, and whether it is the best point. No ending raises an error or a warning."""
    jac, by_rows = options.pop("jac"), options.pop("col_deriv", False)
    xdata, y, weights = prepared(xdata, ydata, sigma, check_finite, nan_policy)
    if type(xdata) is not np.ndarray:
        xdata = _usable(f, xdata, start, box_from_sides(bounds, start.size))
    if callable(jac):
        jac = partial(_weighted_jacobian, jac, xdata, y.size, weights, bool(by_rows))
    residuals = partial(_weighted_residuals, f, xdata, y, weights)
    return fit(residuals, start, (), jac, bounds, options, absolute=absolute)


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


def _usable(f: Callable[..., Any], xdata: Any, start: Array, box: Box | None) -> Any:
    """xdata with floats for its numbers, unless f needs them as they are, as for an index."""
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


def _weighted_residuals(f: Any, xdata: Any, y: Array, weights: Array | None, p: Any) -> Any:
    predicted = f(xdata, *p)
    if type(predicted) is np.ndarray and predicted.shape == y.shape and weights is None:
        return predicted - y if y.ndim == 1 else (predicted - y).ravel()
    if type(predicted) is not np.ndarray and is_labelled(predicted):
        predicted = predicted.to_numpy()
    # A column less a row would be a matrix, and its fit nonsense.
    if (shape := getattr(predicted, "shape", None)) != y.shape:
        shape = np.shape(predicted) if shape is None else shape
        if shape not in ((), (1,), y.shape) and y.size > 1:
            raise BadReturnError(f"f must return an array of the shape of ydata, {y.shape}, not {shape}.")
    misfit = (predicted - y).ravel()
    return misfit if weights is None else weights @ misfit if weights.ndim == 2 else weights * misfit


def _weighted_jacobian(
    jac: Any, xdata: Any, size: int, weights: Array | None, by_rows: bool, p: Array
) -> Any:
    matrix = np.transpose(jac(xdata, *p)) if by_rows else jac(xdata, *p)
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
        matrix = matrix[:, None] if matrix.shape == (size,) and p.size == 1 else matrix
    # A wrong shape gets its message from the caller.
    if weights is None or matrix.shape != (size, p.size) or weights.size not in (1, size, size * size):
        return matrix
    if weights.ndim == 2:
        return weights @ matrix
    weights = np.broadcast_to(weights, size)
    return sparse.diags_array(weights) @ matrix if sparse.issparse(matrix) else weights[:, None] * matrix
