"""Objectives in the styles of public SciPy code, model-written, on seeded synthetic data.

Their spelling is what is tested, so an awkward loop or a needless `float` must stay as it is.
Each dict maps a name to a function that returns (f, x0). Those that use pandas import it when built.
"""

from almton_comparators.problems.everyday import added, fits, likelihoods, mechanics

FIRST_SET = likelihoods.CASES | fits.CASES | mechanics.CASES
EVERYDAY = FIRST_SET | added.CASES
