"""NIST's datasets from their residuals alone: `least_squares` against SciPy's function of that name."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import almton_core
from almton_comparators.benchmarks.comparison import listing, mean_ratio
from almton_comparators.benchmarks.endings import ALMTON, attempt
from almton_comparators.benchmarks.hidden import Hidden
from almton_comparators.benchmarks.nist_problems import DIGITS, SCIPY_LIMITS, Regression, correct_digits
from almton_comparators.benchmarks.timing import race
from almton_comparators.markdown import table
from almton_comparators.problems.case import Function
from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS

HIDDEN = f"{ALMTON}, hidden"
DEVIATION_DIGITS = 4
# Seconds of repeats for each method and start.
BUDGET = 0.1
# Naming `diff_step` makes SciPy's steps relative to each parameter. With its default steps, or with
# tolerances of 1e-12, each of these reaches six digits less often.
FORWARD = {"jac": "2-point", "diff_step": EPS ** (1 / 2), **SCIPY_LIMITS}
CENTRAL = {"jac": "3-point", "diff_step": EPS ** (1 / 3), **SCIPY_LIMITS}
METHODS: dict[str, Callable[[Function, Array], Any]] = {
    ALMTON: lambda residuals, x0: almton_core.least_squares(residuals, x0),
    HIDDEN: lambda residuals, x0: almton_core.least_squares(Hidden(residuals), x0),
    "MINPACK, forward": partial(optimize.least_squares, method="lm", x_scale="jac", **FORWARD),
    "MINPACK, central": partial(optimize.least_squares, method="lm", x_scale="jac", **CENTRAL),
    "trf, central": partial(optimize.least_squares, method="trf", **CENTRAL),
}
PEERS = METHODS.keys() - {ALMTON, HIDDEN}


class Fit(NamedTuple):
    digits: float
    deviation_digits: float
    claimed: bool
    message: str
    calls: int
    seconds: float


def _deviations(result: Any) -> Any:
    """ALMTON's own, or those that `curve_fit` would make of SciPy's Jacobian, with no cut-off in rank."""
    if hasattr(result, "errors"):
        return result.errors
    (count, n), sizes = result.jac.shape, np.linalg.norm(result.jac, axis=0)
    _, singular, right = np.linalg.svd(result.jac / sizes, full_matrices=False)
    return np.linalg.norm(right.T / singular, axis=1) / sizes * math.sqrt(2 * result.cost / (count - n))


def _fits(regression: Regression, x0: Array, budget: float) -> dict[str, Fit]:
    def run(method: str) -> tuple[Any, int]:
        calls = 0

        def residuals(b: Array) -> Any:
            nonlocal calls
            calls += 1
            return regression.residuals(b)

        return attempt(partial(METHODS[method], residuals, x0.copy())), calls

    fits = {}
    for method, ((result, calls), seconds) in race(
        {name: partial(run, name) for name in METHODS}, budget
    ).items():
        if isinstance(result, Exception):
            fits[method] = Fit(0.0, 0.0, False, f"{type(result).__name__}: {result}", calls, seconds)
            continue
        found = attempt(partial(_deviations, result))
        right = correct_digits(found, regression.deviations) if isinstance(found, np.ndarray) else 0.0
        fits[method] = Fit(regression.digits(result.x), right, result.success, result.message, calls, seconds)
    return fits


def _row(method: str, runs: Sequence[dict[str, Fit]]) -> list[str]:
    own = [run[method] for run in runs]

    def solved_with(ours: str) -> list[tuple[Fit, Fit]]:
        return [
            (run[ours], run[method]) for run in runs if min(run[ours].digits, run[method].digits) >= DIGITS
        ]

    return [
        method,
        f"{sum(fit.digits >= DIGITS for fit in own)}/{len(own)}",
        f"{np.median([fit.digits for fit in own]):.1f}",
        f"{sum(fit.deviation_digits >= DEVIATION_DIGITS for fit in own)}/{len(own)}",
        str(sum(fit.claimed and fit.digits < DIGITS for fit in own)),
        mean_ratio((ours.seconds, theirs.seconds) for ours, theirs in solved_with(ALMTON)),
        mean_ratio((ours.calls, theirs.calls) for ours, theirs in solved_with(HIDDEN)),
        f"{sum(fit.calls for fit in own):,}",
        f"{sum(fit.seconds for fit in own):.2f}",
    ]


def report(datasets: Sequence[Regression], quick: bool) -> Iterator[str]:
    # Loading the libraries is not part of a run.
    _fits(datasets[0], datasets[0].starts[1], 0.0)
    runs = {
        f"{regression.name}, start {number}": _fits(regression, x0, 0.0 if quick else BUDGET)
        for regression in datasets
        for number, x0 in enumerate(regression.starts, 1)
    }
    headings = [
        "Method", f"{DIGITS} digits", "median digits", f"deviations to {DEVIATION_DIGITS}",
        "claims with fewer", "our time / its", "hidden calls / its", "calls", "seconds",
    ]  # fmt: skip
    yield table([headings, *(_row(method, list(runs.values())) for method in METHODS)])
    yield "\nRatios are geometric means over the runs that both solve. Calls are all those of the residuals."
    yield listing(
        "Fits that ALMTON misses or does not claim",
        (
            f"{name}, {method}: {fit.digits:.1f} digits, deviations {fit.deviation_digits:.1f} "
            f"(best peer {max(run[peer].deviation_digits for peer in PEERS):.1f}). "
            f"{fit.message.partition('.')[0]}."
            for name, run in runs.items()
            for method in (ALMTON, HIDDEN)
            if (fit := run[method]).digits < DIGITS
            or fit.deviation_digits < DEVIATION_DIGITS
            or not fit.claimed
        ),
    )
