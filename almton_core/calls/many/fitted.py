"""What the result of a batch keeps of its model and data."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from almton_core import fit_statistics
from almton_core.arrays import Array, Indices
from almton_core.batch.driver import LOOPED_CHUNK, Batch, reading
from almton_core.batch.problems import Problems
from almton_core.batch_results import FROM_MODEL, Table
from almton_core.calls.fitted import Estimates, Fitted
from almton_core.calls.many.fit_chunks import ChunkOfFits
from almton_core.calls.many.fit_job import FitJob, IntervalJob
from almton_core.calls.many.shared_fits import SharedBatch
from almton_core.data.curve import Points
from almton_core.data.curves import CurvesData
from almton_core.fitting.fit import Fit
from almton_core.fitting.functions import Functions
from almton_core.result import Status


def _ignore(count: int) -> None:
    pass


class FittedCurves(Fitted):
    """It reads the user's arrays again when it needs them.

    An executor may be gone by then, so it uses none.
    """

    def __init__(
        self,
        job: FitJob,
        problems: Problems,
        data: CurvesData,
        table: Table,
        workers: int | None,
        sharing: SharedBatch | None,
    ) -> None:
        model = job.curves.model
        is_as_given = data.shared is not None and model.args[0] is not data.shared.plain
        super().__init__(model, job.settings._replace(shared=None), data.x_unit, is_as_given=is_as_given)
        self._job = job
        self._problems = problems
        self._data = data
        self._columns = table.columns
        self._workers = workers
        self._sharing = sharing if sharing is not None and sharing.fit is not None else None

    def estimates(self, rows: Indices) -> Estimates:
        columns, is_absolute = self._columns, self._settings.is_absolute
        x, covariance, cost, dof = (columns[name][rows] for name in ("x", "covariance", "cost", "dof"))
        variance = fit_statistics.variance(2.0 * cost, dof, is_absolute=is_absolute)
        if self._sharing is not None and (fit := self._sharing.fit) is not None:
            dof = np.full(rows.size, fit.freedom(fit.best))
            variance = np.full(rows.size, fit.variance(fit.best))
        is_best = (columns["status"][rows] == Status.CONVERGED) | (
            covariance.diagonal(axis1=1, axis2=2) > 0.0
        ).any(axis=1)
        lower, upper = (np.broadcast_to(each, columns["x"].shape)[rows] for each in self._problems[2:4])
        return Estimates(x, covariance, cost, variance, dof, is_best, lower, upper)

    def _only(self, rows: Indices) -> Problems:
        wanted = np.zeros(self._problems.size, bool)
        wanted[rows] = True
        return self._problems._replace(wanted=wanted, has_starts=True)

    def problems(self, rows: Indices) -> Iterator[tuple[int, Points, Functions]]:
        if rows.size == 1:
            fits = ChunkOfFits(self._job.curves, self._problems.read(rows))
            yield 0, fits.points(0), fits.functions(0)
            return
        problems = self._only(rows)
        with reading(problems, None):
            for block in problems.blocks():
                for part in np.array_split(block, math.ceil(block.size / LOOPED_CHUNK)):
                    fits = ChunkOfFits(self._job.curves, problems.read(part))
                    places = np.searchsorted(rows, part)
                    for row in fits.sound_rows().tolist():
                        yield int(places[row]), fits.points(row), fits.functions(row)

    @property
    def _has_sigma(self) -> bool:
        return self._data.sigma is not None or self._data.covariance is not None

    def _own_xdata(self, xdata: Any, rows: Indices) -> Array | None:
        own, shape = self._data.own, self._problems.layout.shape
        if own is None or not isinstance(xdata, np.ndarray) or rows.size != self._problems.size:
            return None
        is_own = xdata.ndim == len(shape) + len(own.each) and xdata.shape[: len(shape)] == shape
        return xdata.reshape(rows.size, *xdata.shape[len(shape) :]) if is_own else None

    def _ends(self, rows: Indices, rises: Array) -> tuple[Array, Array]:
        x = self._columns["x"]
        problems = self._only(rows)._replace(start=x, rises=np.zeros(len(x)))
        assert problems.rises is not None
        problems.rises[rows] = rises
        if (sharing := self._sharing) is not None:
            lower, upper = problems.lower.copy(), problems.upper.copy()
            lower[..., sharing.places] = upper[..., sharing.places] = (
                x[rows[:1], sharing.places] if rows.size else 0.0
            )
            problems = problems._replace(lower=lower, upper=upper)
        with reading(problems, None):
            batch = Batch(IntervalJob(self._job), problems)
            batch.run(self._workers if rows.size > 1 else None, None, _ignore)
            ends = batch.table.columns["intervals"][rows]
            if sharing is not None and rows.size:
                ends = self._with_shared(ends, rows, float(rises[0]))
        return ends, batch.table.columns["cost"][rows]

    def _with_shared(self, ends: Array, rows: Indices, rise: float) -> Array:
        """A shared parameter is profiled over the whole batch.

        Its uncertainty widens the others in quadrature.
        """
        sharing, found = self._sharing, self.estimates(rows)
        assert sharing is not None
        assert sharing.fit is not None
        assert sharing.widening is not None
        added = 2.0 * rise / found.variance[:, None] * sharing.widening[rows]
        reach = np.sqrt((ends - found.x[..., None]) ** 2 + np.nan_to_num(added, posinf=math.inf)[..., None])
        ends = np.clip(
            found.x[..., None] + [-1.0, 1.0] * reach, found.lower[..., None], found.upper[..., None]
        )
        batch = Batch(self._job, self._problems)
        with batch.on_workers(self._workers, None) as pool:
            sharing.runner = lambda problems: batch.run_again(problems, pool, _ignore)
            for k, j in enumerate(sharing.places):
                ends[:, j] = sharing.fit.interval(k, rise)
        return ends

    @np.errstate(all="ignore")
    def details(self, row: int) -> dict[str, Any]:
        """The fields of one fit that need its model and data."""
        _, _, functions = next(self.problems(np.array([row])))
        result = Fit.at(functions, self._columns["x"][row], self._settings, None).result()
        return {name: result[name] for name in FROM_MODEL}
