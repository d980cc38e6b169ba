"""The paper's test problems, with hand-written derivatives up to the third."""

from almton_comparators.problems.hairpin import HAIRPIN
from almton_comparators.problems.landscapes import LANDSCAPES
from almton_comparators.problems.low_rank import low_rank, low_rank_start
from almton_comparators.problems.problem import Landscape, Problem
from almton_comparators.problems.rosenbrock import (
    alternating_start,
    gap_matched_start,
    rosenbrock,
    standard_start,
)

__all__ = [
    "HAIRPIN",
    "LANDSCAPES",
    "Landscape",
    "Problem",
    "alternating_start",
    "gap_matched_start",
    "low_rank",
    "low_rank_start",
    "rosenbrock",
    "standard_start",
]
