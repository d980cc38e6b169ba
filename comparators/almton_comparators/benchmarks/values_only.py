"""Reliability from values of f alone. Differences cannot be held to the bound on an exact gradient."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from scipy import optimize

from almton_comparators.benchmarks.comparison import (
    SAME_VALUE,
    Runs,
    as_low,
    curves_down,
    least,
    listing,
    mean_ratio,
)
from almton_comparators.benchmarks.hidden import Hidden
from almton_comparators.benchmarks.peers import OURS
from almton_comparators.markdown import table
from almton_comparators.methods import Counted, Limits, Method, Outcome
from almton_core import minimize
from almton_core.arrays import Array

# Each method keeps its own stopping rule and limit on iterations. The bound on the gradient is for the
# audit, and is ten times the one that BFGS aims at by default, to allow for the error of its differences.
LIMITS = Limits(gtol=1e-4, maxiter=0, maxtime=20.0)
# Central differences can reach the bound that is asked of exact gradients.
CENTRAL: dict[str, Any] = {"jac": "3-point", "options": {"gtol": 1e-6, "norm": 2}}


def _ours(problem: Counted, x0: Array, limits: Limits) -> Outcome:
    result = minimize(Hidden(problem.fun), x0, maxtime=limits.maxtime)
    return Outcome(result.x, result.nit, result.success, result.message)


def _bfgs(problem: Counted, x0: Array, limits: Limits, **settings: Any) -> Outcome:
    deadline = time.perf_counter() + limits.maxtime

    def watch(x: Array) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = optimize.minimize(problem.fun, x0, method="BFGS", callback=watch, **settings)
    return Outcome(result.x, result.nit, result.success, result.message)


METHODS: dict[str, Method] = {OURS: _ours, "BFGS": _bfgs, "BFGS, central": partial(_bfgs, **CENTRAL)}


def report(runs: Runs, exact: Runs) -> Iterator[str]:
    """`exact` has the runs with exact derivatives, which count towards the best values."""
    ours = runs[OURS]
    best = {name: least(own[name].audit.fun for own in (*runs.values(), *exact.values())) for name in ours}
    lowest = {
        m: {name for name, run in own.items() if as_low(run.audit.fun, best[name])} for m, own in runs.items()
    }
    solved = {
        method: lowest[method]
        | {name for name, run in own.items() if run.audit.is_stationary(LIMITS.gtol) and not curves_down(run)}
        for method, own in runs.items()
    }
    rows = [
        ["Method", "solved", "at best value", "false claims", "calls / ours", "time / ours", "f", "seconds"]
    ]
    for method, own in runs.items():
        both = [(own[name], ours[name]) for name in solved[method] & solved[OURS]]
        rows.append(
            [
                method,
                f"{len(solved[method])}/{len(own)}",
                str(len(lowest[method])),
                str(sum(run.outcome.claimed and name not in solved[method] for name, run in own.items())),
                mean_ratio((theirs.nfev, mine.nfev) for theirs, mine in both),
                mean_ratio((theirs.seconds, mine.seconds) for theirs, mine in both),
                f"{sum(run.nfev for run in own.values()):,}",
                f"{sum(run.seconds for run in own.values()):.2f}",
            ]
        )
    yield table(rows)
    yield (
        f"\nSolved: f is within {SAME_VALUE:g} max(1, |f|) of the least in either table, or x is another"
        f"\nlocal minimum, with an exact gradient of at most {LIMITS.gtol:g} and no negative curvature."
        f"\nALMTON and BFGS have their default settings, and every run {LIMITS.maxtime:g} s."
    )
    yield listing(
        "Not solved from values, and who solves it",
        (
            f"{name}: f = {run.audit.fun:.6g} for {best[name]:.6g}, gradient {run.audit.gradient_norm:.0e}; "
            f"{'; '.join(method for method in runs if name in solved[method]) or 'no peer'}. "
            f"{run.outcome.message.partition('.')[0]}."
            for name, run in ours.items()
            if name not in solved[OURS]
        ),
    )
