"""Whether f has no lower limit: x has run far away, f has not begun to level off, and it falls on from x.

The last is asked of the ray along the variables that have grown. In a narrow valley any ray rises, so there
the history alone decides. A convex function whose minimizer is merely far away has the same history.
"""

from collections.abc import Sequence

import numpy as np

from almton_core.linalg.vectors import largest
from almton_core.models.model import Model
from almton_core.result import Iteration
from almton_core.verdict.scales import FIRST_STRIDE
from almton_core.verdict.spectrum import is_clearly_definite
from almton_core.verdict.stopping import StoppingRule

# The multiples of the way that the run has come at which f must be ever lower.
FURTHER = 1.0, 1e3, 1e12


def is_unbounded(stopping: StoppingRule, model: Model, history: Sequence[Iteration]) -> bool:
    if not stopping.is_unbounded(model, history):
        return False
    way = model.x - history[0].x
    way = np.where(np.abs(way) > FIRST_STRIDE * largest(way), way, 0.0)
    last = model.value
    for multiple in FURTHER:
        if (value := model.probe(model.x + multiple * way).value) > last:
            return not _is_bowl(stopping, model)
        last = value
    return True


def _is_bowl(stopping: StoppingRule, model: Model) -> bool:
    # Products cannot show a narrow valley from a badly scaled bowl, and the lesser claim is safe.
    return model.by_products or bool(stopping.scales.evaluator.attempt(is_clearly_definite, model))
