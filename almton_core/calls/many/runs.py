"""`minimize_many`: one function minimized for each of many sets of data."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.batch.driver import Batch, Problems, kept_after_interrupt, progress_bar
from almton_core.batch.functions import Function
from almton_core.batch.rows import Rows, array_like, shared_or_own
from almton_core.batch.workers import worker_count
from almton_core.batch_results import BatchResult
from almton_core.calls.arguments import unzipped
from almton_core.calls.many.arguments import limits_from
from almton_core.calls.many.options import check_options, spread
from almton_core.calls.many.run_job import RunJob


def minimize_many(
    fun: Callable[..., Any],
    x0: Any,
    data: Any,
    args: Any = (),
    *,
    bounds: Any = None,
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
        The start: a vector for all problems, or a matrix with a row for each.
    data
        An array, or a tuple of arrays, whose first axis lists the problems. Of a tuple, fun gets the tuple of
        rows, or each row as an argument if its signature asks for that. A memory map or a Dask array is read
        in chunks.
    bounds
        As for `minimize`. Each limit may be an array with an entry for each problem.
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
    arrays = [
        array_like(each, "data", numbers=False) for each in (data if isinstance(data, tuple) else [data])
    ]
    lengths = {tuple(each.shape[:1]) for each in arrays}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "data must be an array, or a tuple of arrays, whose first axis lists the problems. "
            f"The shapes are {[tuple(each.shape) for each in arrays]}."
        )
    shape, start, count = lengths.pop(), array_like(x0, "x0"), worker_count(workers)
    n, args = start.shape[-1] if start.shape else 1, args if isinstance(args, tuple) else (args,)
    if not n or (len(start.shape) < 2 and not np.isfinite(start).all()):
        raise ValueError(f"x0 must hold a finite value for each variable, not {x0!r:.60}.")
    limits = [
        shared_or_own(each, "bounds", shape, (n,)) for each in limits_from(*_sides(bounds, n), shape, n)
    ]
    options = spread(options)
    labels = check_options((n,), options, "minimize_many")
    rows = [Rows(each, shape, numbers=getattr(each.dtype, "kind", "f") == "f") for each in arrays]
    problems = Problems(shape[0], shared_or_own(start, "x0", shape, (n,)), limits[0], limits[1], rows)
    is_packed = isinstance(data, tuple) and not _takes_each(fun, len(arrays), len(args))
    packing = "tuple" if is_packed else "spread"
    function = Function(fun, (n,), args, packing=packing)
    job = RunJob(function, problems, options)
    batch, is_traced = Batch(job, problems), job.is_traced
    known = {"derivatives": "traced" if is_traced else "auto", "model": "full" if is_traced else "auto"}

    def collected() -> BatchResult:
        return BatchResult(
            batch.table, shape, {**labels, **known, "has_bounds": bounds is not None}, batch.note
        )

    with kept_after_interrupt(collected), progress_bar(problems.size, progress, "run") as advance:
        batch.run(count, executor, advance)
    return collected()


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if bounds is None or isinstance(bounds, Bounds):
        return (None, None) if bounds is None else (bounds.lb, bounds.ub)
    if isinstance(bounds, np.ndarray) and bounds.shape[1:] == (n, 2):
        return bounds[..., 0], bounds[..., 1]
    # A limit for each problem becomes a column.
    return tuple(  # type: ignore[return-value]
        side if len(side) > 1 or np.ndim(side[0]) == 0 else np.reshape(side[0], (-1, 1))
        for side in unzipped(bounds)
    )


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
