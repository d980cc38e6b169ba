"""The unconstrained CUTEst problems, with exact derivatives and then from values alone."""

from collections import defaultdict

import numpy as np
from tqdm import tqdm

from almton_comparators.benchmarks import values_only
from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.cutest_problems import compiled, sources
from almton_comparators.benchmarks.peers import field
from almton_comparators.benchmarks.reliability import LIMITS, report
from almton_comparators.methods import Measurement, measure


def main(argv: list[str]) -> int:
    parser = parser_for("cutest", only=True)
    runs: dict[str, dict[str, Measurement]] = defaultdict(dict)
    blind: dict[str, dict[str, Measurement]] = defaultdict(dict)
    for source in tqdm(
        sources(parser, parser.parse_args(argv), "unconstrained"), disable=None, unit="problem"
    ):
        x0 = np.array(source.y0, dtype=np.float64)
        problem = compiled(source, x0)
        for methods, limits, into in (
            (field(), LIMITS, runs),
            (values_only.METHODS, values_only.LIMITS, blind),
        ):
            for name, method in methods.items():
                if not into[name]:
                    # Loading a library is not part of a run.
                    measure(method, problem, x0, limits)
                into[name][problem.name] = measure(method, problem, x0, limits)
    print(*report(runs), "\nFrom values alone\n", *values_only.report(blind, runs), sep="\n")
    return 0
