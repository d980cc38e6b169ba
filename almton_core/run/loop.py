"""The paper's Algorithm 1."""

import math
from collections.abc import Callable
from functools import partial

from almton_core.linalg.vectors import norm
from almton_core.models.model import GivenModel, Model
from almton_core.result import Iteration
from almton_core.run.acceptance import Judgement, correct, extend, judge
from almton_core.run.archive import Archive
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import Trial
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.scales import Scales
from almton_core.verdict.stopping import Stop, StoppingRule

# A lower sample replaces the iterate if it lies within this share of x.
AROUND = 0.1
_NO_STATE = object()


class Run:
    """One minimization. `model` is always the best point so far, whatever interrupts it."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: Model,
        strategy: Strategy,
        gtol: float | None,
        observers: list[Callable[[Iteration], None]],
    ) -> None:
        self.evaluator, self.model, self.strategy, self.gtol = evaluator, start, strategy, gtol
        self.history = [
            Iteration(0, start.value, start.gradient_norm, math.nan, math.nan, 0.0, "start", True, start.x)
        ]
        self.scales = Scales(evaluator, start)
        self.stopping = StoppingRule(self.scales, start, gtol, patient=not strategy.leaves_saddles)
        self._observers, self._archive = observers, Archive()

    def iterate(self, maxiter: float, ignore_gtol: int = 0) -> Stop:
        """Go on from `model` until there is a reason to stop. For `ignore_gtol` iterations, gtol is none."""
        strategy, stopping = self.strategy, self.stopping
        stopping.reset(ignore_gtol)
        # A view from products takes a solve, which would be wasted if the loop stops at once.
        state: object = _NO_STATE if self.model.by_products else strategy.start(self.model.view)
        while True:
            model = self.model

            # Step 1: termination.
            if (stop := stopping.check(model)) is not None:
                return stop
            if len(self.history) > maxiter:
                return Stop.OUT_OF_ITERATIONS
            self.evaluator.check_time()

            # Step 2: the model phase.
            if state is _NO_STATE:
                state = strategy.start(model.view)
            trial = strategy.propose(state, view := model.view)

            # Step 3: acceptance of the trial point.
            judgement = judge(self.scales, strategy, model, trial)
            if judgement.reached is not None:
                judgement = self._advance(judgement, state, trial)

            # Step 4: the update of sigma.
            state = strategy.update(state, view, trial, judgement.rho)
            stopping.observe(
                model, trial := model.lifted(trial), judgement.rho, judgement.reached, judgement.in_noise
            )
            self._record(model, trial, judgement.rho)

    def move_to(self, lower: Model, outcome: str) -> None:
        """Move to a point that was found outside the loop."""
        before, self.model = self.model, lower
        self._record(before, Trial(math.nan, outcome), math.nan)

    def take_lowest_sample(self) -> None:
        """Among jumps in f, move to the lowest point nearby, even if it was only sampled for a difference.

        The derivatives are extrapolated to it, since new differences would only sample another lower point.
        """
        (value, x), model = self.evaluator.scope.lowest, self.model
        if not (self.evaluator.oracle.jumps and x is not None and value < model.value):
            return
        if self.scales.relative_length(x - model.x, model.x) <= AROUND and (true := model.true()).is_smooth():
            gradient = true.whole_gradient + true.whole_hessian @ (x - model.x)
            self.move_to(GivenModel(true, x.copy(), float(value), gradient, true.curvature), "escape")

    def _advance(self, judgement: Judgement, state: object, trial: Trial) -> Judgement:
        """Move to the accepted point or beyond it. One without finite derivatives is rejected after all."""
        model, reached = self.model, judgement.reached
        assert reached is not None
        furthest = reached
        if not judgement.in_noise:
            steps = self.strategy.extensions(state, model.view, trial, judgement.rho)
            furthest = extend(self.scales, model, reached, steps)
            if model.can_correct(reached):
                correction = partial(self.strategy.correction, state, trial)
                furthest = correct(self.scales, furthest, correction, self.gtol)
        for candidate in (reached,) if furthest is reached else (furthest, reached):
            if candidate.is_smooth():
                self.model = candidate
                return judgement
        return Judgement(-math.inf)

    def _record(self, before: Model, trial: Trial, rho: float) -> None:
        model = self.model
        accepted = model is not before
        length = norm(model.x - before.x) if accepted else 0.0 if trial.step is None else norm(trial.step)
        row = Iteration(
            len(self.history), model.value, model.gradient_norm, trial.sigma, rho, length, trial.outcome,
            accepted, self._archive.keep(model.x) if accepted else self.history[-1].x,
        )  # fmt: skip
        self.history.append(row)
        for observer in self._observers:
            observer(row)
