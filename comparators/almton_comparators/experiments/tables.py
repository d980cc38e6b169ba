"""The paper's tables in Markdown, with its figures beside ours."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from almton_comparators.experiments import published
from almton_comparators.experiments.protocols import SIZES, STIFFNESS_SIZES, STIFFNESSES, landscape_track
from almton_comparators.experiments.records import Record
from almton_comparators.experiments.results import Results
from almton_comparators.markdown import table
from almton_comparators.problems import LANDSCAPES

# The paper's second-order check in Experiment 1. It does not affect the count of successes.
SADDLE_CURVATURE = -1e-6
ABSENT = "-"

Runs = Sequence[Record]


class Column(NamedTuple):
    heading: str
    results: Results
    cell: Callable[[Runs], str]


def _table(title: str, note: str, columns: list[Column], paper: Mapping[str, Sequence[str]]) -> str:
    """A row for each method, and under it the paper's row, whose figures fill the first columns."""
    methods = dict.fromkeys(method for column in columns for method in column.results.runs)
    if not methods:
        return ""
    rows = [["Method", *(column.heading for column in columns)]]
    for method in methods:
        runs = [column.results.runs.get(method) for column in columns]
        rows.append(
            [f"`{method}`", *(c.cell(r) if r else ABSENT for c, r in zip(columns, runs, strict=True))]
        )
        if figures := paper.get(method.partition("@")[0]):
            rows.append(
                ["(paper)", *(each or ABSENT for each in figures), *[ABSENT] * (len(columns) - len(figures))]
            )
    return "\n".join([f"### {title}", "", note, "", table(rows), ""])


def _time(milliseconds: float) -> str:
    return f"{milliseconds:.3g}" if milliseconds < 100 else f"{milliseconds:.0f}"


def _successes(runs: Runs) -> str:
    return f"{sum(run.success for run in runs)}/{len(runs)}"


def _count(result: str) -> Callable[[Runs], str]:
    return lambda runs: str(sum(run.result == result for run in runs))


def _over_successes(cell: Callable[[Runs], str]) -> Callable[[Runs], str]:
    return lambda runs: cell(good) if (good := [run for run in runs if run.success]) else ABSENT


def _median(name: str) -> Callable[[Runs], str]:
    return lambda runs: f"{np.median([getattr(run, name) for run in runs]):g}"


def _median_time(runs: Runs) -> str:
    return _time(1e3 * float(np.median([run.seconds for run in runs])))


def _quartiles(values: list[float], show: Callable[[float], str]) -> str:
    return "{} [{}, {}]".format(*map(show, np.percentile(values, [50, 25, 75]).tolist()))


def _successes_and_iterations(runs: Runs) -> str:
    good = [run for run in runs if run.success]
    return f"{_successes(runs)} [{_median('nit')(good)}]" if good else _successes(runs)


def _iterations_and_width(runs: Runs) -> str:
    median, low, high = np.percentile([run.nit for run in runs], [50, 25, 75])
    return f"{median:g} [{high - low:.4g}]"


def _saddles(runs: Runs) -> str:
    return str(sum(run.success and not run.min_eigenvalue >= SADDLE_CURVATURE for run in runs))


def _landscape_tables(results: Results) -> Iterator[str]:
    iterations = _over_successes(lambda runs: _quartiles([run.nit for run in runs], "{:g}".format))
    times = _over_successes(lambda runs: _quartiles([1e3 * run.seconds for run in runs], _time))
    yield _table(
        "All landscapes",
        "Medians [Q1, Q3] over the successes. Saddles are successes with an eigenvalue below -1e-6.",
        [
            Column("Successes", results, _successes),
            Column("Iterations", results, iterations),
            Column("Time (ms)", results, times),
            Column("Saddles", results, _saddles),
        ],
        published.LANDSCAPES_OVERALL,
    )
    yield _table(
        "By landscape",
        "Successes [their median iterations].",
        [
            Column(each.problem.name, results.select(landscape_track(each)), _successes_and_iterations)
            for each in LANDSCAPES
        ],
        published.LANDSCAPES_BY_FUNCTION,
    )


def _scaling_tables(results: Results) -> Iterator[str]:
    lr3, rosenbrock = results.select("lr3"), results.select("rosenbrock")
    yield _table(
        "LR3",
        "Medians over all runs.",
        [
            Column("Target", lr3, _successes),
            Column("Iterations", lr3, _median("nit")),
            Column("Time (ms)", lr3, _median_time),
        ],
        published.LR3,
    )
    yield _table(
        "LR3 from the nonconvex start",
        "Median iterations [milliseconds] over the three coordinate systems.",
        [
            Column(
                f"n = {n}, p = {p}",
                lr3.select(n=n, p=p, start="nonconvex"),
                lambda runs: f"{_median('nit')(runs)} [{_median_time(runs)}]",
            )
            for n, p in ((5, 4), (100, 4), (5, 5), (100, 100))
        ],
        published.LR3_SCALING,
    )
    yield _table(
        "Rosenbrock",
        "Stationary runs include those on target and those at another minimum. Medians are over all runs.",
        [
            Column("Target", rosenbrock, _successes),
            Column(
                "Stationary", rosenbrock, lambda runs: f"{sum(run.stationary for run in runs)}/{len(runs)}"
            ),
            Column("Other minimum", rosenbrock, _count("local-minimum")),
            Column("Out of time", rosenbrock, _count("timeout")),
            Column("Iterations", rosenbrock, _median("nit")),
            Column("Time (ms)", rosenbrock, _median_time),
        ],
        published.ROSENBROCK,
    )
    yield _table(
        "Rosenbrock by stiffness",
        "Runs on target at n = 20 and 50, with and without rotation.",
        [Column(f"c = {c:g}", rosenbrock.select(n=STIFFNESS_SIZES, c=c), _successes) for c in STIFFNESSES],
        published.ROSENBROCK_STIFFNESS,
    )
    yield _table(
        "Rosenbrock by size",
        "Runs on target at c = 100, without rotation.",
        [
            Column(f"n = {n}", rosenbrock.select(n=n, c=100.0, coordinates="identity"), _successes)
            for n in SIZES
        ],
        published.ROSENBROCK_SIZES,
    )


def _hairpin_tables(results: Results) -> Iterator[str]:
    fixed, basin = results.select("fixed-start"), results.select("basin")
    cap = results.experiment.limits.maxiter + 1
    yield _table(
        "From (0.5, 0)",
        "The value and the gradient are those of the audit.",
        [
            Column("Success", fixed, lambda runs: "yes" if runs[0].success else "no"),
            Column("Iterations", fixed, _median("nit")),
            Column("f", fixed, lambda runs: f"{runs[0].fun:.7g}"),
            Column("Gradient", fixed, lambda runs: f"{runs[0].gradient_norm:.1e}"),
        ],
        published.HAIRPIN_FIXED,
    )
    yield _table(
        "From the grid",
        f"Medians over the successes. Capped iterations are over all starts, with a failure as {cap}.",
        [
            Column("Successes", basin, _successes),
            Column("Iterations [IQR]", basin, _over_successes(_iterations_and_width)),
            Column(
                "Capped", basin, lambda runs: f"{np.median([r.nit if r.success else cap for r in runs]):g}"
            ),
            Column("Time (ms)", basin, _over_successes(_median_time)),
            Column("Oracle calls", basin, _over_successes(_median("calls"))),
        ],
        published.HAIRPIN_BASIN,
    )


def _cautions(results: Results) -> Iterator[str]:
    total = len(results.experiment.cases)
    if partial := [f"`{method}` {len(runs)}" for method, runs in results.runs.items() if len(runs) < total]:
        yield f"The paper's figures are for all {total} cases. These ran fewer: {', '.join(partial)}.\n"
    for method, runs in results.runs.items():
        if errors := [run for run in runs if run.result == "error"]:
            example = f"On {errors[0].case}: {errors[0].message}"
            yield f"`{method}` raised an error in {len(errors)} runs. {example}\n"


def markdown(results: Results, settings: Mapping[str, Any]) -> str:
    """Every table of the experiment for which there are runs."""
    experiment = results.experiment
    tables = {1: _landscape_tables, 2: _scaling_tables, 3: _hairpin_tables}[experiment.number]
    used = ", ".join(f"{name} {value}" for name, value in sorted(settings.items()) if value is not None)
    heading = f"## Experiment {experiment.number}: {experiment.title}\n"
    preface = f"Settings: {used}.\nThe paper's times are from another machine, with MOSEK as the backend.\n"
    return "\n".join(part for part in (heading, preface, *_cautions(results), *tables(results)) if part)
