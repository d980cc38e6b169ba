"""Experiment 1's starts, with the same derivative functions for all and the methods taken in turn."""

import statistics
from random import Random

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.peers import OURS, field
from almton_comparators.experiments.protocols import experiment
from almton_comparators.markdown import table
from almton_comparators.methods import Measurement, find_method, measure
from almton_core.linalg.vectors import SEED

BASELINES = ("trust-exact", "Newton-CG")


def main(argv: list[str]) -> int:
    quick = parser_for("grid").parse_args(argv).quick
    protocol = experiment(1)
    methods = {name: find_method(name) for name in (OURS, "simple-s2", "heuristic-s2")} | field()
    # Here the paper's setting is Newton-CG's fastest that solves most starts.
    methods["Newton-CG"] = find_method("newton-cg")
    cases = [case for case in protocol.cases.values() if case.quick or not quick]
    runs: dict[str, list[Measurement]] = {name: [] for name in methods}
    random = Random(SEED)
    for case in [cases[0], *cases]:
        # In a new order each time, as a method runs faster after one that has warmed the same code.
        for name in random.sample(list(methods), len(methods)):
            runs[name].append(measure(methods[name], case.problem(), case.start(), protocol.limits))

    # The first run of each method loaded its libraries.
    seconds = {name: statistics.median(run.seconds for run in own[1:]) for name, own in runs.items()}
    rows = [
        ["Method", "solved", "iterations", "f", "Hessians", "ms", *(f"time / {name}" for name in BASELINES)]
    ]
    for name, (_, *own) in runs.items():
        solved = sum(run.audit.is_stationary(protocol.limits.gtol) for run in own)
        counts = zip(*((run.outcome.nit, run.nfev, run.nhev) for run in own), strict=True)
        rows.append(
            [
                name,
                f"{solved}/{len(own)}",
                *(f"{statistics.median(count):g}" for count in counts),
                f"{1e3 * seconds[name]:.2f}",
                *(f"{seconds[name] / seconds[baseline]:.2f}" for baseline in BASELINES),
            ]
        )
    print(table(rows), "\nCounts and times are medians over all starts.", sep="\n")
    return 0
