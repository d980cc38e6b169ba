"""`multistart`: one function minimized from many starts."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array, real_array
from almton_core.batch.driver import Batch, kept_after_interrupt, progress_bar
from almton_core.batch.functions import Function
from almton_core.batch.histories import Runs
from almton_core.batch.problems import Problems
from almton_core.batch.workers import Lost, Workers, worker_count
from almton_core.batch_results import BatchResult
from almton_core.calls.arguments import box_from_pairs
from almton_core.calls.many.options import ORACLE_OPTIONS, check_options, spread
from almton_core.calls.many.run_job import RunJob
from almton_core.calls.minimization import minimize
from almton_core.calls.outcome import result_without_run
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.data.grid import Grid
from almton_core.errors import BadReturnError, UnsupportedObjectiveError
from almton_core.many_results import Ends, MultistartResult
from almton_core.problem.scope import Scope
from almton_core.result import Result, Status
from almton_core.taylor.oracle import TaylorOracle

# Errors that show a mistake in the call, if every start gives one.
MISTAKES = (BadReturnError, UnsupportedObjectiveError, TypeError)
# Fewer starts than this take a fraction of a second one by one, with all of a single run's tests.
FEWEST_IN_BATCH = 100


def multistart(
    fun: Any,
    starts: Any,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> MultistartResult:
    """Minimize from each of many starts, in this process, on local processes or on a cluster.

    Parameters
    ----------
    fun, **options
        As for `minimize`. Limits such as `maxtime` apply to each start.
    starts
        One start in each row. A flat sequence is that many starts in one variable. A start outside
        `bounds` is moved onto them.
    workers
        The number of local processes, or -1 for one on each core. A traced batch takes threads. By default
        the starts run in this process. With `executor`, how many workers to keep busy; by default, as many
        as it has.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`. It is left running.
    progress
        Show a progress bar.

    Returns
    -------
    MultistartResult
        A sequence of results in the order of `starts`, with `.best` and `.minima`. A start that raises
        an error or kills its worker has status ERROR. After Ctrl-C, the KeyboardInterrupt carries the
        sequence as `.result`.
    """
    points = _starting_points(starts)
    options = spread(options)
    if (box := box_from_pairs(options.pop("bounds", None), points[0].size)) is not None:
        options["bounds"] = Bounds(box.lower, box.upper)
        points = box.clip(points.reshape(len(points), -1)).reshape(points.shape)
    names = check_options(points[0].shape, options, "multistart")
    count = worker_count(workers)
    results: dict[int, Result] = {}
    batch: Batch | None = None

    def unsettled() -> Sequence[int]:
        if batch is None:
            return range(len(points))
        return np.flatnonzero(
            np.isin(batch.table.columns["status"], (Status.INTERRUPTED, Status.ERROR))
        ).tolist()

    def collected() -> MultistartResult:
        reason = "Interrupted before this start had finished."
        for i in unsettled():
            results[i] = results.get(i) or result_without_run(points[i], Status.INTERRUPTED, reason, **names)
        if batch is None:
            return MultistartResult([results[i] for i in range(len(points))], points)
        labels = {**names, "derivatives": "traced", "model": "full", "has_bounds": box is not None}
        runs = BatchResult(batch.table, (len(points),), labels, "", None)
        return MultistartResult(
            Runs(runs, batch.extras, results), points, Ends.of(batch.table.columns, results)
        )

    with kept_after_interrupt(collected), progress_bar(len(points), progress, "start") as advance:
        if (batch := _as_batch(fun, points, options)) is not None:
            batch.run(count, executor, advance)
        if left := unsettled():
            advance(-len(left) * (batch is not None))
            with Workers(
                _Job(fun, points, options), count and min(count, max(2, len(left))), executor
            ) as pool:
                for index, answer in _answers(pool, left, len(points)):
                    if isinstance(answer, Lost):
                        answer = result_without_run(points[index], Status.ERROR, answer.reason, **names)
                    results[index] = answer
                    advance(1)
    return collected()


def _as_batch(fun: Any, points: Array, options: dict[str, Any]) -> Batch | None:
    """The starts as a batch, if there are many, a program can honour the options, and fun can be traced."""
    others = {name: value for name, value in options.items() if name not in ("args", "bounds")}
    if len(points) < FEWEST_IN_BATCH or not callable(fun):
        return None
    args, flat, bounds = (
        options.get("args", ()),
        points.reshape(len(points), -1),
        options.get("bounds") or Bounds(),
    )
    lower, upper = (np.full(flat.shape[1], each, float) for each in (bounds.lb, bounds.ub))
    problems = Problems(Grid.without_points(flat.shape[:1]), flat, lower, upper)
    args = args if isinstance(args, tuple) else (args,)
    function = Function(fun, points.shape[1:], args)
    try:
        job = RunJob(function, problems, others, keeps_history=True)
    # The single runs will meet the same error, and report it for each start.
    except (Exception, SystemExit):
        return None
    return Batch(job, problems) if job.is_traced else None


@dataclass(frozen=True)
class _Raised(Lost):
    """An error, as text: the exception itself might not survive pickling."""

    mistake: type[Exception] | None


def _answers(pool: Workers, starts: Sequence[int], count: int) -> Iterator[tuple[int, Result | Lost]]:
    """Every worker builds its oracle at the first start that works, so no result depends on who ran it."""
    mistakes = []
    for place, first in enumerate(starts):
        [(_, trouble)] = pool.run([(first, None)])
        if trouble is None:
            for offset, answer in pool.run([(first, index) for index in starts[place:]]):
                yield starts[place + offset], answer
            return
        if isinstance(trouble, _Raised) and trouble.mistake is not None:
            mistakes.append(trouble.mistake(f"Every start failed, the first with {trouble.reason}"))
        yield first, trouble
    if len(mistakes) == count:
        raise mistakes[0]


class _Job:
    """The task of a worker. An item is the start at which to build the oracle, and the one to run."""

    def __init__(self, fun: Any, starts: Array, options: dict[str, Any]) -> None:
        self._arguments = fun, starts, options
        self._lock = threading.Lock()
        self._built: tuple[int, TaylorOracle] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, self._arguments

    def __call__(self, item: tuple[int, int | None]) -> Result | _Raised | None:
        first, index = item
        _, starts, options = self._arguments
        others = {name: value for name, value in options.items() if name not in ORACLE_OPTIONS}
        try:
            oracle = self._oracle(first)
            if index is None:
                minimize(oracle, starts[first], maxiter=0, bounds=options.get("bounds"))
                return None
            return minimize(oracle, starts[index], **others)
        except (Exception, SystemExit) as error:
            mistake = next((kind for kind in MISTAKES if isinstance(error, kind)), None)
            return _Raised(f"{type(error).__name__}: {error}", mistake)

    def _oracle(self, first: int) -> TaylorOracle:
        fun, starts, options = self._arguments
        with self._lock, np.errstate(all="ignore"):
            if self._built is None or self._built[0] != first:
                given = {name: options[name] for name in ORACLE_OPTIONS if name in options}
                with Scope(box=box_from_pairs(options.get("bounds"), starts[first].size)):
                    self._built = first, taylor_oracle(fun, starts[first], **given)
            return self._built[1]


def _starting_points(starts: Any) -> Array:
    points = real_array(list(starts) if isinstance(starts, Iterator) else starts, "starts")
    if points.ndim == 0 or points.size == 0:
        raise ValueError(
            f"starts must hold one start in each row, and at least one. Its shape is {points.shape}."
        )
    return points[:, None] if points.ndim == 1 else points
