"""`multistart`: one function minimized from many starts."""

import contextlib
import inspect
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array, real_array
from almton_core.calls.arguments import box_from_pairs, with_options
from almton_core.calls.minimization import minimize
from almton_core.calls.outcome import result_without_run
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.errors import BadReturnError, UnsupportedObjectiveError
from almton_core.many_results import MultistartResult
from almton_core.plugins.registry import registry, require_available, resolve
from almton_core.pools.batching import Lost, Workers, worker_count
from almton_core.result import Result, Status
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.scope import Scope

# The options of minimize that go into the oracle.
ORACLE_OPTIONS = ("args", "jac", "hess", "hessp", "third", "derivatives")
# Errors that show a mistake in the call, if every start gives one.
MISTAKES = (BadReturnError, UnsupportedObjectiveError, TypeError)


def multistart(
    fun: Any, starts: Any, *, workers: int | None = None, executor: Any = None, **options: Any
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
        The number of local processes, or -1 for one on each core. By default the starts run in this
        process. With `executor`, how many workers to keep busy; by default, as many as it has.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`. It is left running.

    Returns
    -------
    MultistartResult
        A sequence of results in the order of `starts`, with `.best` and `.minima`. A start that raises
        an error or kills its worker has status ERROR. After Ctrl-C, the KeyboardInterrupt carries the
        sequence as `.result`.
    """
    points = _starting_points(starts)
    options = _spread(options)
    if (box := box_from_pairs(options.pop("bounds", None), points[0].size)) is not None:
        options["bounds"] = Bounds(box.lower, box.upper)
        points = box.clip(points.reshape(len(points), -1)).reshape(points.shape)
    names = _check_options(points[0].shape, options)
    count = worker_count(workers)
    results: dict[int, Result] = {}

    def collected() -> MultistartResult:
        reason = "Interrupted before this start had finished."
        ordered = [
            results.get(i) or result_without_run(x, Status.INTERRUPTED, reason, **names)
            for i, x in enumerate(points)
        ]
        return MultistartResult(ordered, points)

    try:
        with Workers(_Job(fun, points, options), count and min(count, max(2, len(points))), executor) as pool:
            for index, answer in _answers(pool, len(points)):
                if isinstance(answer, Lost):
                    answer = result_without_run(points[index], Status.ERROR, answer.reason, **names)
                results[index] = answer
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = collected()
        interrupt.__notes__ = ["The results so far are in this exception's .result (sys.last_value.result)."]
        raise
    return collected()


@dataclass(frozen=True)
class _Raised(Lost):
    """An error, as text: the exception itself might not survive pickling."""

    mistake: type[Exception] | None


def _answers(pool: Workers, count: int) -> Iterator[tuple[int, Result | Lost]]:
    """Every worker builds its oracle at the first start that works, so no result depends on who ran it."""
    mistakes = []
    for first in range(count):
        [(_, trouble)] = pool.run([(first, None)])
        if trouble is None:
            for offset, answer in pool.run([(first, index) for index in range(first, count)]):
                yield first + offset, answer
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


def _spread(options: dict[str, Any]) -> dict[str, Any]:
    """With the entries of SciPy's dictionary `options` among the rest, since some go into the oracle."""
    if options.get("options") is None:
        return options
    defaults = {name: each.default for name, each in inspect.signature(minimize).parameters.items()}
    merged = options | with_options(minimize, defaults | options)
    return {
        name: value
        for name, value in merged.items()
        if name != "options" and (name in options or value is not defaults[name])
    }


class _Accepted(Exception):
    """`minimize` found nothing wrong with its options, and went on to evaluate."""


class _Tripwire(TaylorOracle):
    def value(self, x: Array) -> NoReturn:
        raise _Accepted

    gradient = hessian = third = value


def _check_options(shape: tuple[int, ...], options: dict[str, Any]) -> dict[str, str]:
    """Raise what `minimize` would raise from any start. Returns the plugins' names, for failed starts."""
    parameters = inspect.signature(minimize).parameters
    known = [name for name in parameters if name not in ("fun", "x0")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"multistart has no option {unknown[0]!r}. It takes workers, executor, {', '.join(known)}."
        )
    chosen = {name: options.get(name, parameters[name].default) for name in known}
    if isinstance(source := chosen["derivatives"], str) and source != "auto":
        require_available(registry().find("derivatives", source))
    others = {name: chosen[name] for name in known if name not in ORACLE_OPTIONS}
    with contextlib.suppress(_Accepted):
        minimize(_Tripwire(), np.ones(shape), **{**others, "disp": False})
    return {
        "strategy": resolve("strategy", chosen["strategy"]).name,
        "backend": resolve("backend", chosen["backend"]).name,
    }
