"""A job over curves: the engine, once for each row, on a program or else on calls of the model."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.batch.driver import Job
from almton_core.batch.functions import Disagreement, Sample, taken, to_check
from almton_core.batch.problems import Chunk, sample_of
from almton_core.batch_results import Table
from almton_core.calls.arguments import non_negative
from almton_core.calls.fit_runs import settings_from
from almton_core.calls.many.fit_chunks import ChunkOfFits, Curves
from almton_core.data.curve import NEGATIVE_COUNTS
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fitting import report
from almton_core.fitting.engine import MOST_PROFILED
from almton_core.fitting.fitter import ENDINGS, Fitter
from almton_core.fitting.traced import LeftBranchError, TracedResiduals
from almton_core.linalg.vectors import agree
from almton_core.result import Status

if TYPE_CHECKING:
    from almton_core.batch.fit_programs import Programs
    from almton_core.fitting.programs import ModelProgram

# The options that the engine honours by itself. With any other, each row is run as `curve_fit` would run it.
OF_THE_ENGINE = {"loss", "f_scale", "maxiter", "maxtime", "gtol", "tol", "x_scale", "method"}
CODES = {name: code for code, name in ENDINGS.items()}


def start_of(curves: Curves, one: Chunk) -> Array | None:
    """The start of a chunk's only problem, from any guess. None if its data are not sound."""
    fits = ChunkOfFits(curves, one)
    if np.any(fits.faults.get(NEGATIVE_COUNTS, False)):
        raise ValueError(NEGATIVE_COUNTS)
    fits.guess_starts(is_strict=True)
    return fits.chunk.start[0] if fits.sound_rows().size else None


class CurveJob(Job):
    """A subclass says what the engine does with a row."""

    def __init__(self, curves: Curves, sample: Sample, options: dict[str, Any], *, is_absolute: bool) -> None:
        self.curves = curves
        self._sample = sample
        self._options = options
        self.settings = settings_from(
            options, curves.model.shape, is_absolute=is_absolute, is_counts=curves.is_counts
        )
        self._seconds = non_negative(options.get("maxtime", math.inf), "maxtime")
        plain = OF_THE_ENGINE | ({"derivatives"} if options.get("derivatives") == "traced" else set())
        self._is_plain = options.keys() <= plain and len(curves.naming.names) <= MOST_PROFILED
        if (shared := curves.naming.shared) is not None:
            self.settings = self.settings._replace(shared=tuple(np.flatnonzero(shared).tolist()))
            if not self._is_plain:
                refused = ", ".join(options.keys() - plain) or f"more than {MOST_PROFILED} parameters"
                raise ValueError(f"shared needs the engine itself, so it cannot go with {refused}.")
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
            if self.curves.model.is_complex:
                raise UnsupportedObjectiveError("the data are complex.")
            programs = Programs(self._sample, self.curves.naming.fixed)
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
                    programs = Programs(sample, self.curves.naming.fixed) if len(sample.x) else None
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
        loss = self.settings.loss
        return self.is_traced and (loss is None or not callable(loss.rho))

    @property
    def labels(self) -> dict[str, str]:
        """Those of a row that has none of its own."""
        programs = self.programs
        return {"derivatives": source_of(programs.first if programs else None), **report.ENGINE_LABELS}

    def solve(self, chunk: Chunk, table: Table, *, may_trace: bool) -> None:
        fits = ChunkOfFits(self.curves, chunk)
        fits.guess_starts()
        for message, faulty in reversed(fits.faults.items()):
            table.end(faulty, Status.ERROR, message)
        rows = fits.sound_rows()
        self._begin(fits, rows, table)
        if may_trace and self.is_traced:
            if (programs := self._programs_for(fits, rows)) is not None:
                rows = self._on_programs(programs, fits, rows, table)
            table.columns["alone"][rows] = True
        fitter = None
        for row in rows.tolist():
            try:
                fitter = self._by_calls(fits, row, table, fitter)
            except (Exception, SystemExit) as error:
                table.end(row, Status.ERROR, f"{type(error).__name__}: {error}")
        self._finish(table)

    def _begin(self, fits: ChunkOfFits, rows: Indices, table: Table) -> None:
        """Write what is known of the sound rows before the engine runs."""

    def _finish(self, table: Table) -> None:
        """Amend the chunk's table."""

    @abstractmethod
    def _by_calls(self, fits: ChunkOfFits, row: int, table: Table, fitter: Fitter | None) -> Fitter | None:
        """End one row. It gets the engine of the last, and returns its own for the next."""

    @abstractmethod
    def _end_rows(
        self, program: "ModelProgram", rows: Indices, outputs: dict[str, Any], table: Table
    ) -> None:
        """Give a status to those rows that the engine has finished on a program."""

    def _on_programs(self, programs: "Programs", fits: ChunkOfFits, rows: Indices, table: Table) -> Indices:
        """Returns the rows that are left for calls."""
        chunk, endings = fits.chunk, np.zeros(len(fits.y), np.int8)
        waiting = rows if self.curves.covariance is None else rows[~fits.has_gaps[rows]]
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
        from almton_core.fitting.programs import residuals_on

        chunk = fits.chunk
        fitter = self.settings.fitter(
            residuals_on(program, self.curves.whitening, is_counts=self.curves.is_counts)
        )
        fitter.problem.stop = self._stop
        inputs: dict[str, Any] = {
            "start": chunk.start,
            "lower": chunk.lower,
            "upper": chunk.upper,
            "rises": chunk.rises,
        }
        inputs |= {"xdata": chunk.data[0] if chunk.data else None, "y": fits.y}
        inputs |= {"weights": fits.weights, "kept": fits.kept}
        outputs = table.columns | {"ending": endings, "openings": np.zeros(chunk.start.shape, np.int8)}
        endings[rows] = CODES["INTERRUPTED"]
        try:
            fitter.fit_rows(rows, inputs, outputs, self._seconds)
        finally:
            self._end_rows(program, rows, outputs, table)
            if self.curves.is_counts:
                costs = table.columns["cost"]
                costs[rows] = np.maximum(costs[rows] - fits.cost_offsets(rows), 0.0)
        self._check_answers(program, fits, rows[table.columns["status"][rows] != Status.INTERRUPTED], table)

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


def source_of(program: "ModelProgram | None") -> str:
    return "traced" if program is not None and program.columns else "finite-differences"
