"""The paper's test problems, with derivatives by hand. `everyday`, `arrays` and `large` hold others."""

from almton_comparators.problems.hairpin import HAIRPIN as HAIRPIN
from almton_comparators.problems.landscapes import LANDSCAPES as LANDSCAPES
from almton_comparators.problems.low_rank import low_rank as low_rank
from almton_comparators.problems.low_rank import low_rank_start as low_rank_start
from almton_comparators.problems.problem import Landscape as Landscape
from almton_comparators.problems.problem import Problem as Problem
from almton_comparators.problems.rosenbrock import alternating_start as alternating_start
from almton_comparators.problems.rosenbrock import gap_matched_start as gap_matched_start
from almton_comparators.problems.rosenbrock import rosenbrock as rosenbrock
from almton_comparators.problems.rosenbrock import standard_start as standard_start
