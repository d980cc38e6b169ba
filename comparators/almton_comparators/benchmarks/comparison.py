"""Runs of several methods on one set of problems, and the columns that all reliability tables share."""

import math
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
# Values of f that differ by less than this, relative to max(1, |f|), count as the same.
SAME_VALUE = 1e-6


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


def as_low(value: float, other: float) -> bool:
    """Whether a value is no higher than another, to SAME_VALUE. NaN is higher than any number."""
    return not math.isnan(value) and not value > other + SAME_VALUE * max(1.0, abs(other))


def least(values: Iterable[float]) -> float:
    return min((value for value in values if not math.isnan(value)), default=math.nan)


def mean_and_worst(ratios: Mapping[str, float]) -> str:
    """The geometric mean of ratios by problem, and the largest. A NaN is a run with no answer."""
    known = {name: ratio for name, ratio in ratios.items() if ratio > 0}
    if not known:
        return "-"
    worst = max(known, key=known.__getitem__)
    missing = f", without {len(ratios) - len(known)} unanswered" if len(known) < len(ratios) else ""
    return f"{statistics.geometric_mean(known.values()):.2f} (worst {known[worst]:.2f}, {worst}){missing}"


def listing(title: str, lines: Iterable[str]) -> str:
    return "\n".join([f"\n{title}:", *([f"- {line}" for line in lines] or ["- none"])])
