"""Whole calls of `minimize` on a plain NumPy function, tracing included, against peers."""

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from almton_comparators.benchmarks import speed_rosenbrock
from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_core import minimize
from almton_core.arrays import Array
from almton_core.linalg.vectors import SEED, norm

GTOL = 1e-6
BANDED_SIZES, LOGISTIC_SHAPE, ROUNDS = (1_000, 10_000), (20_000, 20), 9


def _double_wells(x: Any) -> Any:
    """Nonconvex, with five diagonals: wells joined by springs and by a bending term."""
    bending = x[2:] - 2 * x[1:-1] + x[:-2]
    return np.sum((x**2 - 1) ** 2) + np.sum(np.log(1 + (x[1:] - x[:-1]) ** 2)) + 0.1 * np.sum(bending**2)


def _banded_rows(sizes: tuple[int, ...], rounds: int) -> list[list[str]]:
    runs = {
        f"{n:,}": partial(minimize, _double_wells, np.random.default_rng(SEED).uniform(-2, 2, n), gtol=GTOL)
        for n in sizes
    }
    seconds = median_times(runs, rounds)
    rows = [["n", "status", "iterations", "ms", "time / first", "peak of arrays, MiB"]]
    for name, run in runs.items():
        tracemalloc.start()
        result = run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times = f"{1e3 * seconds[name]:.1f}", f"{seconds[name] / next(iter(seconds.values())):.1f}"
        rows.append([name, result.status.name, str(result.nit), *times, f"{peak / 2**20:.0f}"])
    return rows


def _logistic_rows(shape: tuple[int, int], rounds: int) -> list[list[str]]:
    random = np.random.default_rng(SEED)
    features = random.standard_normal(shape)
    labels = (random.random(shape[0]) < special.expit(features @ random.standard_normal(shape[1]))).astype(
        float
    )

    def loss(w: Array) -> Any:
        z = features @ w
        return np.sum(np.logaddexp(0.0, z) - labels * z)

    fits = {
        "ALMTON": partial(minimize, loss, np.zeros(shape[1])),
        "SciPy's default": partial(optimize.minimize, loss, np.zeros(shape[1])),
    }
    seconds = median_times(fits, rounds)
    rows = [["Method", "ms", "time / SciPy's", "gradient at the answer", "success"]]
    for name, fit in fits.items():
        result = fit()
        gradient = norm((special.expit(features @ result.x) - labels) @ features)
        ratio = seconds[name] / seconds["SciPy's default"]
        rows.append(
            [name, f"{1e3 * seconds[name]:.0f}", f"{ratio:.2f}", f"{gradient:.0e}", str(result.success)]
        )
    return rows


def main(argv: list[str]) -> int:
    quick = parser_for("speed").parse_args(argv).quick
    rounds, shrink = (1, 10) if quick else (ROUNDS, 1)
    print("Chained Rosenbrock\n", *speed_rosenbrock.report(quick), sep="\n")
    banded = _banded_rows(tuple(n // shrink for n in BANDED_SIZES), rounds)
    print("\nA banded nonconvex problem\n", table(banded), sep="\n")
    logistic = _logistic_rows((LOGISTIC_SHAPE[0] // shrink, LOGISTIC_SHAPE[1]), rounds)
    print("\nA logistic fit\n", table(logistic), sep="\n")
    return 0
