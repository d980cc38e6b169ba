"""Whole calls of minimizers in a race: where each ended, and what it took."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from almton_comparators.benchmarks.memory import peak_mib
from almton_comparators.benchmarks.timing import race
from almton_comparators.problems.case import Function
from almton_core import Status, minimize
from almton_core.arrays import Array

ALMTON = "ALMTON"


@dataclass(frozen=True)
class Ending:
    """`fun` is evaluated anew at x. `how` is ALMTON's source and model, or the error that a run raised.

    `mib` is the peak of the process after the first call, so it is a run's own only if that ran first.
    """

    x: Array | None
    fun: float
    success: bool
    status: str
    how: str
    nit: int
    seconds: float
    mib: float


def attempt(run: Callable[[], Any]) -> Any:
    """The result of a run, or the error that it raised. Trial points outside f's domain pass in silence."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            return run()
        except Exception as error:
            return error.with_traceback(None)


def _summary(result: Any) -> tuple[Array | None, bool, str, str, int]:
    """What is kept of a result, whose history and derivatives would add to the memory of later runs."""
    if isinstance(result, Exception):
        return None, False, "raised", f"{type(result).__name__}: {result}"[:80], 0
    ours = isinstance(result.get("status"), Status)
    status = result.status.name if ours else "success" if result.success else "failure"
    how = "/".join(str(result[field]) for field in ("derivatives", "model") if field in result)
    return result.x, bool(result.success), status, how, int(result.get("nit", 0))


def endings(f: Function, runs: Mapping[str, Callable[[], Any]], budget: float) -> dict[str, Ending]:
    """Race runs that return an `OptimizeResult`. One that raises an error has no value and no time."""

    def contend(run: Callable[[], Any]) -> Any:
        return _summary(attempt(run))

    peaks: dict[str, float] = {}
    contenders = {name: partial(contend, run) for name, run in runs.items()}
    found = {}
    for name, (summary, seconds) in race(
        contenders, budget, lambda name: peaks.update({name: peak_mib()})
    ).items():
        x, success, status, how, nit = summary
        with np.errstate(all="ignore"):
            value, seconds = (math.nan, math.nan) if x is None else (float(f(x)), seconds)
        found[name] = Ending(x, value, success, status, how, nit, seconds, peaks[name])
    return found


def warm_up() -> None:
    """Load ALMTON's plugins and compiled code, which is not part of a run."""
    minimize(lambda x: np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.zeros(3))
