"""The task of `curve_fit_many`: a chunk's sound fits in lanes, and what those leave in single runs."""

import math
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.driver import Chunk, Job
from almton_core.batch.fit_course import Course, Options
from almton_core.batch.fit_residuals import Differenced, Exact, Fits
from almton_core.batch.functions import Curve, Looped, Sample, Traces, agree, taken
from almton_core.batch_results import FROM_MODEL, Table
from almton_core.calls.curves import fitted_curve
from almton_core.linalg.vectors import EPS
from almton_core.result import Status

# Beyond this many parameters a fit's own arithmetic outweighs the interpreter, and its pairs are too many.
MOST_PARAMETERS = 24
# The same for the entries of its Jacobian.
MOST_ENTRIES = 200_000

NOT_FINITE = 'The data contain NaN or infinity. To drop the points with NaN, pass nan_policy="omit".'
EMPTY = "No point is left once those with NaN are dropped."
BAD_SIGMA = "sigma contains zero or NaN. Give each point a positive standard deviation."
BAD_START = "The start is not finite, or a lower bound is above its upper bound."


class FitJob(Job):
    """A chunk's `others` are ydata and, if there is one for each point, sigma.

    `single` has the options of a single run, and `in_lanes` says that the lanes can honour them.
    """

    def __init__(
        self, curve: Curve, sample: Sample, options: Options, single: dict[str, Any], *,
        covariance: Array | None, whitening: Array | None, nan_policy: str | None, in_lanes: bool,
    ) -> None:  # fmt: skip
        super().__init__(curve, sample)
        self._options, self._single, self._nan_policy = options, single, nan_policy
        self._covariance, self._whitening = covariance, whitening
        self._in_lanes = in_lanes and curve.shape[0] <= min(MOST_PARAMETERS, MOST_ENTRIES // curve.size)

    def choose_evaluator(self) -> Looped:
        if self._in_lanes:
            return super().choose_evaluator()
        return Looped(self.function, "A loop of single runs, because of the options or the size of each fit.")

    def table(self, count: int) -> Table:
        shape = self.function.shape
        return Table(count, {"x": shape, "cost": (), "covariance": shape * 2})

    def solve(self, chunk: Chunk, evaluator: Looped, table: Table) -> None:
        fits, faults = self._prepared(chunk)
        is_sound = np.ones(len(fits.y), bool)
        for message, is_faulty in faults.items():
            table.end(is_faulty & is_sound, Status.ERROR, message)
            is_sound &= ~is_faulty
        in_lanes = is_sound & self._in_lanes
        if (has_gaps := in_lanes & (fits.points < fits.y.shape[1])).any() and not self._is_pointwise():
            in_lanes &= ~has_gaps
        left: Indices = np.flatnonzero(is_sound & ~in_lanes)
        if in_lanes.any():
            course = Course(self._residuals(evaluator, fits), self._options)
            left = np.concatenate([left, course.run(np.flatnonzero(in_lanes), table)])
        for row in left:
            self._alone(chunk, row, table)

    def _residuals(self, evaluator: Looped, fits: Fits) -> Differenced:
        return (Exact if isinstance(evaluator, Traces) else Differenced)(evaluator, fits)

    def _prepared(self, chunk: Chunk) -> tuple[Fits, dict[str, Mask]]:
        y, *sigma = chunk.others
        count, m = y.shape
        is_bad = ~np.isfinite(y)
        missing = np.isnan(y) if is_bad.any() else is_bad
        for x in chunk.data or [np.asarray(each)[None] for each in self.function.args if _is_numeric(each)]:
            if not np.isfinite(x).all():
                has_points = x.shape[-1] == m
                is_bad = is_bad | ~np.isfinite(x).reshape(len(x), -1, m if has_points else 1).all(axis=1)
                missing = missing | (np.isnan(x).reshape(len(x), -1, m).any(axis=1) if has_points else False)
        if self._nan_policy == "raise" and missing.any():
            raise ValueError('The data contain NaN. To drop those points, pass nan_policy="omit".')
        weights, points, faults = np.empty((0, 0)), np.full(count, float(m)), {}
        if sigma:
            weights = 1.0 / sigma[0]
        if self._nan_policy == "omit" and missing.any():
            weights, is_bad = np.where(missing, 0.0, weights if sigma else 1.0), is_bad & ~missing
            points -= missing.sum(axis=1)
        faults[NOT_FINITE], faults[EMPTY] = is_bad.any(axis=1), points == 0.0
        if sigma:
            faults[BAD_SIGMA] = ~np.isfinite(weights).all(axis=1)
        faults[BAD_START] = ~(np.isfinite(chunk.start) & (chunk.lower <= chunk.upper)).all(axis=1)
        start = chunk.start.copy()
        return Fits(y, weights, self._whitening, points, chunk.data, start, chunk.lower, chunk.upper), faults

    def _is_pointwise(self) -> bool:
        """Whether dropping a point leaves the other values as they are, so that a weight of 0 will do."""
        function = self.function
        if self._whitening is not None or not len(self.sample.x):
            return False
        x, data, kept = self.sample.x[0], taken(self.sample.data, 0), np.arange(function.size) % 3 != 0
        try:
            fewer = function.fun(np.asarray((data or function.args)[0])[..., kept], *x)
            return agree(np.broadcast_to(fewer, kept.sum()), function.single(x, data)[kept])
        except Exception:
            return False

    def _fitted(self, chunk: Chunk, row: int, **options: Any) -> Any:
        y, *sigma = taken(chunk.others, row)
        return fitted_curve(
            self.function.fun, (taken(chunk.data, row) or self.function.args)[0], y, chunk.start[row],
            sigma[0] if sigma else self._covariance, self._options.absolute, None,
            (chunk.lower[row], chunk.upper[row]), self._nan_policy, self._single | options,
        )[0]  # fmt: skip

    def _alone(self, chunk: Chunk, row: int, table: Table) -> None:
        """From its start, since some of a verdict's evidence is the way that the run came."""
        try:
            result = self._fitted(chunk, row)
            fields = {
                name: result[name] for name in ("x", "cost", "covariance", "active_mask", "nit", "nfev")
            }
            table.end(row, result.status, result.message, alone=True, **fields)
        except (Exception, SystemExit) as error:
            table.end(row, Status.ERROR, f"{type(error).__name__}: {error}", alone=True)

    def details(self, chunk: Chunk, x: Array) -> dict[str, Any]:
        """The fields of the chunk's one fit that need its model and data."""
        with np.errstate(all="ignore"):
            (fits, _), rows = self._prepared(chunk), np.zeros(1, np.intp)
            if fits.points[0] < fits.y.shape[1] and not self._is_pointwise():
                alone = self._fitted(chunk._replace(start=x[None]), 0)
                return {name: alone[name] for name in FROM_MODEL}
            (r,), (J,), *_ = self._residuals(self.evaluator, fits).quadratic(x[None], rows)
            if fits.points[0] < r.size:
                r, J = r[fits.weights[0] != 0.0], J[:, fits.weights[0] != 0.0]
            gradient = J @ r
            if (loss := self._options.loss) is not None:
                pull, bends, _ = loss.derivatives(r)
                gradient, J = J @ pull, J * np.sqrt(np.maximum(bends, EPS))
        free, hess = (fits.lower[0] < x) & (x < fits.upper[0]), J @ J.T
        is_finite = np.isfinite(hess).all()
        lowest = np.linalg.eigvalsh(hess[free][:, free]).min(initial=math.inf) if is_finite else math.nan
        fields = {
            "optimality": float(np.abs(gradient[free]).max(initial=0.0)),
            "min_eigenvalue": float(lowest),
        }
        return {"fun": r, "jac": J.T, "grad": gradient, "hess": hess, **fields}


def _is_numeric(xdata: Any) -> bool:
    return (
        getattr(getattr(xdata, "dtype", None), "kind", "") == "f"
        and math.prod(xdata.shape) > 0
        and xdata.ndim > 0
    )
