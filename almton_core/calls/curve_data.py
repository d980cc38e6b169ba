"""The data of `curve_fit`: checked, cleared of NaN if that is asked for, and weighted."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from almton_core.arrays import FLOAT64, Array, is_labelled, real_array
from almton_core.linalg.vectors import all_finite

# A covariance matrix may be asymmetric by this share of its standard deviations' products: single precision.
ASYMMETRY = 1e-6
# A longer list is one of points, not of masked arrays for several variables.
MOST_ROWS = 100


def prepared(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array | None]:
    """xdata for f, ydata, and the vector or matrix that gives their residuals unit variance.

    Lists, tuples and arrays become float arrays; other xdata keeps its type. Masked points are dropped.
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}.')
    y, x, masked = _numbers(ydata, "ydata"), None, _masked(xdata, ydata, sigma)
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = x = real_array(xdata, "xdata")
    elif is_labelled(xdata):
        x = _numeric_columns(xdata)
    deviations = None if sigma is None else _shaped(_numbers(sigma, "sigma"), y)
    if masked is not None:
        xdata, x, y, deviations = _at(~masked, xdata, x, y, deviations)
    is_strict = nan_policy is None if check_finite is None else check_finite
    for name, data in (("xdata", x), ("ydata", y)):
        if data is not None and (is_strict or nan_policy == "raise") and not all_finite(data.ravel()):
            if np.isnan(data).any():
                raise ValueError(f'{name} contains NaN. To drop those points, pass nan_policy="omit".')
            if is_strict:
                raise ValueError(f"{name} contains infinity. Remove those points.")
    if nan_policy == "omit" and not (kept := _complete(x, y)).all():
        xdata, x, y, deviations = _at(kept, xdata, x, y, deviations)
    if not y.size:
        raise ValueError("ydata is empty. Give at least one point that is not NaN.")
    return xdata, y, None if deviations is None else weights_from(deviations)


def as_floats(xdata: Any) -> Any:
    """A column, table or dictionary with its numbers as float64, so that no power of an integer overflows."""
    if type(xdata) is dict:
        return {name: as_floats(column) for name, column in xdata.items()}
    if not (is_labelled(xdata) or isinstance(xdata, np.ndarray)):
        return xdata
    if not hasattr(xdata, "dtype"):
        table = xdata.copy()
        for name in xdata.keys() if hasattr(xdata, "keys") else ():
            table[name] = as_floats(xdata[name])
        return table
    return xdata.astype(float) if xdata.dtype != FLOAT64 and _holds_numbers(xdata) else xdata


def has_dates(xdata: Any) -> bool:
    kinds = [xdata.dtype] if hasattr(xdata, "dtype") else getattr(xdata, "dtypes", ())
    return any(getattr(each, "kind", "") in ("M", "m") for each in kinds)


def _holds_numbers(column: Any) -> bool:
    if column.dtype == object:
        return all(isinstance(each, Real | Decimal | None) for each in np.ravel(column))
    return column.dtype.kind in "fiu"


def _masked(xdata: Any, ydata: Any, sigma: Any) -> Any:
    """The points that are masked in any of the three, or None if there are none."""
    parts = [
        ydata,
        sigma,
        *(xdata if isinstance(xdata, tuple | list) and len(xdata) <= MOST_ROWS else [xdata]),
    ]
    masks = [
        (each is sigma, np.ma.getmaskarray(each))
        for each in parts
        if isinstance(each, np.ma.MaskedArray) and each.mask.any()
    ]
    if not masks:
        return None
    masked = np.zeros(np.shape(ydata), bool)
    for is_sigma, mask in masks:
        points = mask.diagonal() if is_sigma and mask.shape == (masked.size, masked.size) else mask
        if points.size % masked.size or (mask.any() and not points.any()):
            raise ValueError(
                f"A mask of shape {mask.shape} marks no points of ydata, {masked.shape}. Mask ydata."
            )
        masked |= points.reshape(-1, *masked.shape).any(axis=0)
    return masked


def _at(
    kept: Any, xdata: Any, x: Array | None, y: Array, deviations: Array | None
) -> tuple[Any, Any, Array, Any]:
    """The data at the points that are kept."""
    if x is None or x.shape[-y.ndim :] != y.shape:
        raise ValueError(
            "To drop masked or NaN points, xdata must be an array, a list or a pandas or xarray object whose "
            f"shape ends as that of ydata does, {y.shape}."
        )
    if deviations is not None and deviations.ndim:
        flat = kept.ravel()
        deviations = deviations[flat] if deviations.ndim == 1 else deviations[np.ix_(flat, flat)]
    is_table = is_labelled(xdata) and (xdata.ndim == 1 or hasattr(xdata, "columns"))
    return xdata[kept] if is_table else np.asarray(xdata)[..., kept], x[..., kept], y[kept], deviations


def _numbers(data: Any, name: str) -> Array:
    if type(data).__module__.startswith("pandas") and data.ndim == 1 and _holds_numbers(data):
        data = data.to_numpy(dtype=float, na_value=np.nan)
    return np.atleast_1d(real_array(data, name))


def _numeric_columns(table: Any) -> Array | None:
    """A row for each column of numbers in a pandas or xarray object."""
    if hasattr(table, "dtype"):
        return _numbers(table, "xdata") if _holds_numbers(table) else np.empty((0, *table.shape))
    if not hasattr(table, "columns"):
        return None
    rows = [_numbers(column, "xdata") for _, column in table.items() if _holds_numbers(column)]
    return np.array(rows).reshape(len(rows), len(table))


def _complete(x: Array | None, y: Array) -> Any:
    """The points without NaN. They run along the last axes of x."""
    missing = np.isnan(y)
    if x is not None and (missing.any() or np.isnan(x).any()):
        if x.shape[-y.ndim :] != y.shape:
            raise ValueError(
                f'nan_policy="omit" needs the shape of xdata, {x.shape}, to end as ydata does, {y.shape}.'
            )
        missing |= np.isnan(x).reshape(-1, *y.shape).any(axis=0)
    return ~missing


def _shaped(sigma: Array, y: Array) -> Array:
    """One deviation, a flat vector of them, or a covariance."""
    if sigma.size == 1:
        return sigma.reshape(()) if y.size != 1 or sigma.ndim < 2 else sigma
    if sigma.shape in (y.shape, (y.size,)):
        return sigma.ravel()
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"sigma must be one number, or have the shape {y.shape} or {(y.size, y.size)}, not {sigma.shape}."
        )
    return sigma


def weights_from(sigma: Array) -> Array:
    if sigma.ndim < 2:
        if not (np.abs(sigma) > 0.0).all():
            raise ValueError("sigma contains zero or NaN. Give each point a positive standard deviation.")
        return np.atleast_1d(1.0 / sigma)
    scales = np.sqrt(np.abs(sigma.diagonal()))
    try:
        if (
            np.isfinite(sigma).all()
            and (np.abs(sigma - sigma.T) <= ASYMMETRY * np.outer(scales, scales)).all()
        ):
            return np.asarray(solve_triangular(cholesky(sigma, lower=True), np.eye(len(sigma)), lower=True))
    except LinAlgError:
        pass
    raise ValueError("sigma, as a covariance matrix, must be finite, symmetric and positive definite.")
