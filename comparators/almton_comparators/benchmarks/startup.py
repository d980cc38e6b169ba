"""A new process that solves a problem in two variables, against one that only imports our dependencies."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table

IMPORTS = "import scipy.optimize, numba, casadi"
SOLVE = (
    "import almton_core as almton; "
    "assert almton.minimize(lambda x: (1 - x[0])**2 + 100 * (x[1] - x[0]**2)**2, [-1.2, 1]).success"
)
ROUNDS = 5


def _run(code: str, **environment: str) -> None:
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment, check=True)


def _run_uncached() -> None:
    with tempfile.TemporaryDirectory() as empty:
        _run(SOLVE, NUMBA_CACHE_DIR=empty)


def main(argv: list[str]) -> int:
    quick = parser_for("startup").parse_args(argv).quick
    processes = {f"`{IMPORTS}`": partial(_run, IMPORTS), "import and solve": partial(_run, SOLVE)}
    if not quick:
        processes["the same, compiling for the first time"] = partial(_run_uncached)
    seconds = median_times(processes, 1 if quick else ROUNDS)
    baseline = next(iter(seconds.values()))
    rows = [[name, f"{time:.2f}", f"{time / baseline:.1f}"] for name, time in seconds.items()]
    print(table([["Process", "seconds", "time / imports"], *rows]))
    return 0
