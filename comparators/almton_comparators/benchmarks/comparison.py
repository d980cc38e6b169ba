"""Runs of several methods on one set of problems, and the columns that all reliability tables share."""

import statistics
from collections.abc import Iterable, Mapping

import numpy as np

from almton_comparators.methods import Measurement
from almton_comparators.problems import Problem
from almton_core import TaylorOracle

# Method, then problem.
Runs = Mapping[str, Mapping[str, Measurement]]

COST_HEADINGS = ["f", "gradients", "Hessians", "thirds", "seconds"]
# The audit's second-order test: the paper's bound, made relative for a large Hessian.
SADDLE_CURVATURE = 1e-6


def problem_of(name: str, oracle: TaylorOracle) -> Problem:
    """The oracle's derivatives as plain functions, so that every method gets the same ones."""
    return Problem(name, oracle.value, oracle.gradient, lambda x: np.asarray(oracle.hessian(x)), oracle.third)


def curves_down(run: Measurement) -> bool:
    return run.audit.min_eigenvalue < -SADDLE_CURVATURE * max(1.0, run.audit.hessian_norm)


def costs(runs: Iterable[Measurement]) -> list[str]:
    """The totals under COST_HEADINGS."""
    totals = np.sum([(run.nfev, run.njev, run.nhev, run.ntev, run.seconds) for run in runs], axis=0)
    return [*(f"{int(count):,}" for count in totals[:-1]), f"{totals[-1]:.2f}"]


def mean_ratio(pairs: Iterable[tuple[float, float]]) -> str:
    """The geometric mean of first / second."""
    ratios = [first / second for first, second in pairs if first > 0 and second > 0]
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else "-"


def listing(title: str, lines: Iterable[str]) -> str:
    return "\n".join([f"\n{title}:", *([f"- {line}" for line in lines] or ["- none"])])
