"""Objectives made of matrix operations, from f alone with default settings, each in a new process."""

import math
from functools import partial

from scipy import optimize
from tqdm import tqdm

from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import as_low, listing, mean_and_worst
from almton_comparators.benchmarks.endings import ALMTON, Ending, endings, warm_up
from almton_comparators.benchmarks.memory import in_new_process
from almton_comparators.markdown import table
from almton_comparators.problems.arrays import ARRAYS
from almton_core import minimize

QUICK = ("factor_analysis",)
# Seconds of repeats for each method, and for a whole process, which leaves room for SciPy on gp_2000.
BUDGET, PROCESS_SECONDS = 1.0, 300.0
HEADINGS = [
    "Problem",
    "n",
    "by",
    "status",
    "f",
    "SciPy's f",
    "ms",
    "SciPy, ms",
    "time / SciPy's",
    "peak, MiB",
]


def _compare(name: str, budget: float) -> tuple[int, Ending, Ending]:
    """ALMTON runs first, so that the peak of memory is its own."""
    f, x0 = ARRAYS[name]()
    warm_up()
    runs = {ALMTON: partial(minimize, f, x0), "SciPy": partial(optimize.minimize, f, x0)}
    ours, theirs = endings(f, runs, budget).values()
    return x0.size, ours, theirs


def main(argv: list[str]) -> int:
    parser = parser_for("arrays", only=True)
    arguments = parser.parse_args(argv)
    rows, ratios, losses = [HEADINGS], {}, []
    for name in tqdm(chosen(parser, arguments, ARRAYS, QUICK), disable=None, unit="problem"):
        answer = in_new_process(partial(_compare, name, 0.0 if arguments.quick else BUDGET), PROCESS_SECONDS)
        if isinstance(answer, str):
            ratios[name] = math.nan
            losses.append(f"{name}: {answer}")
            continue
        n, ours, theirs = answer
        ratios[name] = ours.seconds / theirs.seconds
        values = (f"{run.fun:.9g}" for run in (ours, theirs))
        times = (f"{1e3 * run.seconds:,.0f}" for run in (ours, theirs))
        rows.append(
            [name, str(n), ours.how, ours.status, *values, *times, f"{ratios[name]:.2f}", f"{ours.mib:.0f}"]
        )
        if ratios[name] > 1:
            losses.append(f"{name}: {ratios[name]:.2f} times SciPy's time")
        if not as_low(ours.fun, theirs.fun):
            losses.append(f"{name}: {ours.status} above SciPy's value")
    print(table(rows), f"\nTime over SciPy's, geometric mean: {mean_and_worst(ratios)}.", sep="\n")
    print("Memory is resident, with the libraries and the data.", listing("Losses", losses), sep="\n")
    return 0
