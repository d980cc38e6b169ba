"""`minimize_many`: one function minimized for each of many sets of data."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array
from almton_core.batch.driver import Batch, kept_after_interrupt, progress_bar, reading
from almton_core.batch.functions import Function
from almton_core.batch.problems import Problems
from almton_core.batch.workers import worker_count
from almton_core.batch_results import BatchResult
from almton_core.calls.arguments import unzipped
from almton_core.calls.many.options import check_options, spread
from almton_core.calls.many.run_job import RunJob
from almton_core.calls.parameters import Signature, check_limits, entries_of, joined, one_for_each
from almton_core.data.layout import Layout
from almton_core.data.samples import read_samples

ANY_NUMBER = Signature([], 0, is_open=True)


def minimize_many(
    fun: Callable[..., Any],
    x0: Any,
    data: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    axis: Any = None,
    where: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> BatchResult:
    """Minimize `fun(x, data[i], *args)` for each i, far faster than a loop of `minimize`.

    Parameters
    ----------
    fun
        The function for one problem. x is a vector.
    x0
        The start: a vector for all problems, a row for each, or a list of numbers and maps.
    data
        An array, or a tuple of arrays, whose first axis lists the problems. Of a tuple, fun gets the tuple of
        rows, or each row as an argument if its signature asks for that. A stored array is read in chunks. A
        row of a masked array keeps its mask.
    bounds
        As for `minimize`. Each limit may be an array with an entry for each problem.
    axis, where
        As for `curve_fit_many`. With `axis`, fun gets those axes, and all others list the problems.
    workers, executor, progress
        As for `multistart`.
    **options
        Those of `minimize`, such as `gtol` and `maxiter`.

    Returns
    -------
    BatchResult
        Arrays `x`, `fun`, `hess_inv`, `success` and `status`, and one result for each index. A run that fails
        raises nothing. After Ctrl-C, the KeyboardInterrupt carries the result as `.result`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, data[i], *args), not {fun!r:.60}.")
    layout, rows = read_samples(data if isinstance(data, tuple) else (data,), axis)
    count = worker_count(workers)
    args = args if isinstance(args, tuple) else (args,)
    starts = entries_of(x0, "x0", layout, ANY_NUMBER)
    n = len(starts)
    if not n or not all(np.isfinite(each) for each in starts if not each.ndim):
        raise ValueError(f"x0 must hold a finite value for each variable, not {x0!r:.60}.")
    lows, highs = (one_for_each(side, n) for side in _sides(bounds, n, layout))
    check_limits(lows, highs, [f"variable {j}" for j in range(n)])
    options = spread(options)
    labels = check_options((n,), options, "minimize_many")
    problems = Problems(
        layout, joined(starts), joined(lows), joined(highs), rows, wanted=layout.wanted(where)
    )
    is_packed = isinstance(data, tuple) and not _takes_each(fun, len(rows), len(args))
    function = Function(fun, (n,), args, packing="tuple" if is_packed else "spread")
    with reading(problems, executor):
        job = RunJob(function, problems, options)
        batch = Batch(job, problems)
        labels["derivatives"] = "traced" if job.is_traced else "auto"
        labels["model"] = "full" if job.is_traced else "auto"

        def collected() -> BatchResult:
            fields = {**labels, "has_bounds": bounds is not None}
            return BatchResult(batch.table, layout.shape, fields, batch.note, layout.labels)

        with kept_after_interrupt(collected), progress_bar(problems.wanted_count, progress, "run") as advance:
            batch.run(count, executor, advance)
    return collected()


def _sides(bounds: Any, n: int, layout: Layout) -> list[list[Array]]:
    """The lows and the highs: a number or a map for each variable, or one for all."""
    if bounds is None:
        return [[np.array(-math.inf)], [np.array(math.inf)]]
    if isinstance(bounds, Bounds):
        return [entries_of(side, "bounds", layout, ANY_NUMBER) for side in (bounds.lb, bounds.ub)]
    if isinstance(bounds, np.ndarray) and bounds.shape == (*layout.shape, n, 2):
        return [entries_of(bounds[..., side], "bounds", layout, ANY_NUMBER) for side in (0, 1)]
    return [
        [np.array(missing) if each is None else _limit(each, layout) for each in side]
        for side, missing in zip(unzipped(bounds), (-math.inf, math.inf), strict=True)
    ]


def _limit(given: Any, layout: Layout) -> Array:
    is_column = np.shape(given) == (*layout.shape, 1)
    return layout.per_problem(np.reshape(given, layout.shape) if is_column else given, "bounds")


def _takes_each(fun: Callable[..., Any], arrays: int, args: int) -> bool:
    """Whether fun has a parameter for each array of the data, and cannot take them as one."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):
        return False

    def binds(count: int) -> bool:
        try:
            signature.bind(*range(1 + count + args))
        except TypeError:
            return False
        return True

    return binds(arrays) and not binds(1)
