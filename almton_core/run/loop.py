"""The paper's Algorithm 1."""

import math
from collections.abc import Callable
from functools import partial

from almton_core.arrays import Array
from almton_core.linalg.vectors import all_finite, norm
from almton_core.result import Iteration, Status
from almton_core.run.acceptance import correct, extend, judge
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import Judgement, TaylorModel, Trial
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.stopping import Stopping
from almton_core.verdict.terrain import Terrain
from almton_core.verdict.verdict import Verdict

# Short runs made before a singular minimizer is reported, and the iterations of each.
MAX_SCOUTS, SCOUT_ITERATIONS = 8, 12
# An oracle that needs replacing more often than this is of a function that keeps changing.
MAX_REPLACEMENTS = 5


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
        self.evaluator, self.model, self.strategy = evaluator, start, strategy
        self.history = [
            Iteration(0, start.value, start.gradient_norm, math.nan, math.nan, 0.0, "start", True, start.x)
        ]
        self._terrain = Terrain(evaluator, start)
        self._stopping = Stopping(self._terrain, start, gtol, self.history, strategy.leaves_saddles)
        self._observers, self._gtol = observers, gtol

    def iterate(self, maxiter: int) -> Verdict:
        """Run to an end."""
        strategy, stopping = self.strategy, self._stopping
        state = strategy.start(self.model)
        while True:
            model = self.model
            out_of_iterations = len(self.history) > maxiter

            # Step 1: termination.
            if (verdict := stopping.check(model)) is not None:
                if (ending := self._conclude(verdict, may_move=not out_of_iterations)) is not None:
                    return ending
                state = strategy.start(self.model)
                continue
            if out_of_iterations:
                return stopping.unless_unbounded(model, Verdict(Status.MAX_ITERATIONS))
            self.evaluator.check_time()

            # Step 2: the model phase.
            trial = strategy.propose(state, model)

            # Step 3: acceptance of the trial point.
            judgement = judge(self._terrain, strategy, model, trial)
            if judgement.reached is not None:
                judgement = self._advance(judgement, state, trial)

            # Step 4: the update of sigma.
            state = strategy.update(state, model, trial, judgement.rho)
            stopping.observe(model, trial, judgement)
            self._record(model, trial, judgement.rho)

    def _advance(self, judgement: Judgement, state: object, trial: Trial) -> Judgement:
        """Move to the accepted point or beyond it. One without finite derivatives is rejected after all."""
        model, reached = self.model, judgement.reached
        assert reached is not None
        furthest = reached
        if not judgement.in_noise:
            steps = self.strategy.extensions(state, model, trial, judgement.rho)
            furthest = extend(self._terrain, model, reached, steps)
            correction = partial(self.strategy.correction, state, trial)
            furthest = correct(self._terrain, furthest, correction, self._gtol)
        for candidate in (reached,) if furthest is reached else (furthest, reached):
            if self._terrain.is_smooth(candidate):
                self.model = candidate
                return judgement
        return Judgement(-math.inf)

    def _scout(self, verdict: Verdict) -> Verdict:
        """Make short runs from along a valley of minima: it may end in a way down, or be a plateau."""
        for x in verdict.outposts[:MAX_SCOUTS] if self._stopping.thorough else ():
            start = self._terrain.model_at(x, self._terrain.value(x))
            if math.isnan(start.value) or not self._terrain.is_smooth(start):
                continue
            scout = Run(self.evaluator, start, self.strategy, None, [])
            scout._stopping.thorough = False
            scout.iterate(SCOUT_ITERATIONS)
            lowest = scout.model
            if lowest.value < self.model.value - verdict.noise - self._terrain.noise(lowest):
                return Verdict(Status.FLAT, lowest)
        return verdict

    def _conclude(self, verdict: Verdict, *, may_move: bool) -> Verdict | None:
        """The run's ending, or None after finding better derivatives or a lower point to go on from."""
        model, evaluator = self.model, self.evaluator
        if (oracle := evaluator.oracle.replacement(model.x)) is not None:
            if evaluator.replacements >= MAX_REPLACEMENTS:
                return Verdict(Status.WRONG_DERIVATIVES)
            evaluator.replace_oracle(oracle)
            self.model = starting_model(evaluator, model.x)
        elif not self.strategy.leaves_saddles:
            return verdict
        else:
            verdict = self._scout(verdict)
            if not (verdict.lower and may_move and self._terrain.is_smooth(verdict.lower)):
                return verdict
            self.model = verdict.lower
            self._record(model, Trial(math.nan, "escape"), math.nan)
        self._stopping.reset()
        return None

    def _record(self, before: TaylorModel, trial: Trial, rho: float) -> None:
        model = self.model
        accepted = model is not before
        length = norm(model.x - before.x) if accepted else 0.0 if trial.step is None else norm(trial.step)
        row = Iteration(
            len(self.history), model.value, model.gradient_norm, trial.sigma, rho, length, trial.outcome,
            accepted, model.x,
        )  # fmt: skip
        self.history.append(row)
        for observer in self._observers:
            observer(row)


def starting_model(evaluator: Evaluator, x: Array) -> TaylorModel:
    """The model at the start. Here an error in the user's functions is theirs to see, not a rejection."""
    model = TaylorModel(evaluator, x, evaluator.value(x))
    if not math.isfinite(model.value):
        raise ValueError(f"fun(x0) is {model.value}. Choose an x0 at which fun is defined and finite.")
    if not all_finite(model.gradient):
        raise ValueError(
            "The gradient at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
        )
    if not all_finite(model.hessian.data):
        raise ValueError(
            "The Hessian at x0 is not finite. Move x0 to where fun is smooth; if you gave hess, check it."
        )
    return model
