"""`valley`: sigma from a radius, so that it has no units, and steps that follow a curved valley.

`region` has its rules for a true Hessian. Those for an estimate, which search along a line, are here.
"""

import math
from collections.abc import Iterable, Iterator

from almton_core import Array, Strategy, TaylorModel, Trial
from almton_core.taylor.compiled import offer_compiled
from almton_strategies.line import LONGEST_CUT, SHORTEST_CUT, better_shares, bottom, shortened
from almton_strategies.parameters import require_between
from almton_strategies.region import GOOD_RHO, POOR_RHO, Region, SingleRegion

# The next radius after a step of an estimate that had to be cut, as a multiple of that step.
AFTER_A_CUT = 1.5


class Valley(Strategy):
    """The default strategy. With `follow=False` it takes the cubic's steps only."""

    name = "valley"
    leaves_saddles = True
    needs_full_model = False

    def __init__(self, *, eta: float = 0.01, follow: bool = True) -> None:
        require_between("eta", eta, 0.0, POOR_RHO)
        self.eta = float(eta)
        self.follow = follow

    def __repr__(self) -> str:
        return f"Valley(eta={self.eta}, follow={self.follow})"

    def start(self, model: TaylorModel) -> SingleRegion:
        return SingleRegion(model, self.eta, self.follow)

    def propose(self, state: SingleRegion, model: TaylorModel) -> Trial:
        if model.order == 1:
            state.move_to(model)
            trial = state.retry or model.solve(0.0, decide=False)
            if trial.step is not None:
                return shortened(model, trial, state.radius / (state.length(trial.step) or state.radius))
        return state.trial_within(model) or Trial(math.inf, "undecided")

    def expected_decrease(self, trial: Trial) -> float:
        return trial.taylor_decrease

    def update(self, state: SingleRegion, model: TaylorModel, trial: Trial, rho: float) -> SingleRegion:
        if trial.step is None:
            return state
        if state.retry is not None and model.has_dear_values and rho >= self.eta:
            # The next step would most likely be too long as well, and be cut at the cost of another value.
            state.radius = min(state.radius, AFTER_A_CUT * state.length(trial.step))
        state.retry = None
        if model.order > 1 or trial.sigma != 0.0 or rho > GOOD_RHO:
            state.adapt(trial, rho)
            return state
        state.is_converging = False
        if rho < self.eta:
            share = min(max(bottom(model, trial, rho), SHORTEST_CUT), LONGEST_CUT)
            state.retry = shortened(model, trial, share)
        return state

    def extensions(
        self, state: SingleRegion, model: TaylorModel, trial: Trial, rho: float
    ) -> Iterable[Array]:
        if trial.step is None:
            return ()
        if state.plans_extensions(model, trial, rho):
            return _planned(state)
        return _along_step(state, model, trial, rho) if model.order < 3 and self.follow else ()

    def correction(self, state: SingleRegion, trial: Trial, reached: TaylorModel) -> Array | None:
        return state.corrected(trial, reached)


def _planned(state: SingleRegion) -> Iterator[Array]:
    while (step := state.extension()) is not None:
        yield step


def _along_step(state: SingleRegion, model: TaylorModel, trial: Trial, rho: float) -> Iterator[Array]:
    """Without a third derivative, the way on is straight."""
    assert trial.step is not None
    for share in better_shares(bottom(model, trial, rho), has_dear_values=model.has_dear_values):
        yield share * trial.step
        # Reached only if f was lower there.
        state.radius = max(state.radius, share * state.length(trial.step))


offer_compiled(Valley, lambda strategy, n: Region(n, strategy.eta, strategy.follow))
