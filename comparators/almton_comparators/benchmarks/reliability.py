"""Who solves which of a set of problems, given the same exact derivatives."""

from collections.abc import Iterator

from almton_comparators.benchmarks.comparison import (
    COST_HEADINGS,
    Runs,
    as_low,
    costs,
    curves_down,
    least,
    listing,
    mean_ratio,
)
from almton_comparators.benchmarks.peers import OURS
from almton_comparators.markdown import table
from almton_comparators.methods import Limits, Measurement

LIMITS = Limits(gtol=1e-6, maxiter=1000, maxtime=60.0)


def _solved(run: Measurement) -> bool:
    return run.audit.is_stationary(LIMITS.gtol)


def _at_best(runs: Runs, method: str, name: str) -> bool:
    return as_low(runs[method][name].audit.fun, least(each[name].audit.fun for each in runs.values()))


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
