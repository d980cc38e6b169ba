"""The data of one curve: checked, cleared of NaN if that is asked for, and weighted.

A masked point loses its residual, but the model still sees it. An omitted point is dropped from xdata too.
"""

from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

from almton_core.arrays import FLOAT64, Array, Mask, is_labelled
from almton_core.data.containers import Source, numbers, opened, split_mask
from almton_core.data.grid import Grid
from almton_core.data.units import converted, package_of, root_of
from almton_core.data.xdata import Flaws, Xdata, at_points, either, flaws_of, read_xdata
from almton_core.linalg.vectors import all_finite

# A covariance matrix may be asymmetric by this share of its standard deviations' products: single precision.
ASYMMETRY = 1e-6
BAD_SIGMA = "sigma contains zero or NaN. Give each point a positive standard deviation."
NEGATIVE_COUNTS = (
    'With noise="poisson", ydata must be counts, but it has negative values. Fit the raw counts, with any '
    "background in the model."
)


def check_counts(y: Any) -> None:
    if y.dtype.kind == "c":
        raise ValueError('With noise="poisson", ydata must be counts, but it is complex.')
    if (y < 0.0).any():
        raise ValueError(NEGATIVE_COUNTS)


class Form(NamedTuple):
    """The unit and the dimensions of ydata, to which a model's result is brought."""

    unit: str | None = None
    dims: tuple[Any, ...] = ()

    @classmethod
    def of(cls, y: Source, dims: tuple[Any, ...]) -> "Form":
        return cls(None if y.unit is None else y.unit.name, dims if y.dims else ())

    def values_of(self, returned: Any) -> Any:
        """Anything that is no container of data comes back as it is, as a traced array must."""
        if not is_container(returned):
            return returned
        if package_of(returned) == "pandas" and getattr(returned, "dtype", None) in (FLOAT64, object):
            return returned.to_numpy()
        source = opened(returned, "The result of f")
        # An xarray's attributes are those of xdata, which arithmetic has carried along.
        if source.unit is not None and source.unit.samples is not None:
            source = source.in_unit(self.unit, "The result of f")
        values = source.loaded("The result of f")
        if self.dims and set(source.dims) == set(self.dims):
            return values.transpose([source.dims.index(dim) for dim in self.dims])
        return values


def is_container(data: Any) -> bool:
    return is_labelled(data) or package_of(data) in ("astropy", "polars") or hasattr(type(data), "m_as")


class Points(NamedTuple):
    """`kept` marks the flat entries of y that have a residual, or is None for all.

    `sigma` is None, one number, one for each flat entry, or their covariance.
    """

    xdata: Any
    y: Any
    sigma: Any = None
    kept: Mask | None = None

    def without(self, omitted: Mask) -> "Points":
        """`omitted` is flat."""
        stay, sigma = ~omitted, self.sigma
        if sigma is not None and sigma.ndim:
            sigma = sigma[stay] if sigma.ndim == 1 else sigma[np.ix_(stay, stay)]
        kept = None if self.kept is None or self.kept[stay].all() else self.kept[stay]
        return Points(at_points(self.xdata, stay.reshape(self.y.shape)), self.y.ravel()[stay], sigma, kept)

    def for_guess(self) -> tuple[Any, Any]:
        """Copies of xdata and y. A curve lacks its masked points, and an image keeps them under a mask."""
        if self.kept is None:
            return copy(self.xdata), self.y.copy()
        if self.y.ndim == 1:
            with suppress(ValueError):
                return at_points(self.xdata, self.kept), self.y[self.kept]
        return copy(self.xdata), np.ma.MaskedArray(self.y, ~self.kept.reshape(self.y.shape), copy=True)

    def weights(self) -> Array | None:
        """The number, vector or matrix that gives the residuals unit variance.

        Complex data have one for each real part, and then one for each imaginary part.
        """
        sigma, kept = self.sigma, self.kept
        if sigma is None:
            return None
        if kept is not None and sigma.ndim:
            sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
        if self.y.dtype.kind != "c":
            return weights_from(sigma)
        count = self.y.size if kept is None else int(np.count_nonzero(kept))
        parts = [weights_from(each) for each in (sigma.real, sigma.imag if sigma.imag.any() else sigma.real)]
        if sigma.ndim == 2:
            return np.asarray(block_diag(*parts))
        return np.concatenate([np.broadcast_to(each, count) for each in parts])


class CurveData(NamedTuple):
    """The `points` still have those that are `omitted`, and their xdata is `x.plain`."""

    points: Points
    omitted: Mask | None
    x: Xdata
    form: Form


def check_nan_policy(nan_policy: str | None) -> None:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}.')


def read_curve(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> CurveData:
    check_nan_policy(nan_policy)
    if sigma is None and _is_clean(xdata) and _is_clean(ydata):
        x = xdata.copy()
        return CurveData(Points(x, ydata.copy()), None, Xdata(x, x, []), Form())
    source = opened(ydata, "ydata")
    y = np.atleast_1d(numbers(source.loaded("ydata"), "ydata", may_be_complex=True))
    grid = Grid(source._replace(values=y), tuple(range(y.ndim))) if source.dims else None
    form = Form.of(source, source.dims)
    x = _xdata(xdata, grid)
    deviations, unweighted = _deviations(sigma, y, grid, form)
    flaws = {"xdata": x.flaws(y.shape), "ydata": flaws_of(y, y.shape)}
    masked = either(either(flaws["xdata"].masked, flaws["ydata"].masked), unweighted)
    is_strict = nan_policy is None if check_finite is None else check_finite
    for name, each in flaws.items():
        if (is_strict or nan_policy == "raise") and has_unmasked(each.nan, masked):
            raise ValueError(f'{name} contains NaN. To drop those points, pass nan_policy="omit".')
        if is_strict and has_unmasked(each.infinite, masked):
            raise ValueError(f"{name} contains infinity. Remove those points.")
    omitted = omitted_points(flaws["xdata"], flaws["ydata"], masked, nan_policy)
    if not y.size or ((gone := either(omitted, masked)) is not None and gone.all()):
        raise ValueError("ydata is empty. Give at least one point that is neither NaN nor masked.")
    points = Points(x.plain, split_mask(y)[0], deviations, None if masked is None else ~masked)
    return CurveData(points, omitted, x, form)


def _is_clean(data: Any) -> bool:
    is_plain = type(data) is np.ndarray and data.dtype is FLOAT64 and data.ndim > 0
    return bool(is_plain and data.size and all_finite(data.ravel()))


def _xdata(xdata: Any, grid: Grid | None) -> Xdata:
    try:
        return read_xdata(xdata, grid, keeps_labels=True)
    except ValueError:
        if grid is None:
            raise
    # SciPy matches by position, and a series may well be fitted against an earlier part of itself.
    grid.whole_labels = grid.whole_labels._replace(indexes={})
    return read_xdata(xdata, grid, keeps_labels=True)


def has_unmasked(flawed: Mask | None, masked: Mask | None) -> bool:
    return flawed is not None and (masked is None or bool((flawed & ~masked).any()))


def omitted_points(x: Flaws, y: Flaws, masked: Mask | None, nan_policy: str | None) -> Mask | None:
    """Those with NaN, if the policy says so; and masked ones whose xdata would spoil a model that sums."""
    unusable = either(x.nan, x.infinite)
    omitted = None if masked is None or unusable is None else masked & unusable
    if nan_policy == "omit" and (missing := either(x.nan, y.nan)) is not None:
        omitted = either(omitted, missing if masked is None else missing & ~masked)
    return omitted if omitted is not None and omitted.any() else None


def _deviations(sigma: Any, y: Any, grid: Grid | None, form: Form) -> tuple[Any, Mask | None]:
    """One deviation, a flat vector of them, or a covariance; and the points at which it is masked."""
    if sigma is None:
        return None, None
    source = opened(sigma, "sigma")
    is_covariance = tuple(getattr(source.values, "shape", ())) == (y.size, y.size) != y.shape
    source = sigma_in_unit(source, form.unit, is_covariance=is_covariance)
    if grid is not None and grid.is_named_alike(source) and not is_covariance:
        source = Source(grid.on_points(source, "sigma"))
    values, mask = split_mask(numbers(source.loaded("sigma"), "sigma", may_be_complex=y.dtype.kind == "c"))
    if is_covariance:
        return values, masked_in_covariance(mask)
    if values.size != 1 and values.shape not in (y.shape, (y.size,)):
        raise ValueError(
            f"sigma must be one number, or have the shape {y.shape} or {(y.size, y.size)}, "
            f"not {values.shape}."
        )
    masked = None if mask is None else np.broadcast_to(mask.ravel(), y.size)
    return values.reshape(()) if values.size == 1 else values.ravel(), masked


def sigma_in_unit(sigma: Source, unit: str | None, *, is_covariance: bool) -> Source:
    if is_covariance and sigma.unit is not None:
        if sigma.unit.samples is None:
            return sigma
        root = root_of(sigma.unit)
        factor = converted(1.0, root, unit, "The root of sigma", is_difference=True)
        return Source(sigma.loaded("sigma") * factor**2)
    return sigma.in_unit(unit, "sigma", is_difference=True)


def masked_in_covariance(mask: Mask | None) -> Mask | None:
    if mask is None:
        return None
    masked: Mask = mask.diagonal()
    if mask[np.ix_(~masked, ~masked)].any():
        raise ValueError("The mask of sigma, a covariance matrix, marks no whole points. Mask ydata.")
    return masked


def weights_from(sigma: Array) -> Array:
    if sigma.ndim < 2:
        if not (np.abs(sigma) > 0.0).all():
            raise ValueError(BAD_SIGMA)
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
