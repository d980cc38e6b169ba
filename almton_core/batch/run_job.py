"""The task of `minimize_many` and `multistart`: a chunk's runs in lanes, and the rest as single runs."""

import threading
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Indices
from almton_core.batch.driver import Chunk, Job
from almton_core.batch.functions import Function, Looped, Sample, Traces, evaluator_for, taken
from almton_core.batch.run_loop import Lanes, Options
from almton_core.batch_results import COUNTS, Table
from almton_core.calls.minimization import minimize
from almton_core.result import Result, Status

# Beyond this many variables the whole third derivative costs more than a single run's overhead.
MOST_VARIABLES = 12
# A block's largest array, with its directions, has about this many entries.
BLOCK_ENTRIES = 400_000
FEWEST_LANES, MOST_LANES = 16, 8192

UNDEFINED = "fun(x0) is not finite. Check this problem's data, and choose an x0 at which fun is defined."
BAD_BOUNDS = "A lower bound is above its upper bound."


class RunJob(Job):
    """`single` has the options of a single run, and `in_lanes` says that the lanes can honour them.

    If the options keep the history, a chunk's `extra` is the log of its lanes, and what they do not settle is
    left unfinished.
    """

    def __init__(
        self, function: Function, sample: Sample, options: Options, single: dict[str, Any], *, in_lanes: bool
    ) -> None:
        self.function = function
        self._sample = sample
        self._lock = threading.Lock()
        self._evaluator: Looped | None = None
        self._options, self._single, self._n = options, single, int(np.prod(function.shape))
        has_rules = options.strategy._lanes() is not None and options.backend._lanes() is not None
        self._in_lanes = in_lanes and has_rules and self._n <= MOST_VARIABLES

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_evaluator": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def evaluator(self) -> Looped:
        with self._lock, np.errstate(all="ignore"):
            if self._evaluator is None and self._in_lanes:
                self._evaluator = evaluator_for(self.function, self._sample)
            elif self._evaluator is None:
                note = f"A loop of single runs, for these options or above {MOST_VARIABLES} variables."
                self._evaluator = Looped(self.function, note)
            return self._evaluator

    @property
    def note(self) -> str:
        return self.evaluator.note

    @property
    def is_traced(self) -> bool:
        return isinstance(self.evaluator, Traces)

    def table(self, count: int) -> Table:
        shape, square = self.function.shape, (self._n, self._n)
        return Table(count, {"x": shape, "fun": (), "jac": shape, "hess": square, "hess_inv": square})

    def solve(self, chunk: Chunk, table: Table, *, may_trace: bool) -> None:
        is_sound = (chunk.lower <= chunk.upper).all(axis=1)
        table.end(~is_sound, Status.ERROR, BAD_BOUNDS)
        if may_trace and isinstance(evaluator := self.evaluator, Traces):
            width = min(max(BLOCK_ENTRIES // (evaluator.largest * self._n**2), FEWEST_LANES), MOST_LANES)
            rows, table.extra = np.flatnonzero(is_sound), []
            for block in np.array_split(rows, -(-rows.size // width)) if rows.size else ():
                self._in_block(chunk, block, evaluator, table)
        if not self._options.keeps_history:
            for row in np.flatnonzero(table.columns["status"] == Status.INTERRUPTED):
                self._alone(chunk, int(row), table)

    def _in_block(self, chunk: Chunk, rows: Indices, evaluator: Traces, table: Table) -> None:
        block = Chunk(chunk.start[rows], chunk.lower[rows], chunk.upper[rows], taken(chunk.data, rows), ())
        lanes, shape = Lanes(evaluator, block, self._options), (-1, *self.function.shape)
        lanes.iterate()
        findings, x = lanes.findings(), lanes.whole.x
        if (settled := np.concatenate(list(findings.values()))).size:
            evaluator.check(x[settled], taken(block.data, settled))
        sides = np.where(x == block.lower, -1, x == block.upper)
        for finding, own in findings.items():
            table.end(
                rows[own], finding.status, finding.message(), x=x[own].reshape(shape), fun=lanes.f[own],
                jac=lanes.whole.g[own].reshape(shape), hess=lanes.whole.H[own].reshape(-1, self._n, self._n),
                hess_inv=lanes.inverses[own] if finding.is_minimizer else np.nan, nit=lanes.nit[own],
                nfev=lanes.nfev[own], active_mask=sides[own].reshape(shape), nsub=lanes.nit[own],
                **dict.fromkeys(COUNTS[:3], lanes.njev[own]),
            )  # fmt: skip
        if self._options.keeps_history:
            log = np.concatenate(lanes.log)
            log[:, 0] = rows[log[:, 0].astype(int)]
            table.extra.append(log)
        else:
            table.end(rows[np.isnan(lanes.f) & ~lanes.strays], Status.ERROR, UNDEFINED)

    def _alone(self, chunk: Chunk, row: int, table: Table) -> None:
        """From its start, since some of a verdict's evidence is the way that the run came."""
        try:
            start, *args = self.function.arrange(chunk.start[row], taken(chunk.data, row))
            bounds = Bounds(chunk.lower[row], chunk.upper[row])
            result: Result = minimize(self.function.fun, start, tuple(args), bounds=bounds, **self._single)
            fields = {
                name: result[name] for name in ("x", "fun", "jac", "active_mask", "nit", "nfev", *COUNTS)
            }
            for name in ("hess", "hess_inv")[: 1 + result.success]:
                matrix = result[name]
                fields[name] = (
                    np.nan
                    if matrix is None
                    else matrix
                    if type(matrix) is np.ndarray
                    else matrix @ np.eye(self._n)
                )
            table.end(row, result.status, result.message, result, alone=True, **fields)
        except (Exception, SystemExit) as error:
            table.end(row, Status.ERROR, f"{type(error).__name__}: {error}", alone=True)
