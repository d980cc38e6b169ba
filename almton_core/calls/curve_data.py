"""The data of `curve_fit`: checked, cleared of NaN if that is asked for, and weighted."""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from almton_core.arrays import Array, real_array

# A covariance matrix may be asymmetric by this share of its standard deviations' products: single precision.
ASYMMETRY = 1e-6


def is_pandas(data: Any) -> bool:
    return type(data).__module__.startswith("pandas")


def prepared(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array | None]:
    """xdata for f, ydata, and the vector or matrix that gives their residuals unit variance.

    As in SciPy, only lists, tuples and arrays are converted: any other xdata goes to f as it is.
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}.')
    if np.ma.is_masked(xdata) or np.ma.is_masked(ydata):
        raise ValueError('curve_fit cannot use masks. Pass data.filled(np.nan), with nan_policy="omit".')
    y, x = _numbers(ydata, "ydata"), None
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = x = real_array(xdata, "xdata")
    elif is_pandas(xdata):
        x = _numeric_columns(xdata)
    deviations = None if sigma is None else _shaped(_numbers(sigma, "sigma"), y)
    is_strict = nan_policy is None if check_finite is None else check_finite
    for name, data in (("xdata", x), ("ydata", y)):
        if data is not None and (is_strict or nan_policy == "raise"):
            if np.isnan(data).any():
                raise ValueError(f'{name} contains NaN. To drop those points, pass nan_policy="omit".')
            if is_strict and np.isinf(data).any():
                raise ValueError(f"{name} contains infinity. Remove those points.")
    if nan_policy == "omit" and not (kept := _complete(x, y)).all():
        if x is None:
            raise ValueError('nan_policy="omit" needs xdata to be an array, a list or a pandas object.')
        xdata, y = xdata[kept] if is_pandas(xdata) else xdata[..., kept], y[kept]
        if deviations is not None and deviations.ndim:
            flat = kept.ravel()
            deviations = deviations[flat] if deviations.ndim == 1 else deviations[np.ix_(flat, flat)]
    if not y.size:
        raise ValueError("ydata is empty. Give at least one point that is not NaN.")
    return xdata, y, None if deviations is None else _weights(deviations)


def _numbers(data: Any, name: str) -> Array:
    if is_pandas(data) and getattr(getattr(data, "dtype", None), "kind", "") in ("f", "i", "u", "b"):
        data = data.to_numpy(dtype=float, na_value=np.nan)
    return np.atleast_1d(real_array(data, name))


def _numeric_columns(table: Any) -> Array:
    """A row for each column of numbers in a pandas object."""
    columns = [table] if table.ndim == 1 else [column for _, column in table.items()]
    rows = [_numbers(column, "xdata") for column in columns if column.dtype.kind in "fiub"]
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


def _weights(sigma: Array) -> Array:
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
