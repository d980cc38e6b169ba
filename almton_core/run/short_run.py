"""A few iterations from a point near the answer, with which the verdict looks for a way down."""

from collections.abc import Callable

from almton_core.arrays import Array
from almton_core.models.model import Model
from almton_core.models.secant import estimates_from
from almton_core.plugins.registry import registry
from almton_core.problem.scope import OutOfBudgetError
from almton_core.result import Iteration
from almton_core.run.loop import Run
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.strategy import Strategy

# The default strategy is used whatever the run's own: the paper's take tiny steps where f is flat.
STRATEGY = "valley"
# An estimated Hessian gets more iterations than a true one.
ITERATIONS, ESTIMATED_ITERATIONS = 16, 30
# Fewer iterations than this show nothing. If the calls do not last for them, the verdict is unfinished.
LEAST_ITERATIONS = 3


class _Done(BaseException):
    """Ends the loop from one of its observers."""


def short_run(
    evaluator: Evaluator,
    start: Model,
    estimate: Callable[[], Array],
    is_done: Callable[[Model], bool],
    share: float,
) -> Model:
    """The lowest point reached from `start`, on about this share of the calls that the verdict has left."""
    scope = evaluator.scope
    last_call = scope.spent + share * (scope.budget - scope.spent)
    is_differenced = evaluator.oracle.is_differenced and not start.by_products
    # Looking beyond a step costs values of f. That pays only where the derivatives cost even more.
    strategy: Strategy = registry().find("strategy", STRATEGY)(follow=is_differenced)

    def iterate(model: Model | None) -> Model | None:
        """None if this model could not make a start."""
        if model is None or not model.can_be_iterate():
            return None

        def observe(row: Iteration) -> None:
            if (row.accepted and is_done(run.model)) or (
                row.iteration >= LEAST_ITERATIONS and scope.spent >= last_call
            ):
                raise _Done

        run = Run(evaluator, model, strategy, None, [observe])
        try:
            evaluator.attempt(run.iterate, ESTIMATED_ITERATIONS if model.is_estimate else ITERATIONS)
            if model.is_estimate and run.model is model:
                return None
        except OutOfBudgetError:
            if len(run.history) <= LEAST_ITERATIONS:
                raise
        except _Done:
            pass
        return start.true_at(run.model.x, run.model.value) if run.model.is_estimate else run.model

    def first_estimate(value: float) -> Model:
        return estimates_from(evaluator, start.x, value, estimate())

    if is_done(start):
        return start
    # A Hessian from differences at each iterate would soon use up the calls, so an estimate is tried first.
    return (
        (is_differenced and iterate(evaluator.attempt(first_estimate, start.value)))
        or iterate(start)
        or start
    )
