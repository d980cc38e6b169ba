"""The bound-constrained CUTEst problems, to a projected gradient of 1e-6."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.cutest_problems import compiled, sources
from almton_comparators.benchmarks.peers import box_field
from almton_comparators.benchmarks.reliability import LIMITS, report
from almton_comparators.methods import Measurement, measure
from almton_comparators.methods.bounded import Box
from almton_core.arrays import Array


def box_and_start(source: Any) -> tuple[Box, Array]:
    """Every method starts from the same point, moved onto the box."""
    box = Box(*(np.array(side, dtype=np.float64) for side in source.bounds))
    return box, np.clip(np.array(source.y0, dtype=np.float64), box.lower, box.upper)


def main(argv: list[str]) -> int:
    parser = parser_for("bounded", only=True)
    runs: dict[str, dict[str, Measurement]] = defaultdict(dict)
    for source in tqdm(sources(parser, parser.parse_args(argv), "bounded"), disable=None, unit="problem"):
        box, x0 = box_and_start(source)
        problem = compiled(source, x0)
        for name, method in box_field(box).items():
            if not runs[name]:
                # Loading a library is not part of a run.
                measure(method, problem, x0, LIMITS)
            run = measure(method, problem, x0, LIMITS)
            runs[name][problem.name] = replace(run, audit=box.audit(problem, run.outcome.x))
    print(*report(runs), sep="\n")
    return 0
