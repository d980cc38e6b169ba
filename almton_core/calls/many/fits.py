"""`curve_fit_many`: one model fitted to many sets of data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array, real_array
from almton_core.batch.driver import Batch, Problems, kept_after_interrupt, progress_bar
from almton_core.batch.functions import CurveFunction
from almton_core.batch.rows import Rows, array_like, shared_or_own, unmasked
from almton_core.batch.workers import worker_count
from almton_core.batch_results import BatchFitResult
from almton_core.calls.curve_data import as_floats
from almton_core.calls.curves import curve_jacobian, default_start, parameter_names
from almton_core.calls.fit_arguments import fit_options
from almton_core.calls.many.arguments import check_plugins, limits_from
from almton_core.calls.many.fit_chunks import Curves
from almton_core.calls.many.fit_job import FitJob
from almton_core.fitting.report import parameter_labels


def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    nan_policy: str | None = None,
    shared_xdata: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> BatchFitResult:
    """Fit `f(xdata, *parameters)` to each row of `ydata`, far faster than a loop of `curve_fit`.

    Parameters
    ----------
    f
        The model for one problem, as for `curve_fit`.
    xdata
        What f takes, shared by all problems. With `shared_xdata=False`, an array whose leading axes are
        those of `ydata`.
    ydata
        An array of shape (..., m), with m points for each problem. A memory map or a Dask array is read in
        chunks.
    p0, sigma, bounds
        As for `curve_fit`, and shared; or with the leading axes of `ydata`, for each problem. Equal bounds
        fix a parameter. A `sigma` of shape (m, m) is a shared covariance, unless that is the shape of
        `ydata`.
    nan_policy
        By default a problem with NaN gets status ERROR. "omit" drops those points, and "raise" raises an
        error.
    workers, executor, progress
        As for `multistart`, but `workers` are threads if the model runs as a program.
    **options
        Those of `curve_fit`, such as `loss`, `f_scale` and `maxiter`.

    Returns
    -------
    BatchFitResult
        Arrays `x`, `errors`, `covariance`, `cost`, `success` and `status`, and one fit for each index. A fit
        that fails raises nothing. After Ctrl-C, the KeyboardInterrupt carries the result as `.result`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), not {f!r:.60}.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}.')
    y, count, jac = (
        array_like(ydata, "ydata"),
        worker_count(workers),
        curve_jacobian(options.pop("jac", None), options),
    )
    if not (y.shape and y.shape[-1]):
        raise ValueError(f"ydata must have the shape (..., m), with m points for each fit, not {y.shape}.")
    shape, m, names = tuple(y.shape[:-1]), y.shape[-1], parameter_names(f)
    options = fit_options(options, "curve_fit_many")
    if "strategy" in options or "backend" in options:
        check_plugins(options)
    start, lower, upper = _parameters(p0, bounds, shape, len(names))
    n = start.each[0]
    deviations, covariance = _deviations(sigma, shape, m)
    args, data = _xdata(xdata, shape, is_shared=shared_xdata)
    model = CurveFunction(f, (n,), args, m)
    problems = Problems(math.prod(shape), start, lower, upper, data, [Rows(y, shape), *deviations])
    with np.errstate(all="ignore"):
        sample = problems.sample(model)
    is_masked = any(np.ma.is_masked(each) for each in (ydata, xdata) if isinstance(each, np.ndarray))
    curves = Curves(model, jac, parameter_labels(names, n), covariance, "omit" if is_masked else nan_policy)
    job = FitJob(curves, sample, options, is_absolute=bool(absolute_sigma))
    batch = Batch(job, problems)
    labels = {"names": curves.names, **job.labels}

    def collected() -> BatchFitResult:
        result = BatchFitResult(batch.table, shape, labels, batch.note)
        result._from_model = lambda row, x: job.details(problems.read(row, row + 1), x)
        return result

    with kept_after_interrupt(collected), progress_bar(problems.size, progress, "fit") as advance:
        batch.run(count, executor, advance)
    return collected()


def _parameters(p0: Any, bounds: Any, shape: tuple[int, ...], named: int) -> tuple[Rows, Rows, Rows]:
    """The starts, and the lower and upper bounds."""
    start = None if p0 is None else array_like(p0, "p0")
    n = named if start is None else start.shape[-1] if start.shape else 1
    if not n:
        raise ValueError("The signature of f does not show the number of parameters. Give p0.")
    try:
        lows, highs = (
            (bounds.lb, bounds.ub)
            if isinstance(bounds, Bounds)
            else (None, None)
            if bounds is None
            else bounds
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds of a fit must be a scipy.optimize.Bounds or (lows, highs), not {bounds!r:.60}."
        ) from None
    lower, upper = limits_from(lows, highs, shape, n)
    if start is None:
        start = default_start(*np.broadcast_arrays(lower + np.zeros(n), upper))
    elif len(start.shape) < 2 and not np.isfinite(start).all():
        raise ValueError(f"p0 must hold a finite value for each parameter, not {p0!r:.60}.")
    rows = [shared_or_own(each, name, shape, (n,)) for name, each in (("bounds", lower), ("bounds", upper))]
    return shared_or_own(start, "p0", shape, (n,)), rows[0], rows[1]


def _deviations(sigma: Any, shape: tuple[int, ...], m: int) -> tuple[list[Rows], Array | None]:
    """sigma for each point, or else a shared covariance."""
    if sigma is None:
        return [], None
    array = array_like(sigma, "sigma")
    if tuple(array.shape) == (m, m) != (*shape, m) and m > 1:
        return [], real_array(array, "sigma")
    return [shared_or_own(array, "sigma", shape, (m,))], None


def _xdata(xdata: Any, shape: tuple[int, ...], *, is_shared: bool) -> tuple[tuple[Any, ...], list[Rows]]:
    if is_shared:
        is_column = getattr(xdata, "ndim", 0) == 1 or isinstance(xdata, list | tuple | np.ndarray)
        return (real_array(unmasked(xdata), "xdata") if is_column else as_floats(xdata),), []
    if isinstance(xdata, tuple):
        xdata = np.stack([real_array(each, "xdata") for each in xdata], axis=len(shape))
    array = array_like(xdata, "xdata")
    if tuple(array.shape[: len(shape)]) != shape:
        raise ValueError(
            f"With shared_xdata=False, the shape of xdata, {tuple(array.shape)}, must begin as that of ydata "
            f"does, with {shape}."
        )
    return (), [Rows(array, shape)]
