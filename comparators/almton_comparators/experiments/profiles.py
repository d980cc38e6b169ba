"""Dolan and Moré's performance ratios."""

import math
from collections.abc import Callable

import numpy as np

from almton_comparators.experiments.records import Record
from almton_comparators.experiments.results import Results
from almton_core.arrays import Array


def performance_ratios(results: Results, cost: Callable[[Record], float]) -> dict[str, Array]:
    """Each method's cost over the least, on the cases that all have run. A failure's is infinite."""
    runs = results.shared().runs
    costs = np.array([[cost(run) if run.success else math.inf for run in each] for each in runs.values()])
    least = costs.min(axis=0)
    return dict(zip(runs, costs / np.where(np.isfinite(least), least, 1.0), strict=True))
