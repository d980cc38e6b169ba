"""The paper's Algorithm 1."""

import math
from collections.abc import Callable
from functools import partial

from almton_core.linalg.vectors import norm
from almton_core.result import Iteration
from almton_core.run.acceptance import correct, extend, judge
from almton_core.run.archive import Archive
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import Judgement, TaylorModel, Trial
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.rest import Rest, Watch
from almton_core.verdict.terrain import Terrain


class Run:
    """One minimization. `model` is always the best point so far, whatever interrupts it."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: TaylorModel,
        strategy: Strategy,
        gtol: float | None,
        observers: list[Callable[[Iteration], None]],
    ) -> None:
        self.evaluator, self.model, self.strategy, self.gtol = evaluator, start, strategy, gtol
        self.history = [
            Iteration(0, start.value, start.gradient_norm, math.nan, math.nan, 0.0, "start", True, start.x)
        ]
        self.terrain = Terrain(evaluator, start)
        self.watch = Watch(self.terrain, start, gtol, patient=not strategy.leaves_saddles)
        self._observers, self._archive = observers, Archive()

    def iterate(self, maxiter: int) -> Rest:
        """Go on from `model` until there is a reason to stop."""
        strategy, watch = self.strategy, self.watch
        state = strategy.start(self.model.view)
        while True:
            model = self.model

            # Step 1: termination.
            if (rest := watch.check(model)) is not None:
                return rest
            if len(self.history) > maxiter:
                return Rest.OUT_OF_ITERATIONS
            self.evaluator.check_time()

            # Step 2: the model phase.
            trial = strategy.propose(state, view := model.view)

            # Step 3: acceptance of the trial point.
            judgement = judge(self.terrain, strategy, model, trial)
            if judgement.reached is not None:
                judgement = self._advance(judgement, state, trial)

            # Step 4: the update of sigma.
            state = strategy.update(state, view, trial, judgement.rho)
            watch.observe(model, trial := model.lifted(trial), judgement)
            self._record(model, trial, judgement.rho)

    def escape(self, lower: TaylorModel, outcome: str = "escape") -> None:
        """Move to a point that was found outside the loop."""
        before, self.model = self.model, lower
        self._record(before, Trial(math.nan, outcome), math.nan)

    def _advance(self, judgement: Judgement, state: object, trial: Trial) -> Judgement:
        """Move to the accepted point or beyond it. One without finite derivatives is rejected after all."""
        model, reached = self.model, judgement.reached
        assert reached is not None
        furthest = reached
        if not judgement.in_noise:
            steps = self.strategy.extensions(state, model.view, trial, judgement.rho)
            furthest = extend(self.terrain, model, reached, steps)
            # A correction saves a Hessian, so it is for the models that pay for one at each point.
            if model.order > 1 and model.view is model and type(reached) is type(model):
                correction = partial(self.strategy.correction, state, trial)
                furthest = correct(self.terrain, furthest, correction, self.gtol)
        for candidate in (reached,) if furthest is reached else (furthest, reached):
            if candidate.is_smooth():
                self.model = candidate
                return judgement
        return Judgement(-math.inf)

    def _record(self, before: TaylorModel, trial: Trial, rho: float) -> None:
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
