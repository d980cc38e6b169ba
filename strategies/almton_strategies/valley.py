"""`valley`: sigma from a radius, so that it has no units, and steps that follow a curved valley."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from almton_core import Strategy, TaylorModel, Trial
from almton_core.arrays import Array
from almton_strategies.parameters import require_between
from almton_strategies.shift import shift_for, weighted_norm

GOOD_RHO, POOR_RHO = 0.7, 0.25
GROW, SHRINK, SHRINK_GENTLY = 3.0, 3.0, 1.5
MAX_HALVINGS = 60
VALLEY_STRIDES = (1.0, 3.0, 7.0, 15.0, 31.0, 63.0)


@dataclass(slots=True)
class _State:
    weights: Array
    radius: float
    sigma: float = 0.0


class Valley(Strategy):
    """The default strategy. With `follow=False` it takes the cubic's steps only."""

    name = "valley"
    leaves_saddles = True

    def __init__(self, *, eta: float = 0.01, follow: bool = True) -> None:
        require_between("eta", eta, 0.0, POOR_RHO)
        self.eta, self.follow = float(eta), follow

    def __repr__(self) -> str:
        return f"Valley(eta={self.eta}, follow={self.follow})"

    def start(self, model: TaylorModel) -> _State:
        weights = np.ones(model.x.size) if model.x_scale is None else model.x_scale**-2.0
        return _State(weights, max(1.0, weighted_norm(model.x, weights)))

    def propose(self, state: _State, model: TaylorModel) -> Trial:
        radius, sigma = state.radius, state.sigma
        for _ in range(MAX_HALVINGS):
            sigma, length = shift_for(model, state.weights, radius, sigma)
            trial = model.solve(sigma, weights=state.weights, decide=False)
            if trial.step is not None:
                return trial
            radius = 0.5 * min(length, radius)
            if not radius > 0.0:
                break
        return Trial(math.inf, "undecided")

    def expected_decrease(self, trial: Trial) -> float:
        return trial.taylor_decrease

    def update(self, state: _State, model: TaylorModel, trial: Trial, rho: float) -> _State:
        if trial.step is None:
            return state
        length = weighted_norm(trial.step, state.weights)
        if rho < self.eta:
            state.radius = length / SHRINK
        elif rho < POOR_RHO:
            state.radius = length / SHRINK_GENTLY
        elif rho > GOOD_RHO:
            state.radius = max(state.radius, GROW * length)
        state.sigma = trial.sigma
        return state

    def extensions(self, state: _State, model: TaylorModel, trial: Trial, rho: float) -> Iterator[Array]:
        step, solve, weights = trial.step, trial.solve, state.weights
        if not (self.follow and trial.sigma > 0.0 and rho > GOOD_RHO) or step is None or solve is None:
            return
        soft = solve(weights * step)
        soft /= np.abs(soft).max()
        normal = weights * soft
        along = soft * (normal.dot(step) / normal.dot(soft))
        bend, correction = solve(-0.5 * model.third.vector(along, along)), solve(normal)
        bend -= correction * (normal.dot(bend) / normal.dot(correction))
        for stride in VALLEY_STRIDES:
            yield step + stride * (along + stride * bend)
