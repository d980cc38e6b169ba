"""A batch with shared parameters: its passes over the rows, and the table of the best."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.batch.driver import Batch
from almton_core.batch.problems import Problems
from almton_core.batch_results import Table
from almton_core.calls.parameters import Naming
from almton_core.fitting import report
from almton_core.fitting.sharing import FOLLOWING, LEVEL, Pass, SharedFit, Verdict
from almton_core.result import Status
from almton_core.verdict.findings import Finding

LEFT_OUT = "Left out of the fit of the shared parameters. "
WHOLE = "This is of the shared parameters: "

# Runs the job over these problems.
Runner = Callable[[Problems], Table]


class SharedBatch:
    """`problems` have one start and one pair of bounds for each shared parameter.

    After `run`, `widening` has each row's variances that come from the shared parameters.
    """

    def __init__(self, problems: Problems, naming: Naming, *, is_absolute: bool) -> None:
        assert naming.shared is not None
        self._problems = problems
        self._naming = naming
        self._is_absolute = is_absolute
        self.places = np.flatnonzero(naming.shared)
        self.fit: SharedFit | None = None
        self.widening: Array | None = None

    def run(self, runner: Runner) -> tuple[Table, str]:
        """The table, and a sentence for the note."""
        self.runner = runner
        self._first = runner(self._problems)
        # The first pass has worked out each start, which a guess need not do again.
        self._starts = self._first.columns["start"]
        self._is_sound = np.isfinite(self._starts).all(axis=1)
        values, lower, upper = (np.atleast_2d(each)[0, self.places] for each in self._problems[1:4])
        first = self._summed(np.clip(values, lower, upper), self._first)
        if not first.included.any():
            return self._first, " No row could be fitted, so the shared parameters are at their starts."
        self.fit = SharedFit(self._evaluate, first, lower, upper, is_absolute=self._is_absolute)
        return self._reported(self.fit.run(self._review))

    def unfinished(self, batch: Batch) -> Table:
        """After Ctrl-C. A row's own fit is no answer while the shared parameters still move."""
        table = batch.table if self.fit is None else self._whole(self.fit.best)
        table.end(
            np.isfinite(table.columns["cost"]),
            Status.INTERRUPTED,
            Finding.INTERRUPTED.message(),
            covariance=math.nan,
        )
        return table

    def _rows_at(self, values: Array, starts: Array) -> Table:
        starts = starts.copy()
        starts[:, self.places] = values
        return self.runner(self._problems._replace(start=starts, wanted=self._is_sound, has_starts=True))

    def _evaluate(self, values: Array, earlier: Pass) -> Pass:
        starts = np.where(earlier.included[:, None], earlier.rows.columns["x"], self._starts)
        return self._summed(values, self._rows_at(values, starts))

    def _review(self, state: Pass) -> Pass:
        """A row that has followed the shared values from afar may have ended in a poorer minimum."""
        fresh = self._summed(state.values, self._rows_at(state.values, self._starts))
        assert self.fit is not None
        gain = 2.0 * (state.costs - fresh.costs) / min(self.fit.variance(state), 2.0 * state.cost)
        is_better = fresh.included & (~state.included | (gain > LEVEL))
        if not is_better.any():
            return state
        fresh.rows.copy_rows(state.rows, ~is_better)
        return self._summed(state.values, fresh.rows)

    def _summed(self, values: Array, table: Table) -> Pass:
        columns, k = table.columns, self.places.size
        is_ended = ~np.isin(columns["status"], (Status.ERROR, Status.INTERRUPTED))
        included = np.isfinite(columns["coupling"]).all(axis=(1, 2)) & is_ended
        sums = columns["coupling"][:, :, -k - 2 :].sum(axis=0, where=included[:, None, None])
        costs = np.where(is_ended, columns["cost"], math.nan)
        freedom = int(columns["dof"][included].sum())
        return Pass(values, costs, included, sums[:, :k], sums[:, k], sums[:, k + 1], freedom, table)

    def _whole(self, state: Pass) -> Table:
        """A new table, with the rows that only the first pass has seen."""
        table: Table = state.rows.copy()
        table.copy_rows(self._first, ~self._is_sound)
        del table.columns["start"], table.columns["coupling"]
        return table

    def _reported(self, verdict: Verdict) -> tuple[Table, str]:
        state, finding = verdict.best, verdict.finding
        table, rows = self._whole(state), np.flatnonzero(state.included)
        columns = table.columns
        left_out = ~state.included & (columns["status"] != Status.SKIPPED)
        for number, message in enumerate(list(table.messages)):
            for status in np.unique(columns["status"][own := left_out & (columns["message"] == number)]):
                table.end(own, Status.ERROR if status == Status.CONVERGED else status, LEFT_OUT + message)
        columns["covariance"][left_out] = math.nan
        columns["covariance"][rows] = self._covariances(verdict, rows)
        names = [self._naming.names[j] for j in self.places]
        if finding is Finding.RUNS_AWAY:
            words = report.flat_finding(verdict.openings, names, is_best=True)[1]
            table.end(rows, finding.status, WHOLE + finding.message(0.0, words))
        elif finding.status is not Status.CONVERGED:
            table.end(rows, finding.status, WHOLE + finding.message())
        elif finding is Finding.SINGULAR:
            table.end(rows[columns["status"][rows] == Status.CONVERGED], finding.status, finding.message())
        note = f" {', '.join(names)}: shared by {rows.size:,} fits."
        return table, note + (
            f" {np.count_nonzero(left_out):,} failed, and were left out." if left_out.any() else ""
        )

    @np.errstate(all="ignore")
    def _covariances(self, verdict: Verdict, rows: Indices) -> Any:
        """Each row's own, for the pooled variance, plus the shared parameters' along its tangents."""
        if verdict.covariance is None or verdict.open_axes is None:
            return math.nan
        assert self.fit is not None
        columns, n = verdict.best.rows.columns, len(self._naming.names)
        tangents, own = columns["coupling"][rows, :, :n], columns["covariance"][rows]
        own[:, self.places] = own[:, :, self.places] = 0.0
        shared = tangents.transpose(0, 2, 1) @ verdict.covariance @ tangents
        covariance = np.where(np.isfinite(own), own * self.fit.variance(verdict.best) + shared, own)
        self.widening = np.zeros(columns["x"].shape)
        self.widening[rows] = shared.diagonal(axis1=1, axis2=2)
        moves = np.abs(tangents.transpose(0, 2, 1) @ verdict.open_axes).max(axis=2, initial=0.0)
        is_open = moves > FOLLOWING * np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        is_open &= moves > LEVEL**2 * np.abs(columns["x"][rows])
        self.widening[rows] = np.where(is_open, math.inf, self.widening[rows])
        is_bound = columns["active_mask"][rows] != 0
        for flags, value in (
            (is_open | np.isinf(own.diagonal(axis1=1, axis2=2)), math.inf),
            (is_bound, math.nan),
        ):
            covariance[flags[:, :, None] | flags[:, None, :]] = value
        if (fixed := self._naming.fixed) is not None:
            covariance[:, fixed] = covariance[:, :, fixed] = 0.0
        return covariance


def with_shared_values(problems: Problems, naming: Naming, guessed: Array | None) -> Problems:
    """A shared parameter starts at the median of its starts, and keeps within the bounds of every problem."""
    assert naming.shared is not None
    shared, wanted = naming.shared, slice(None) if problems.wanted is None else problems.wanted
    start, lower, upper = (each.copy() for each in problems[1:4])
    for whole, given, reduce in (
        (start, start if guessed is None else guessed, np.nanmedian),
        (lower, lower, np.nanmax),
        (upper, upper, np.nanmin),
    ):
        if given.ndim == 2 and problems.wanted_count:
            whole[..., shared] = reduce(given[wanted if given is whole else slice(None)][:, shared], axis=0)
    for j in np.flatnonzero(shared):
        if not np.all(lower[..., j] <= upper[..., j]):
            raise ValueError(
                f"{naming.names[j]} is shared, but no value is within the bounds of every problem."
            )
    return problems._replace(start=start, lower=lower, upper=upper)
