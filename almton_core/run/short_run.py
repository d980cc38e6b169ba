"""A few iterations from a point near the answer, with which the verdict looks for a way down."""

from almton_core.models.model import Model
from almton_core.plugins.registry import resolve
from almton_core.run.loop import Run
from almton_core.taylor.evaluator import Evaluator
from almton_core.verdict.curvature import FIRST
from almton_core.verdict.sampler import diagonal_form

# The default strategy is used whatever the run's own: the paper's take tiny steps where f is flat.
STRATEGY = "valley"
# A model of lower order gets more iterations.
ITERATIONS = {1: 40, 2: 20, 3: 12}


def short_run(evaluator: Evaluator, model: Model, start: Model) -> Model:
    """The lowest point reached from `start`, which is near `model`."""
    # An estimate can start from the Hessian at `model`, unless that explains next to none of the change in f.
    if diagonal_form(model, start.x - model.x) > FIRST * abs(start.value - model.value):
        estimate = model.successor(start.x, start.value)
        start = estimate if estimate.can_be_iterate() and not estimate.is_exhausted else start
    if not start.can_be_iterate():
        return model
    run = Run(evaluator, start, resolve("strategy", STRATEGY), None, [])
    evaluator.attempt(run.iterate, ITERATIONS[start.order])
    return run.model
