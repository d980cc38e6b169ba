"""What a result keeps of its model and data, to give intervals, predictions, bands and pictures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from almton_core import fit_statistics
from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.functions import CurveFunction
from almton_core.calls.fit_runs import PlainRun
from almton_core.calls.predictions import Predictor, new_xdata
from almton_core.data.curve import Points
from almton_core.data.units import Unit
from almton_core.fit_plots import Picture
from almton_core.fitting import bands
from almton_core.fitting.fit import Fit, Settings
from almton_core.fitting.functions import Functions
from almton_core.linalg.vectors import agree

# Bands are worked out for so many numbers at a time.
BAND_ENTRIES = 1_000_000
# A picture's curve has so many points between those of the data.
DRAWN_POINTS = 400
DRAWN_LEVEL = 0.95
# The cost at an answer is as it was, to this share of it or of a unit of chi-square.
SAME_COST = 1e-6
CHANGED = "The data or the model have changed since the fit, so its intervals would be wrong. Fit again."


class Estimates(NamedTuple):
    """Each has a row for each fit.

    `variance` is that of a weighted residual, from `dof` degrees of freedom.
    """

    x: Array
    covariance: Array
    cost: Array
    variance: Array
    dof: Any
    is_best: Mask
    lower: Array
    upper: Array


class Fitted(ABC):
    """The fits of one model. Each method serves some `rows`, and gives an array with a row for each.

    If it `is_as_given`, the model takes xdata as the user's own object.
    """

    keeps_labels = False

    def __init__(
        self, model: CurveFunction, settings: Settings, x_unit: Unit | None, *, is_as_given: bool
    ) -> None:
        self._model = model
        self._settings = settings
        self._x_unit = x_unit
        self._is_as_given = is_as_given

    @abstractmethod
    def estimates(self, rows: Indices) -> Estimates:
        """Of these rows."""

    @abstractmethod
    def problems(self, rows: Indices) -> Iterator[tuple[int, Points, Functions]]:
        """For each of these rows, in any order: its place among them, its data and its functions."""

    @abstractmethod
    def _ends(self, rows: Indices, rises: Array) -> tuple[Array, Array]:
        """The intervals for these rises in the cost, and the costs that were found at the answers."""

    @property
    @abstractmethod
    def _has_sigma(self) -> bool:
        """Whether the points are weighted."""

    def _own_xdata(self, xdata: Any, rows: Indices) -> Array | None:
        """New xdata with a row for each of these fits, if it has one."""
        return None

    def _quantiles(self, level: float, found: Estimates) -> Array:
        return np.asarray(fit_statistics.quantile(level, found.dof, is_absolute=self._settings.is_absolute))

    @np.errstate(all="ignore")
    def intervals(self, level: float, rows: Indices) -> Array:
        found = self.estimates(rows)
        rises = 0.5 * self._quantiles(level, found) ** 2 * found.variance
        ends = np.full((*found.x.shape, 2), math.nan)
        best = found.is_best
        ends[best], costs = self._ends(rows[best], np.nan_to_num(rises[best], nan=math.inf, posinf=math.inf))
        rounding = SAME_COST**2 * np.sum(found.x[best] ** 2, axis=1)
        if (
            np.abs(costs - found.cost[best]) > SAME_COST * (found.cost + found.variance)[best] + rounding
        ).any():
            raise ValueError(CHANGED)
        return ends

    def _predictor(self, x: Any, rows: Indices, parameters: Array) -> Predictor:
        if x is None and rows.size == 1:
            xdata = next(self.problems(rows))[1].xdata
        elif x is None and self._model.args:
            xdata = self._model.args[0]
        elif x is None:
            raise ValueError("Each problem has its own xdata, so give the x at which to evaluate the model.")
        else:
            xdata = new_xdata(x, self._x_unit, is_as_given=self._is_as_given, keeps_labels=self.keeps_labels)
        own = None if x is None else self._own_xdata(xdata, rows)
        return Predictor(replace(self._model, args=(xdata,) if own is None else ()), parameters, own)

    @np.errstate(all="ignore")
    def predict(self, x: Any, rows: Indices) -> Any:
        parameters = self.estimates(rows).x
        predictor = self._predictor(x, rows, parameters)
        return predictor.values(parameters, slice(None)).reshape(rows.size, *predictor.shape)

    @np.errstate(all="ignore")
    def band(self, x: Any, level: float, rows: Indices, *, prediction: bool) -> tuple[Any, Any]:
        found = self.estimates(rows)
        quantiles = self._quantiles(level, found)[:, None]
        predictor = self._predictor(x, rows, found.x)
        # Each part of a complex number has its own band.
        means = predictor.values(found.x, slice(None)).view(float)
        factors, steps = self._factors(found, rows)
        variances = np.empty(means.shape)
        step = max(BAND_ENTRIES // max(means.shape[1] * found.x.shape[1], 1), 1)
        for part in (slice(first, first + step) for first in range(0, rows.size, step)):
            variances[part] = bands.curve_variances(
                lambda points, part=part: predictor.values(points, part).view(float),  # type: ignore[misc]
                found.x[part], factors[part], steps[part], found.lower[part], found.upper[part],
            )  # fmt: skip
        variances[~found.is_best] = math.nan
        if prediction and self._settings.is_counts:
            low, high = bands.count_limits(means, variances, level)
        else:
            if prediction:
                variances += found.variance[:, None] * self._squared_sigmas(x, rows, predictor)
            reach = np.where(
                np.isinf(quantiles) & found.is_best[:, None], math.inf, quantiles * np.sqrt(variances)
            )
            low, high = means - reach, means + reach
        if self._settings.is_counts:
            low = np.maximum(low, 0.0)
        kind = complex if predictor.is_complex else float
        return low.view(kind).reshape(rows.size, *predictor.shape), high.view(kind).reshape(
            rows.size, *predictor.shape
        )

    def _factors(self, found: Estimates, rows: Indices) -> tuple[Array, Array]:
        factors, steps = bands.covariance_factors(found.covariance)
        variances = found.covariance.diagonal(axis1=1, axis2=2)
        loose = np.flatnonzero(np.isinf(variances).any(axis=1) & np.isfinite(found.variance))
        for place, _, functions in self.problems(rows[loose]):
            k = loose[place]
            jacobian = Fit.at(functions, found.x[k], self._settings, None).informed_jacobian()
            if np.isfinite(jacobian).all():
                factors[k], steps[k] = bands.factor_from_jacobian(
                    jacobian, found.x[k], variances[k], found.variance[k]
                )
            else:
                factors[k], steps[k] = math.nan, 1.0
        return factors, steps

    def _squared_sigmas(self, x: Any, rows: Indices, predictor: Predictor) -> Any:
        """Of new observations, flat."""
        if not self._has_sigma:
            return 1.0
        found = np.full((rows.size, math.prod(predictor.shape)), math.nan, complex)
        for place, points, _ in self.problems(rows):
            sigma = _sigma_at(points, points.xdata if x is None else predictor.xdata_of(place))
            found[place] = sigma.real + 1j * (sigma.imag if sigma.imag.any() else sigma.real)
        return np.square(found.view(float) if predictor.is_complex else found.real)

    @np.errstate(all="ignore")
    def picture(self, row: int) -> Picture:
        rows = np.array([row])
        _, points, _ = next(self.problems(rows))
        values = np.broadcast_to(self.predict(None, rows)[0].ravel(), points.y.size).reshape(points.y.shape)
        kept = np.ones(points.y.shape, bool) if points.kept is None else points.kept.reshape(points.y.shape)
        sigma = None if points.sigma is None else _sigma_at(points, points.xdata).reshape(points.y.shape)
        if self._settings.is_counts:
            sigma = np.sqrt(values)
        x = _as_vector(points.xdata, points.y.size) if points.y.ndim == 1 else None
        between = self._between(x, values, rows) if x is not None and not self._is_as_given else None
        curve = values if between is None else self.predict(between, rows)[0]
        low, high = (
            each[0].reshape(curve.shape) for each in self.band(between, DRAWN_LEVEL, rows, prediction=False)
        )
        return Picture(x, points.y, kept, sigma, values, between, curve, low, high, self._model.form.unit)

    def _between(self, x: Array, values: Any, rows: Indices) -> Array | None:
        """A finer grid, unless that changes the model's values, as it does those of a convolution."""
        low, high = np.nanmin(x), np.nanmax(x)
        space = np.geomspace if low > 0.0 else np.linspace
        grid = np.unique(
            np.concatenate([x, np.linspace(low, high, DRAWN_POINTS), space(low, high, DRAWN_POINTS)])
        )
        try:
            again = self.predict(grid, rows)[0][np.searchsorted(grid, x)]
        except Exception:
            return None
        return grid if agree(np.abs(again), np.abs(values)) else None


def _as_vector(xdata: Any, size: int) -> Array | None:
    is_vector = getattr(xdata, "shape", None) == (size,) and getattr(xdata.dtype, "kind", "") in (
        "f",
        "i",
        "u",
    )
    return np.asarray(xdata, float) if is_vector else None


def _sigma_at(points: Points, xdata: Any) -> Any:
    """The data's own at their points, interpolated along one variable, and else their root mean square."""
    sigma = np.sqrt(points.sigma.diagonal()) if points.sigma.ndim == 2 else points.sigma
    sigma = np.broadcast_to(sigma, points.y.size)
    is_array = isinstance(xdata, np.ndarray)
    if xdata is points.xdata or (is_array and np.array_equal(xdata, points.xdata)):
        return sigma
    kept = slice(None) if points.kept is None else points.kept
    if (x := _as_vector(points.xdata, sigma.size)) is not None and hasattr(xdata, "shape"):
        order = np.argsort(x[kept])
        return np.interp(np.ravel(xdata), x[kept][order], sigma[kept][order])
    return np.sqrt(np.mean(sigma[kept].real ** 2)) + 1j * np.sqrt(np.mean(sigma[kept].imag ** 2))


class FittedCurve(Fitted):
    """A single fit, as the row 0."""

    keeps_labels = True

    def __init__(
        self,
        functions: Functions,
        points: Points,
        run: Fit | PlainRun,
        x_unit: Unit | None,
        *,
        is_as_given: bool,
    ) -> None:
        curve = functions.curve
        assert curve is not None
        model = CurveFunction(curve.model, functions.shape, (), form=curve.form, is_complex=curve.is_complex)
        super().__init__(model, run.settings, x_unit, is_as_given=is_as_given)
        self._functions = functions
        self._points = points
        self._run = run

    @cached_property
    def _found(self) -> Estimates:
        """From a result of its own, since the user may change the one that they have."""
        result, box, curve = self._run.result(), self._functions.box, self._functions.curve
        result.note_fixed(curve and curve.fixed)
        variance = fit_statistics.variance(result.chi2, result.dof, is_absolute=self._settings.is_absolute)
        lower, upper = np.broadcast_arrays(
            *((box.lower, box.upper) if box else (-math.inf, math.inf)), result.x
        )[:2]
        fields = (
            result.x,
            result.covariance,
            result.cost,
            variance,
            result.dof,
            self._run.is_best,
            lower,
            upper,
        )
        return Estimates._make(np.asarray(each)[None] for each in fields)

    def estimates(self, rows: Indices) -> Estimates:
        return self._found

    def problems(self, rows: Indices) -> Iterator[tuple[int, Points, Functions]]:
        return iter([(0, self._points, self._functions)] * rows.size)

    @property
    def _has_sigma(self) -> bool:
        return self._points.sigma is not None

    def _ends(self, rows: Indices, rises: Array) -> tuple[Array, Array]:
        x = self._found.x[0]
        if not rows.size:
            return np.empty((0, x.size, 2)), rises
        fit = Fit.by_calls(self._functions, x, self._settings, None, may_be_wide=False)
        return fit.fitter.intervals(rises[0])[None], np.array([fit.cost])
