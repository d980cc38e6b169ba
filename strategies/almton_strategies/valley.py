"""`valley`: sigma from a radius, so that it has no units, and steps that follow a curved valley."""

import math
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from almton_core import Array, Strategy, TaylorModel, Trial
from almton_core.linalg.compiled import load
from almton_core.linalg.vectors import dot
from almton_strategies.line import LONGEST_CUT, SHORTEST_CUT, bottom, shortened
from almton_strategies.parameters import require_between

if TYPE_CHECKING:
    from almton_strategies.region import Region

# Above GOOD_RHO the radius grows and the valley is followed; below POOR_RHO it shrinks.
GOOD_RHO, POOR_RHO = 0.7, 0.25
# The next radius, as a multiple of the step: after a good, a poor and a rejected one.
GROW, HOLD_BACK, SHRINK = 2.0, 1 / 1.5, 1 / 3
# The same after a step of an estimate that had to be cut.
AFTER_A_CUT = 1.5
# Newton's step is tried beyond the radius if the cubic term is at most this share of the quadratic there.
NEARLY_QUADRATIC = 0.1
# The share to which the step is cut when the cubic has no minimizer.
BACK_OFF = 0.4
# After a cut the radius stops growing, and its growth comes back by this factor with each step.
REGAIN = 1.5
# Such cuts in one model phase. They take it from the size of x to below its rounding.
MAX_BACK_OFFS = 60
# A correction must promise at most this share of what the step before it did.
CONTRACTION = 0.25
# In fewer variables than this a new Hessian costs little more than a gradient, so it must do better still.
DEAR_HESSIAN = 8


class Valley(Strategy):
    """The default strategy. With `follow=False` it takes the cubic's steps only."""

    name = "valley"
    leaves_saddles = True
    needs_full_model = False

    def __init__(self, *, eta: float = 0.01, follow: bool = True) -> None:
        require_between("eta", eta, 0.0, POOR_RHO)
        self.eta, self.follow = float(eta), follow

    def __repr__(self) -> str:
        return f"Valley(eta={self.eta}, follow={self.follow})"

    def start(self, model: TaylorModel) -> "Region":
        region: Region = load("almton_strategies.region", "Region")(model)
        region.growth = GROW
        return region

    def propose(self, state: "Region", model: TaylorModel) -> Trial:
        if model.order == 1:
            state.move_to(model)
            trial = state.retry or model.solve(0.0, decide=False)
            if trial.step is not None:
                return shortened(model, trial, state.radius / (state.length(trial.step) or state.radius))
        elif state.is_converging:
            # The sizes and sigma need no thought while unregularized steps stay within the radius.
            trial = model.solve(0.0, decide=False)
            if trial.step is not None and state.length(trial.step) <= state.radius:
                return trial
        state.move_to(model)
        for back_offs in range(MAX_BACK_OFFS):
            sigma, length, newton_length = state.sigma_for(model)
            if sigma > 0.0 and state.may_be_quadratic and newton_length < math.inf and _is_quadratic(model):
                sigma = 0.0
            trial = model.solve(sigma, weights=state.weights, decide=False)
            if trial.step is not None:
                state.growth = 1.0 if back_offs else min(GROW, REGAIN * state.growth)
                state.misses_curvature = newton_length == math.inf and length < 0.5 * state.radius
                return trial
            state.radius = BACK_OFF * min(length, state.radius)
            state.may_be_quadratic = False
            if not state.radius > 0.0:
                break
        return Trial(math.inf, "undecided")

    def expected_decrease(self, trial: Trial) -> float:
        return trial.taylor_decrease

    def update(self, state: "Region", model: TaylorModel, trial: Trial, rho: float) -> "Region":
        if trial.step is None:
            return state
        length = state.length(trial.step)
        state.is_converging = trial.sigma == 0.0 and rho > GOOD_RHO
        if state.retry is not None and model.has_dear_values and rho >= self.eta:
            # The next step would most likely be too long as well, and be cut at the cost of another value.
            state.radius = min(state.radius, AFTER_A_CUT * length)
        state.retry = None
        if model.order == 1 and trial.sigma == 0.0 and rho <= GOOD_RHO:
            if rho < self.eta:
                state.retry = shortened(
                    model, trial, min(max(bottom(model, trial, rho), SHORTEST_CUT), LONGEST_CUT)
                )
        else:
            state.radius = next_radius(state.radius, length, rho, trial.sigma, self.eta, state.growth)
            state.may_be_quadratic &= not rho < self.eta
        return state

    def extensions(self, state: "Region", model: TaylorModel, trial: Trial, rho: float) -> Iterable[Array]:
        # A subspace has new axes at each iterate, so its steps cannot be compared with each other.
        has_heading = self.follow and not model.is_subspace
        if (
            has_heading
            and trial.step is not None
            and (leaps := state.heading.leaps(model.x, trial.step, state.sizes))
        ):
            state.promise = 0.0
            return leaps
        if model.order < 3 and self.follow and trial.step is not None:
            state.promise = 2.0 * trial.taylor_decrease * (rho > GOOD_RHO)
            return state.along_step(model, trial, rho)
        state.promise = 2.0 * trial.taylor_decrease if self.follow and rho > GOOD_RHO else 0.0
        return state.beyond(model, trial) if self.follow and trial.sigma > 0.0 and rho > GOOD_RHO else ()

    def correction(self, state: "Region", trial: Trial, reached: TaylorModel) -> Array | None:
        """Newton's step with the model's Hessian for the true one, while those steps contract fast."""
        if not state.promise or trial.solve is None:
            return None
        uphill = trial.solve(reached.gradient)
        promise, before = dot(reached.gradient, uphill), state.promise
        state.promise = promise
        return (
            -uphill if 0.0 < promise <= CONTRACTION ** max(1.0, DEAR_HESSIAN / uphill.size) * before else None
        )

    def _lanes(self) -> Any:
        # A subclass may have rules of its own.
        return partial(load("almton_strategies.lanes", "Regions"), self) if type(self) is Valley else None


def _is_quadratic(model: TaylorModel) -> bool:
    """Whether the cubic term is small all the way to Newton's point."""
    if model.order < 3 or (d := model.newton_step) is None:
        return False
    return is_slight(dot(d, model.third.vector(d, d)), dot(model.gradient, d))


def is_slight(cubic_term: float, slope: float) -> bool:
    """For T[d, d, d] and g . d, where d is Newton's step."""
    return abs(cubic_term) <= -NEARLY_QUADRATIC * slope


def next_radius(radius: float, length: float, rho: float, sigma: float, eta: float, growth: float) -> float:
    """After a step of this length."""
    if rho < eta:
        # The cubic term can carry a step far beyond the radius, which must shrink all the same.
        is_overlong = sigma > 0.0 and SHRINK * length >= radius
        return SHRINK * radius if is_overlong else min(radius, SHRINK * length)
    if rho < POOR_RHO:
        return HOLD_BACK * length
    return max(radius, growth * length) if rho > GOOD_RHO else radius
