"""The unconstrained CUTEst problems with at most 100 variables, from sif2jax, with derivatives by JAX."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.comparison import (
    COST_HEADINGS,
    Runs,
    costs,
    curves_down,
    listing,
    mean_ratio,
    problem_of,
)
from almton_comparators.benchmarks.peers import OURS, field
from almton_comparators.markdown import table
from almton_comparators.methods import Limits, Measurement, measure
from almton_comparators.problems import Problem
from almton_core import ThirdDerivative, taylor_oracle
from almton_core.arrays import Array
from almton_core.errors import import_extra

LARGEST, QUICK_COUNT = 100, 8
LIMITS = Limits(gtol=1e-6, maxiter=1000, maxtime=60.0)
# These two large fits are not part of the set of 116, as they have not evaluated everywhere.
LEFT_OUT = ("DMN15102LS", "DMN15103LS")
# A run ends at the best value if it is within this of the least that any method found.
SAME_VALUE = 1e-6


def _compiled(source: Any) -> tuple[Problem, Array]:
    """The problem with every derivative already compiled, so that no method pays for that."""
    x0 = np.array(source.y0, dtype=np.float64)
    oracle = taylor_oracle(partial(source.objective, args=source.args), x0, derivatives="jax")
    problem = problem_of(source.name, oracle)
    problem.fun(x0), problem.jac(x0), problem.hess(x0)
    if isinstance(third := problem.third(x0), ThirdDerivative):
        third.matrix(x0), third.vector(x0, x0)
    return problem, x0


def _solved(run: Measurement) -> bool:
    return run.audit.is_stationary(LIMITS.gtol)


def _at_best(runs: Runs, method: str, name: str) -> bool:
    values = [each[name].audit.fun for each in runs.values()]
    best = min((value for value in values if not math.isnan(value)), default=math.nan)
    return runs[method][name].audit.fun <= best + SAME_VALUE * max(1.0, abs(best))


def report(runs: Runs) -> Iterator[str]:
    ours = runs[OURS]
    rows = [
        [
            "Method",
            "solved",
            "at best value",
            "false claims",
            "Hessians / ours",
            "time / ours",
            *COST_HEADINGS,
        ]
    ]
    for method, own in runs.items():
        both = [(run, ours[name]) for name, run in own.items() if _solved(run) and _solved(ours[name])]
        false = sum(run.outcome.claimed and (curves_down(run) or not _solved(run)) for run in own.values())
        rows.append(
            [
                method,
                f"{sum(map(_solved, own.values()))}/{len(own)}",
                str(sum(_at_best(runs, method, name) for name in own)),
                str(false),
                mean_ratio((theirs.nhev, mine.nhev) for theirs, mine in both),
                mean_ratio((theirs.seconds, mine.seconds) for theirs, mine in both),
                *costs(own.values()),
            ]
        )
    yield table(rows)

    def describe(name: str, rivals: list[str]) -> str:
        run = ours[name]
        ending = run.outcome.message.partition(".")[0]
        others = ", ".join(f"{method} ({runs[method][name].audit.fun:.6g})" for method in rivals) or "no peer"
        return f"{name}: f = {run.audit.fun:.6g}, gradient {run.audit.gradient_norm:.0e}; {others}. {ending}."

    missed = [name for name, run in ours.items() if not _solved(run)]
    yield listing(
        "Not solved, and who solves it",
        (describe(name, [method for method in runs if _solved(runs[method][name])]) for name in missed),
    )
    higher = [name for name in ours if not _at_best(runs, OURS, name)]
    yield listing(
        "Not at the best value, and who is",
        (describe(name, [method for method in runs if _at_best(runs, method, name)]) for name in higher),
    )
    yield listing(
        "Solved, but not claimed as a success",
        (name for name, run in ours.items() if _solved(run) and not run.outcome.claimed),
    )


def main(argv: list[str]) -> int:
    parser = parser_for("cutest")
    quick = parser.parse_args(argv).quick
    try:
        collection = import_extra("sif2jax", "benchmarks").unconstrained_minimisation_problems
    except ImportError as error:
        parser.error(str(error))
    sources = [each for each in collection if each.y0.size <= LARGEST and each.name not in LEFT_OUT]
    methods = field()
    runs: dict[str, dict[str, Measurement]] = {method: {} for method in methods}
    for source in tqdm(sources[:QUICK_COUNT] if quick else sources, disable=None, unit="problem"):
        problem, x0 = _compiled(source)
        for name, method in methods.items():
            if not runs[name]:
                # Loading a library is not part of a run.
                measure(method, problem, x0, LIMITS)
            runs[name][problem.name] = measure(method, problem, x0, LIMITS)
    print(*report(runs), sep="\n")
    return 0
