"""`workers=`: the independent calls of a difference, side by side."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.batch.workers import Lost, Workers, worker_count
from almton_core.problem.objective import Objective
from almton_core.problem.scope import SCOPE, Scope


def calls_on(workers: Any, scope: Scope) -> AbstractContextManager[None]:
    """A context in which the scope has a `map`. Processes start only if a difference needs them."""
    if workers is None:
        return nullcontext()
    if isinstance(workers, Number):
        return nullcontext() if worker_count(workers) == 1 else _pooled(scope, workers, None)
    if not isinstance(workers, type) and (hasattr(workers, "submit") or hasattr(workers, "get_executor")):
        return _pooled(scope, None, workers)
    if workers is not map and (isinstance(workers, type) or not callable(workers)):
        raise TypeError(
            "workers must be a whole number, a function like map, a concurrent.futures.Executor or a Dask "
            f"Client, not {workers!r:.60}."
        )
    scope.map = lambda objective, points: _checked(list(workers(partial(_value, objective), points)))
    return nullcontext()


def _checked(answers: list[Any]) -> list[Any]:
    for answer in answers:
        if isinstance(answer, Lost):
            raise RuntimeError(f"A call of fun was lost. {answer.reason}")
        if isinstance(answer, Exception):
            raise answer
    return answers


@contextmanager
def _pooled(scope: Scope, count: Any, executor: Any) -> Iterator[None]:
    pools: dict[Objective, Workers] = {}

    def values(objective: Objective, points: list[Array]) -> list[float]:
        if objective not in pools:
            pools[objective] = stack.enter_context(Workers(partial(_value, objective), count, executor))
        answers = dict(pools[objective].run(points))
        return _checked([answers[index] for index in range(len(points))])

    with ExitStack() as stack:
        scope.map = values
        try:
            yield
        finally:
            scope.map = None


def _value(objective: Objective, x: Array) -> float | Exception:
    # The run has counted this call, even if it is made on the run's own thread.
    token = SCOPE.set(None)
    try:
        with np.errstate(all="ignore"):
            return objective.value_or_nan(x)
    except Exception as error:
        return error
    finally:
        SCOPE.reset(token)
