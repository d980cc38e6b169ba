"""`curve_fit`: from a model and data to weighted residuals, and from their fit to SciPy's pair."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeWarning

from almton_core.arrays import Array, real_array
from almton_core.calls.curve_data import is_pandas, prepared
from almton_core.calls.fit_arguments import box_from_sides, minimize_options
from almton_core.calls.fits import fit
from almton_core.errors import BadReturnError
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
    *,
    check_finite: bool | None = None,
    bounds: Any = None,
    jac: Callable[..., Any] | str | None = None,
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
    bounds, **options
        As for `least_squares`.
    jac
        `jac(xdata, *parameters)` returning the derivatives of f, with a column for each parameter.
    full_output
        Also return a dictionary with `nfev`, `fvec` and the `result` of `least_squares`; the message; and 1.

    Returns
    -------
    popt, pcov
        The parameters and their covariance. That is NaN for a parameter on a bound, and infinite, with an
        `OptimizeWarning`, for one that the data do not determine.

    Raises
    ------
    RuntimeError
        If the fit fails. The error carries the best point as `.result`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), not {f!r:.60}.")
    if "args" in options or "kwargs" in options:
        raise ValueError("curve_fit takes no args or kwargs. Bind them to f with functools.partial.")
    options, names = minimize_options(options, "curve_fit"), _parameter_names(f)
    if p0 is not None:
        start = real_array(p0, "p0").ravel()
        if not (start.size and np.isfinite(start).all()):
            raise ValueError(f"p0 must hold a finite value for each parameter, not {p0!r:.60}.")
    elif names:
        start = _inside(box_from_sides(bounds, len(names)), len(names))
    else:
        raise ValueError("The signature of f does not show the number of parameters. Give p0.")
    xdata, y, weights = prepared(xdata, ydata, sigma, check_finite, nan_policy)
    if callable(jac):
        jac = partial(_weighted_jacobian, jac, xdata, y.size, weights)
    residuals = partial(_weighted_residuals, f, xdata, y, weights)
    result = fit(residuals, start, (), jac, bounds, options, absolute=bool(absolute_sigma))
    result["names"] = [*names, *(f"p[{i}]" for i in range(len(names), start.size))][: start.size]
    if not result.success:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    if result.undetermined.any():
        which = ", ".join(result.names[i] for i in np.flatnonzero(result.undetermined))
        warnings.warn(
            f"Covariance of the parameters could not be estimated: the data do not determine {which}. "
            "Remove or fix a parameter, start elsewhere, or add data.",
            OptimizeWarning,
            stacklevel=2,
        )
    details = {"nfev": result.nfev, "fvec": result.fun, "result": result}, result.message, FOUND
    return result.x.copy(), result.covariance.copy(), *(details if full_output else ())


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]


def _inside(box: Box | None, n: int) -> Array:
    """SciPy's start: 1, or the middle between two bounds, or 1 inside a single one."""
    start = np.ones(n)
    if box is not None:
        has_low, has_high = np.isfinite(box.lower), np.isfinite(box.upper)
        low, high = np.where(has_low, box.lower, 0.0), np.where(has_high, box.upper, 0.0)
        start = np.select([has_low & has_high, has_high], [0.5 * low + 0.5 * high, high - 1.0], low + 1.0)
    return start


def _weighted_residuals(f: Any, xdata: Any, y: Array, weights: Array | None, p: Any) -> Any:
    predicted = f(xdata, *p)
    if type(predicted) is not np.ndarray and is_pandas(predicted):
        predicted = predicted.to_numpy()
    # A column less a row would be a matrix, and its fit nonsense.
    if (shape := getattr(predicted, "shape", None)) != y.shape:
        shape = np.shape(predicted) if shape is None else shape
        if shape not in ((), (1,), y.shape) and y.size > 1:
            raise BadReturnError(f"f must return an array of the shape of ydata, {y.shape}, not {shape}.")
    misfit = (predicted - y).ravel()
    return misfit if weights is None else weights @ misfit if weights.ndim == 2 else weights * misfit


def _weighted_jacobian(jac: Any, xdata: Any, size: int, weights: Array | None, p: Array) -> Any:
    matrix = jac(xdata, *p)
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
