"""The jobs of `curve_fit_many`: a fit for each row, and then perhaps its intervals."""

import math
import threading
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Indices
from almton_core.batch_results import COUNTS, Table
from almton_core.calls.fit_runs import run_fit
from almton_core.calls.many.curve_job import CODES, CurveJob, source_of
from almton_core.calls.many.fit_chunks import ChunkOfFits
from almton_core.fitting import report
from almton_core.fitting.fit import Fit
from almton_core.fitting.fitter import ENDINGS, Fitter
from almton_core.result import Status
from almton_core.verdict.findings import Finding

if TYPE_CHECKING:
    from almton_core.fitting.programs import ModelProgram

# The endings of a row on a program after which it is fitted by calls, which also give an error its words.
FOR_CALLS = "BAD_VALUES", "BAD_JACOBIAN", "LEFT_BRANCH", "STARTS_OFF_BRANCH"


class FitJob(CurveJob):
    """With shared parameters, each row also has its `start` and its `coupling` to them."""

    def table(self, count: int) -> Table:
        [n] = shape = self.curves.model.shape
        shapes = {"x": shape, "cost": (), "covariance": (n, n), "baseline": ()}
        if (shared := self.settings.shared) is not None:
            shapes |= {"start": shape, "coupling": (len(shared), n + len(shared) + 2)}
        table = Table(count, shapes)
        table.columns |= {name: np.zeros(count, np.int32) for name in ("points", "dof")}
        return table

    def _begin(self, fits: ChunkOfFits, rows: Indices, table: Table) -> None:
        table.columns["points"][:] = fits.residual_counts()
        table.columns["baseline"][rows] = fits.baselines(rows)
        if self.settings.shared is not None:
            table.columns["start"][rows] = fits.chunk.start[rows]

    def _finish(self, table: Table) -> None:
        if (fixed := self.curves.naming.fixed) is not None:
            table.columns["active_mask"][:, fixed] = 0
            table.columns["covariance"][:, fixed] = table.columns["covariance"][:, :, fixed] = 0.0

    def _end_rows(
        self, program: "ModelProgram", rows: Indices, outputs: dict[str, Any], table: Table
    ) -> None:
        endings, openings = outputs["ending"][rows], outputs["openings"]
        labels = {"derivatives": source_of(program), **report.ENGINE_LABELS}
        for code in np.flatnonzero(np.bincount(endings)).tolist():
            own = rows[endings == code]
            if ENDINGS[code] == "FLAT":
                has_errors = ~np.isnan(table.columns["covariance"][own]).all(axis=(1, 2))
                kinds, which = np.unique(
                    np.column_stack([openings[own], has_errors]), axis=0, return_inverse=True
                )
                for k, (*sides, is_best) in enumerate(kinds.tolist()):
                    finding, where = report.flat_finding(sides, self.curves.naming.names, is_best=is_best)
                    table.end(own[which.ravel() == k], finding.status, finding.message(0.0, where), labels)
            elif ENDINGS[code] not in FOR_CALLS:
                finding = report.finding_of(ENDINGS[code], is_counts=self.curves.is_counts)
                if finding is not Finding.INTERRUPTED:
                    table.end(own, finding.status, finding.message(0.0, "Jacobian"), labels)

    def _by_calls(self, fits: ChunkOfFits, row: int, table: Table, fitter: Fitter | None) -> Fitter | None:
        if not self._is_plain:
            self._alone(fits, row, table)
            return None
        began = time.perf_counter()
        names = self.curves.naming.names
        fit = Fit.by_calls(fits.functions(row), fits.chunk.start[row], self.settings, names, reused=fitter)
        fitter = fit.fitter
        fitter.problem.deadline = began + self._seconds
        fitter.problem.stop = self._stop
        fit.run()
        x, box = fitter.x, fit.functions.box
        fields = {"x": x, "cost": fit.cost, "covariance": fit.covariance(), "dof": fitter.freedom}
        if self.settings.shared is not None and fit.is_best:
            fitter.problem.deadline = math.inf
            fields["coupling"] = fitter.coupling()
        sides = 0 if box is None else box.sides(x)
        table.end(row, fit.status, fit.message, fit.labels, active_mask=sides, **fields, **fit.counts)
        return fitter

    def _alone(self, fits: ChunkOfFits, row: int, table: Table) -> None:
        result = run_fit(
            fits.functions(row), fits.chunk.start[row], self.curves.naming.names, self._options,
            is_absolute=self.settings.is_absolute,
        ).result()  # fmt: skip
        names = "x", "cost", "covariance", "dof", "active_mask", "nit", "nfev", *COUNTS
        table.end(row, result.status, result.message, result, **{name: result[name] for name in names})


class IntervalJob(CurveJob):
    """Each row starts at its answer. It takes over the traces of the job that found those."""

    def __init__(self, job: FitJob) -> None:
        vars(self).update(vars(job))
        self._stop = threading.Event()
        self._seconds = math.inf
        self.settings = job.settings._replace(shared=None)

    def table(self, count: int) -> Table:
        shape = self.curves.model.shape
        return Table(count, {"x": shape, "cost": (), "intervals": (*shape, 2)})

    def _begin(self, fits: ChunkOfFits, rows: Indices, table: Table) -> None:
        table.columns["x"][:] = fits.chunk.start

    def _end_rows(
        self, program: "ModelProgram", rows: Indices, outputs: dict[str, Any], table: Table
    ) -> None:
        table.end(rows[outputs["ending"][rows] == CODES["STRICT"]], Status.CONVERGED, "")

    def _by_calls(self, fits: ChunkOfFits, row: int, table: Table, fitter: Fitter | None) -> Fitter | None:
        chunk = fits.chunk
        assert chunk.rises is not None
        fit = Fit.by_calls(
            fits.functions(row), chunk.start[row], self.settings, None, reused=fitter, may_be_wide=False
        )
        fit.fitter.problem.stop = self._stop
        table.end(row, Status.CONVERGED, "", intervals=fit.fitter.intervals(chunk.rises[row]), cost=fit.cost)
        return fit.fitter
