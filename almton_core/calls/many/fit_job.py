"""The task of `curve_fit_many`: the engine, once for each row, on a program or else on calls of the model."""

import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.batch.driver import Job
from almton_core.batch.functions import Disagreement, Sample, taken, to_check
from almton_core.batch.problems import Chunk, sample_of
from almton_core.batch_results import COUNTS, FROM_MODEL, Table
from almton_core.calls.arguments import non_negative
from almton_core.calls.fit_runs import run_fit, settings_from
from almton_core.calls.many.fit_chunks import ChunkOfFits, Curves
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fitting import report
from almton_core.fitting.engine import MOST_PROFILED
from almton_core.fitting.fit import Fit
from almton_core.fitting.fitter import ENDINGS, Fitter
from almton_core.fitting.traced import LeftBranchError, TracedResiduals
from almton_core.linalg.vectors import agree
from almton_core.result import Status
from almton_core.verdict.findings import Finding

if TYPE_CHECKING:
    from almton_core.batch.fit_programs import Programs
    from almton_core.fitting.programs import ModelProgram

# The options that the engine honours by itself. With any other, each row is run as `curve_fit` would run it.
OF_THE_ENGINE = {"loss", "f_scale", "maxiter", "maxtime", "gtol", "tol", "x_scale", "method"}
# The endings of a row on a program after which it is fitted by calls, which also give an error its words.
FOR_CALLS = "BAD_VALUES", "BAD_JACOBIAN", "LEFT_BRANCH", "STARTS_OFF_BRANCH"
CODES = {name: code for code, name in ENDINGS.items()}


def start_of(curves: Curves, one: Chunk) -> Array | None:
    """What the guess gives for a chunk's only problem. None if its data are not sound."""
    fits = ChunkOfFits(curves, one)
    fits.guess_starts(is_strict=True)
    return fits.chunk.start[0] if fits.sound_rows().size else None


class FitJob(Job):
    def __init__(self, curves: Curves, sample: Sample, options: dict[str, Any], *, is_absolute: bool) -> None:
        self._curves = curves
        self._sample = sample
        self._options = options
        self._settings = settings_from(options, curves.model.shape, is_absolute=is_absolute)
        self._seconds = non_negative(options.get("maxtime", math.inf), "maxtime")
        plain = OF_THE_ENGINE | ({"derivatives"} if options.get("derivatives") == "traced" else set())
        self._is_plain = options.keys() <= plain and len(curves.naming.names) <= MOST_PROFILED
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_for_other_widths"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._for_other_widths: dict[tuple[int, ...], Programs | None] = {}

    def _choose(self) -> "tuple[Programs | None, str]":
        from almton_core.batch.fit_programs import Programs

        if not self._is_plain:
            return None, "A loop of single runs, because of the options or the size of each."
        if not len(self._sample.x):
            return None, "Looped: the model is not finite at the start of any problem that was tried."
        try:
            if self._curves.model.is_complex:
                raise UnsupportedObjectiveError("the data are complex.")
            programs = Programs(self._sample, self._curves.naming.fixed)
        except UnsupportedObjectiveError as error:
            if "derivatives" in self._options:
                raise
            return None, f"Looped, with calls for each problem. Not traced: {str(error).rstrip('.')}."
        derivatives = "exact derivatives" if programs.first.columns else "differences for derivatives"
        return programs, f"Traced, and run as a program with {derivatives}."

    def _programs_for(self, fits: ChunkOfFits, rows: Indices) -> "Programs | None":
        """Groups of another length than the sample's need a trace of their own."""
        from almton_core.batch.fit_programs import Programs

        points = fits.chunk.points
        if self.programs is None or points == self._sample.function.points or not rows.size:
            return self.programs  # type: ignore[no-any-return]
        with self._lock:
            if points not in self._for_other_widths:
                try:
                    sample = sample_of(map(fits.chunk.one, rows.tolist()), fits.model)
                    programs = Programs(sample, self._curves.naming.fixed) if len(sample.x) else None
                # Calls will meet any error of the model again, and report it for each row.
                except Exception:
                    programs = None
                self._for_other_widths[points] = programs
            return self._for_other_widths[points]

    @property
    def takes_padding(self) -> bool:
        """Whether points that are omitted cost a row nothing."""
        programs = self.programs
        return programs is None or (programs.is_pointwise and not programs.first.mixes_points)

    @property
    def suits_threads(self) -> bool:
        loss = self._settings.loss
        return self.is_traced and (loss is None or not callable(loss.rho))

    @property
    def labels(self) -> dict[str, str]:
        """Those of a row that has none of its own."""
        programs = self.programs
        return {"derivatives": _source_of(programs.first if programs else None), **report.ENGINE_LABELS}

    def table(self, count: int) -> Table:
        shape = self._curves.model.shape
        return Table(count, {"x": shape, "cost": (), "covariance": shape * 2})

    def solve(self, chunk: Chunk, table: Table, *, may_trace: bool) -> None:
        fits = ChunkOfFits(self._curves, chunk)
        fits.guess_starts()
        for message, faulty in reversed(fits.faults.items()):
            table.end(faulty, Status.ERROR, message)
        rows = fits.sound_rows()
        if may_trace and self.is_traced:
            if (programs := self._programs_for(fits, rows)) is not None:
                rows = self._on_programs(programs, fits, rows, table)
            table.columns["alone"][rows] = True
        fitter = None
        for row in rows.tolist():
            try:
                if self._is_plain:
                    fitter = self._by_calls(fits, row, table, fitter)
                else:
                    self._alone(fits, row, table)
            except (Exception, SystemExit) as error:
                table.end(row, Status.ERROR, f"{type(error).__name__}: {error}")
        if (fixed := self._curves.naming.fixed) is not None:
            table.columns["active_mask"][:, fixed] = 0
            table.columns["covariance"][:, fixed] = table.columns["covariance"][:, :, fixed] = 0.0

    # On a program.

    def _on_programs(self, programs: "Programs", fits: ChunkOfFits, rows: Indices, table: Table) -> Indices:
        """Returns the rows that are left for calls."""
        chunk, endings = fits.chunk, np.zeros(len(fits.y), np.int8)
        waiting = rows if self._curves.covariance is None else rows[~fits.has_gaps[rows]]
        if fits.omitted is not None and not programs.is_pointwise:
            waiting = waiting[~fits.omits[waiting]]
        number = 0
        while waiting.size:
            own = chunk.data[0][waiting[0]] if chunk.data else None
            if (program := programs.get(number, chunk.start[waiting[0]], own)) is None:
                break
            if fits.omitted is not None and program.mixes_points:
                waiting = waiting[~fits.omits[waiting]]
            self._on_program(program, fits, waiting, table, endings)
            waiting = waiting[endings[waiting] == CODES["STARTS_OFF_BRANCH"]]
            number += 1
        return np.compress(table.columns["status"][rows] == Status.INTERRUPTED, rows)

    def _on_program(
        self, program: "ModelProgram", fits: ChunkOfFits, rows: Indices, table: Table, endings: Any
    ) -> None:
        chunk = fits.chunk
        fitter = self._settings.fitter(TracedResiduals(program, self._curves.whitening))
        fitter.problem.stop = self._stop
        inputs = {"start": chunk.start, "lower": chunk.lower, "upper": chunk.upper, "y": fits.y}
        inputs |= {"xdata": chunk.data[0] if chunk.data else None, "weights": fits.weights, "kept": fits.kept}
        openings = np.zeros(chunk.start.shape, np.int8)
        endings[rows] = CODES["INTERRUPTED"]
        try:
            fitter.fit_rows(
                rows, inputs, table.columns | {"ending": endings, "openings": openings}, self._seconds
            )
        finally:
            self._put_in_words(program, rows, endings[rows], openings, table)
        self._check_answers(program, fits, rows[table.columns["status"][rows] != Status.INTERRUPTED], table)

    def _put_in_words(
        self, program: "ModelProgram", rows: Indices, endings: Any, openings: Any, table: Table
    ) -> None:
        labels = {"derivatives": _source_of(program), **report.ENGINE_LABELS}
        for code in np.flatnonzero(np.bincount(endings)).tolist():
            own = rows[endings == code]
            if ENDINGS[code] == "FLAT":
                has_errors = ~np.isnan(table.columns["covariance"][own]).all(axis=(1, 2))
                kinds, which = np.unique(
                    np.column_stack([openings[own], has_errors]), axis=0, return_inverse=True
                )
                for k, (*sides, is_best) in enumerate(kinds.tolist()):
                    finding, where = report.flat_finding(sides, self._curves.naming.names, is_best=is_best)
                    table.end(own[which.ravel() == k], finding.status, finding.message(0.0, where), labels)
            elif ENDINGS[code] not in FOR_CALLS:
                finding = Finding[ENDINGS[code]]
                if finding is not Finding.INTERRUPTED:
                    table.end(own, finding.status, finding.message(0.0, "Jacobian"), labels)

    def _check_answers(self, program: "ModelProgram", fits: ChunkOfFits, rows: Indices, table: Table) -> None:
        residuals = TracedResiduals(program, None)
        for row in to_check(rows):
            x, data = table.columns["x"][row], taken(fits.chunk.data, row)
            residuals.load(data[0] if data else None, np.zeros(program.points), None)
            try:
                values = residuals.values_at(x)
                size = 0.0
                if program.columns:
                    terms = np.abs(x) @ np.abs(residuals.jacobian_at(x))
                    size = terms.max(initial=0.0, where=np.isfinite(terms))
                is_true = agree(values, fits.model.single(x, data), size)
            except (Exception, LeftBranchError):
                is_true = False
            if not is_true:
                raise Disagreement("its values differ from those of single calls")

    # By calls.

    def _by_calls(self, fits: ChunkOfFits, row: int, table: Table, fitter: Fitter | None) -> Fitter:
        """Returns its engine, for the next row."""
        began = time.perf_counter()
        fit = Fit.by_calls(
            fits.functions(row),
            fits.chunk.start[row],
            self._settings,
            self._curves.naming.names,
            reused=fitter,
        )
        fitter = fit.fitter
        fitter.problem.deadline = began + self._seconds
        fitter.problem.stop = self._stop
        fit.run()
        x, box = fitter.x, fit.functions.box
        table.end(
            row, fit.status, fit.message, fit.labels, x=x, cost=fitter.cost, covariance=fit.covariance(),
            active_mask=0 if box is None else box.sides(x), **fit.counts,
        )  # fmt: skip
        return fitter

    def _alone(self, fits: ChunkOfFits, row: int, table: Table) -> None:
        functions, is_absolute = fits.functions(row), self._settings.is_absolute
        fit = run_fit(
            functions,
            fits.chunk.start[row],
            self._curves.naming.names,
            self._options,
            is_absolute=is_absolute,
        )
        result = fit.result()
        names = "x", "cost", "covariance", "active_mask", "nit", "nfev", *COUNTS
        table.end(row, result.status, result.message, result, **{name: result[name] for name in names})

    def details(self, chunk: Chunk, x: Array) -> dict[str, Any]:
        """The fields of the chunk's one fit that need its model and data."""
        with np.errstate(all="ignore"):
            fit = Fit.at(ChunkOfFits(self._curves, chunk).functions(0), x, self._settings, None)
        result = fit.result()
        return {name: result[name] for name in FROM_MODEL}


def _source_of(program: "ModelProgram | None") -> str:
    return "traced" if program is not None and program.columns else "finite-differences"
