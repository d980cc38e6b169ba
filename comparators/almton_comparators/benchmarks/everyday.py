"""Everyday objectives from f alone, with every minimizer at its default settings."""

import importlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

from scipy import optimize
from tqdm import tqdm

from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import as_low, listing, mean_and_worst
from almton_comparators.benchmarks.endings import ALMTON, Ending, endings, warm_up
from almton_comparators.benchmarks.hidden import Hidden
from almton_comparators.benchmarks.memory import peak_mib
from almton_comparators.markdown import table
from almton_comparators.problems.case import Function
from almton_comparators.problems.everyday import EVERYDAY, FIRST_SET
from almton_core import Status, minimize
from almton_core.arrays import Array

SCIPY, HIDDEN = "SciPy", "hidden"
QUICK = ("sips", "trilateration", "holt_smoothing")
# Seconds of repeats for each method and problem. MAXTIME only ends a run that crawls.
BUDGET, MAXTIME = 0.2, 20.0
# A loss is listed at this many times SciPy's time, if that is long enough to notice, or its calls.
SLOW, NOTICED_SECONDS, DEAR = 4.0, 0.02, 5.0

Minimizer = Callable[[Function, Array], Any]


@dataclass(frozen=True)
class Comparison:
    """`timed` has the runs on f as it is. `hidden` is ALMTON's where f can only be called."""

    n: int
    timed: dict[str, Ending]
    hidden: Ending
    calls: int
    scipy_calls: int

    def time_ratio(self, method: str) -> float:
        return self.timed[method].seconds / self.timed[SCIPY].seconds

    def call_ratio(self) -> float:
        return math.nan if self.hidden.x is None else self.calls / self.scipy_calls


def _minimizers() -> dict[str, Minimizer]:
    found: dict[str, Minimizer] = {
        ALMTON: partial(minimize, maxtime=MAXTIME),
        SCIPY: optimize.minimize,
        "L-BFGS-B": partial(optimize.minimize, method="L-BFGS-B"),
    }
    if find_spec("iminuit"):
        found["iminuit"] = importlib.import_module("iminuit").minimize
    return found


def _compare(f: Function, x0: Array, minimizers: Mapping[str, Minimizer], budget: float) -> Comparison:
    timed = endings(f, {name: partial(run, f, x0.copy()) for name, run in minimizers.items()}, budget)
    counters = {ALMTON: Hidden(f), SCIPY: Hidden(f)}
    counted = endings(f, {name: partial(minimizers[name], g, x0.copy()) for name, g in counters.items()}, 0.0)
    return Comparison(x0.size, timed, counted[ALMTON], counters[ALMTON].calls, counters[SCIPY].calls)


def _row(name: str, each: Comparison) -> dict[str, str]:
    ours, theirs = each.timed[ALMTON], each.timed[SCIPY]
    row = {"Problem": name, "n": str(each.n), "by": ours.how, "status": ours.status}
    row |= {"f": f"{ours.fun:.6g}", "f - SciPy's": f"{ours.fun - theirs.fun:+.0e}"}
    row["SciPy, ms"] = f"{1e3 * theirs.seconds:.1f}"
    for method, run in each.timed.items():
        if method != SCIPY:
            row[method] = f"{each.time_ratio(method):.2f}" + ("" if as_low(run.fun, theirs.fun) else "*")
    short = "" if as_low(each.hidden.fun, theirs.fun) else "*"
    return row | {"BFGS's calls": f"{each.scipy_calls:,}", "hidden calls": f"{each.call_ratio():.2f}{short}"}


def _summary(sets: Mapping[str, Mapping[str, Comparison]], methods: list[str]) -> str:
    rows = [["Geometric mean", *(f"{title} ({len(own)})" for title, own in sets.items())]]
    for method in methods:
        ratios = ({name: each.time_ratio(method) for name, each in own.items()} for own in sets.values())
        rows.append([f"{method}'s time / SciPy's", *map(mean_and_worst, ratios)])
    ratios = ({name: each.call_ratio() for name, each in own.items()} for own in sets.values())
    return table([*rows, ["hidden calls / BFGS's", *map(mean_and_worst, ratios)]])


def _losses(name: str, each: Comparison) -> Iterator[str]:
    ours = each.timed[ALMTON]
    for label, run in (name, ours), (f"{name}, {HIDDEN}", each.hidden):
        lower = [
            f"{method}'s {peer.fun:.9g}"
            for method, peer in each.timed.items()
            if method != ALMTON and not as_low(run.fun, peer.fun)
        ]
        if run.x is None:
            yield f"{label}: raised {run.how}"
        elif lower:
            claim = "SUCCESS" if run.success else run.status
            yield f"{label}: {claim} at {run.fun:.9g}, above {', '.join(lower)}"
        if run.status == Status.MAX_TIME.name:
            yield f"{label}: MAX_TIME, at {MAXTIME:g} s"
    if each.time_ratio(ALMTON) > SLOW and ours.seconds > NOTICED_SECONDS:
        short = "" if as_low(each.timed[SCIPY].fun, ours.fun) else ", but SciPy stops short of our value"
        yield f"{name}: {each.time_ratio(ALMTON):.1f} times SciPy's time{short}"
    if each.call_ratio() > DEAR:
        yield f"{name}, {HIDDEN}: {each.call_ratio():.1f} times BFGS's calls"


def report(comparisons: Mapping[str, Comparison]) -> Iterator[str]:
    rows = [_row(name, each) for name, each in comparisons.items()]
    yield table([list(rows[0]), *(list(row.values()) for row in rows)])
    yield "\nUnder a method is its time over SciPy's, and under hidden calls ours over BFGS's."
    yield "* marks a run that ends above SciPy's value, and nan one of the two ending outside f's domain.\n"
    first = {name: each for name, each in comparisons.items() if name in FIRST_SET}
    methods = [method for method in next(iter(comparisons.values())).timed if method != SCIPY]
    yield _summary({"first set": first, "all": comparisons}, methods)
    yield listing("Losses", (line for name, each in comparisons.items() for line in _losses(name, each)))


def main(argv: list[str]) -> int:
    parser = parser_for("everyday", only=True)
    arguments = parser.parse_args(argv)
    names = chosen(parser, arguments, EVERYDAY, QUICK)
    minimizers, comparisons, rises = _minimizers(), {}, {}
    warm_up()
    for name in tqdm(names, disable=None, unit="problem"):
        try:
            f, x0 = EVERYDAY[name]()
        except ImportError as error:
            tqdm.write(f"Not run: {name}. {error}\n")
            continue
        before = peak_mib()
        comparisons[name] = _compare(f, x0, minimizers, 0.0 if arguments.quick else BUDGET)
        rises[name] = peak_mib() - before
    if not comparisons:
        return 1
    print(*report(comparisons), sep="\n")
    most = max(rises, key=rises.__getitem__)
    print(f"\nPeak resident memory: {peak_mib():.0f} MiB. {most} raised it most, by {rises[most]:.0f}.")
    return 0
