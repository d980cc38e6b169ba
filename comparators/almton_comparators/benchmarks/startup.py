"""A new process that imports a library and solves a problem in two variables: ALMTON against SciPy."""

import subprocess
import sys
from functools import partial

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table

SOLVE = (
    "from {module} import minimize; "
    "assert minimize(lambda x: (1 - x[0])**2 + 100 * (x[1] - x[0]**2)**2, [-1.2, 1]).fun < 1e-9"
)
MODULES = {"SciPy": "scipy.optimize", "ALMTON": "almton_core"}
ROUNDS = 9


def main(argv: list[str]) -> int:
    quick = parser_for("startup").parse_args(argv).quick
    processes = {
        name: partial(subprocess.run, [sys.executable, "-c", SOLVE.format(module=module)], check=True)
        for name, module in MODULES.items()
    }
    seconds = median_times(processes, 1 if quick else ROUNDS)
    rows = [[name, f"{time:.2f}", f"{time / seconds['SciPy']:.2f}"] for name, time in seconds.items()]
    print(table([["Import and solve", "seconds", "time / SciPy's"], *rows]))
    return 0
