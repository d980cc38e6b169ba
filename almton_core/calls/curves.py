"""`fit` and `curve_fit`: from a model and data to weighted residuals, and from their fit to a result."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from almton_core.arrays import Array, Mask, real_array
from almton_core.calls.fit_arguments import fit_options, is_of_counts, jacobian_from
from almton_core.calls.fit_runs import MOST_DENSE, PlainRun, run_fit
from almton_core.calls.fitted import FittedCurve
from almton_core.calls.parameters import Signature, read_parameters
from almton_core.data.curve import CurveData, Points, check_counts, read_curve
from almton_core.data.grid import Grid
from almton_core.data.xdata import WRONG_FORM, Xdata, has_dates, refuse_dates
from almton_core.errors import DOMAIN_ERRORS
from almton_core.fit_result import FitResult
from almton_core.fitting.curve import Curve
from almton_core.fitting.fit import Fit
from almton_core.fitting.functions import curve_functions
from almton_core.linalg.vectors import all_finite
from almton_core.problem.box import Box
from almton_core.result import Status

ONE_PROBLEM = Grid.without_points(())
# SciPy's `ier` is 1 to 4 for a success.
FOUND = 1


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    noise: str = "normal",
    **options: Any,
) -> FitResult:
    """Fit `f(xdata, *parameters)` to `ydata`. It raises no error for a fit that fails: check `success`.

    Parameters
    ----------
    xdata, ydata
        Arrays, lists, or the containers of pandas, polars, xarray, pint or astropy. Masked points are left
        out. Of complex `ydata`, both parts are fitted.
    p0
        The start: a sequence, a dictionary by the names in the signature of f, or a function `guess(x, y)`
        that returns either. A parameter without one starts at 1, or inside its bounds.
    sigma
        The standard deviation of all of `ydata` or of each entry, or its covariance matrix.
    absolute_sigma
        Whether `sigma` is in the units of `ydata`. If not, its scale comes from the scatter about the fit.
    bounds
        A dictionary such as `{"rate": (0, None)}`, or as for `least_squares`.
    fixed
        A dictionary of the parameters that keep a value. They stay in `x`, with an error of zero.
    noise
        "poisson" for counts, which are then fitted by maximum likelihood.
    **options
        The other keywords of `curve_fit`, such as `nan_policy`, `loss` and `jac`.

    Returns
    -------
    Result
        That of `least_squares`, with the parameters' `names`; `dof`, `chi2`, `r_squared` and `aic`; and the
        methods `intervals`, `predict`, `band` and `plot`.
    """
    options["noise"] = noise
    return _CurveFit("fit", f, xdata, ydata, p0, sigma, absolute_sigma, bounds, fixed, options).result()


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: Any = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: Any = None,
    noise: str = "normal",
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, with the conventions of SciPy's function of this name.

    Parameters
    ----------
    p0, sigma, absolute_sigma, bounds, fixed, noise
        As for `fit`.
    check_finite, nan_policy
        NaN and infinity in the data are errors by default. `nan_policy="omit"` drops the points with NaN.
    method, **options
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
    options |= {
        "check_finite": check_finite,
        "nan_policy": nan_policy,
        "method": method,
        "jac": jac,
        "noise": noise,
    }
    made = _CurveFit("curve_fit", f, xdata, ydata, p0, sigma, absolute_sigma, bounds, fixed, options)
    run = made.run
    if isinstance(run, Fit) and run.status is Status.CONVERGED and not full_output and made.fixed is None:
        # Building the whole result would take as long as several calls of a small model.
        covariance = run.covariance()
        if math.inf not in covariance.diagonal().tolist():
            return run.fitter.x, covariance
    result = made.result()
    if method is not None:
        result.unlist("model")
    if not run.is_best:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    if not result["success"] or result["undetermined"].any():
        warnings.warn(_caveat(result), OptimizeWarning, stacklevel=2)
    pair = result["x"].copy(), result["covariance"].copy()
    return (*pair, _details(result, method), result.message, FOUND) if full_output else pair


class _CurveFit:
    """One call's fit, which has been run."""

    def __init__(
        self,
        caller: str,
        f: Callable[..., Any],
        xdata: Any,
        ydata: Any,
        p0: Any,
        sigma: Any,
        absolute_sigma: bool,
        bounds: Any,
        fixed: Any,
        options: dict[str, Any],
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(xdata, *parameters), not {f!r:.60}.")
        if "args" in options or "kwargs" in options:
            raise ValueError(f"{caller} takes no args or kwargs. Bind them to f with functools.partial.")
        jac = curve_jacobian(options.pop("jac", None), options)
        checks = options.pop("check_finite", None), options.pop("nan_policy", None)
        if "method" in options and options["method"] is None:
            del options["method"]
        noise = options.pop("noise")
        options = fit_options(options, caller)
        is_counts = is_of_counts(noise, sigma, options)
        signature = Signature.of(f)
        data = read_curve(xdata, ydata, sigma, *checks)
        start, box, self.fixed = _parameters(signature, p0, bounds, fixed, data)
        xdata = usable_xdata(f, data.x, start, box)
        self._x = data.x
        self._is_as_given = xdata is not data.x.plain
        self._points = _points(data, xdata)
        curve = Curve.of(f, self._points, data.form, self.fixed, is_counts=is_counts)
        if is_counts:
            check_counts(curve.y if curve.is_complex else curve.observed)
        self._functions = curve_functions(curve, jac, start.size, box)
        self.run: Fit | PlainRun = run_fit(
            self._functions, start, signature.names, options, is_absolute=bool(absolute_sigma)
        )

    def result(self) -> FitResult:
        result, functions = self.run.result(), self._functions
        assert functions.curve is not None
        result.note_fixed(self.fixed)
        result.note_statistics(baseline=functions.curve.baseline())
        result.keep_model(
            FittedCurve(functions, self._points, self.run, self._x.unit, is_as_given=self._is_as_given), 0
        )
        return result


def _points(data: CurveData, xdata: Any) -> Points:
    points = data.points if xdata is data.points.xdata else data.points._replace(xdata=xdata)
    return points if data.omitted is None else points.without(data.omitted)


def _parameters(
    signature: Signature, p0: Any, bounds: Any, fixed: Any, data: CurveData
) -> tuple[Array, Box | None, Mask | None]:
    if callable(p0):
        p0 = p0(*_points(data, data.x.plain).for_guess())
    if bounds is None and fixed is None and type(p0) in (list, tuple, np.ndarray):
        # The usual call, for which the general way would take as long as the fit's own first steps.
        with suppress(TypeError):
            start = real_array(p0, "p0").ravel()
            if start.size and all_finite(start):
                return start, None, None
    found = read_parameters(signature, p0, bounds, fixed, ONE_PROBLEM)
    return found.start, Box.if_finite(found.lower, found.upper), found.naming.fixed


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


def usable_xdata(f: Callable[..., Any], x: Xdata, start: Array, box: Box | None) -> Any:
    """xdata in its plain form, unless f needs it as it was given."""
    if x.plain is x.given and (type(x.plain) is np.ndarray or not has_dates(x.given)):
        return x.plain
    try:
        with np.errstate(all="ignore"):
            predicted = f(x.plain, *(start if box is None else box.clip(start)))
        if has_dates(predicted):
            raise TypeError(f"f returned {predicted.dtype}.")
    except WRONG_FORM as error:
        refuse_dates(x.given, error)
        return x.given
    except DOMAIN_ERRORS:
        pass
    return x.plain
