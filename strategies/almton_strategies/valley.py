"""`valley`: sigma from a radius, so that it has no units, and steps that follow a curved valley."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from almton_core import Strategy, TaylorModel, Trial
from almton_core.arrays import Array, dot, generic_direction, norm
from almton_core.layouts import Solve
from almton_strategies import scaling
from almton_strategies.parameters import require_between
from almton_strategies.shift import RADIUS_SLACK, Shift, shift_for

# Above GOOD_RHO the radius grows and the valley is followed; below POOR_RHO it shrinks.
GOOD_RHO, POOR_RHO = 0.7, 0.25
# The next radius, as a multiple of the step: after a good, a poor and a rejected one.
GROW, HOLD_BACK, SHRINK = 3.0, 1 / 1.5, 1 / 3
# The first radius, as a share of the size of x.
FIRST_RADIUS = 0.1
# Newton's step is tried beyond the radius if the cubic term is at most this share of the quadratic there.
NEARLY_QUADRATIC = 0.1
WELL_INSIDE = 0.1
# Halvings of the step in one model phase. They take it from the size of x to below its rounding.
MAX_HALVINGS = 60
# Multiples of the step by which to go on along a valley. Each costs one value of f.
STRIDES = (1.0, 3.0, 7.0, 15.0, 31.0, 63.0)
# The same along negative curvature that the gradient misses, as shares of the radius.
CURVATURE_STRIDES = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0)
INVERSE_ITERATIONS = 3
# Negative curvature below this share of the diagonal's may be an error in the Hessian.
CURVATURE_ROUNDING = 1e-8


@dataclass(slots=True)
class _State:
    """`radius` bounds the norm of step / sizes, where `sizes` are those of the variables at `x`."""

    x: Array
    magnitudes: Array
    sizes: Array
    weights: Array
    radius: float
    sigma: float = 0.0
    moves: int = 0
    trusts_quadratics: bool = True
    overreached: bool = False
    misses_curvature: bool = False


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
        magnitudes = model.typical_size
        sizes = scaling.sizes(magnitudes, model, 0)
        return _State(model.x, magnitudes, sizes, sizes**-2.0, FIRST_RADIUS * norm(magnitudes / sizes))

    def propose(self, state: _State, model: TaylorModel) -> Trial:
        newton = model.newton_step
        length = math.inf if newton is None else norm(newton / state.sizes)
        # Well inside the radius there will be no sigma, so the sizes do not matter.
        if model.x is not state.x and length > WELL_INSIDE * state.radius:
            _rescale(state, model)
            length = math.inf if newton is None else norm(newton / state.sizes)
        state.overreached = length > state.radius and state.trusts_quadratics and _is_nearly_quadratic(model)
        radius = length if state.overreached else state.radius
        for _ in range(MAX_HALVINGS):
            shift = Shift(0.0, length)
            if length > RADIUS_SLACK * radius:
                shift = shift_for(model, state.sizes, state.weights, radius, state.sigma)
            trial = model.solve(shift.sigma, weights=state.weights, decide=False)
            if trial.step is not None:
                state.misses_curvature = newton is None and shift.length < 0.5 * radius
                return trial
            radius = state.radius = min(0.5 * min(shift.length, radius), state.radius)
            state.sigma, state.overreached = shift.sigma, False
            if not radius > 0.0:
                break
        return Trial(math.inf, "undecided")

    def expected_decrease(self, trial: Trial) -> float:
        return trial.taylor_decrease

    def update(self, state: _State, model: TaylorModel, trial: Trial, rho: float) -> _State:
        if trial.step is None:
            return state
        length = norm(trial.step / state.sizes)
        if rho < self.eta:
            state.radius = min(state.radius, SHRINK * length)
            state.trusts_quadratics &= not state.overreached
        elif rho < POOR_RHO:
            state.radius = HOLD_BACK * length
        elif rho > GOOD_RHO:
            state.radius = max(state.radius, GROW * length)
        state.sigma = trial.sigma
        return state

    def extensions(self, state: _State, model: TaylorModel, trial: Trial, rho: float) -> Iterable[Array]:
        step, solve = trial.step, trial.solve
        if not (self.follow and trial.sigma > 0.0 and rho > GOOD_RHO) or step is None or solve is None:
            return ()
        if state.misses_curvature and (down := _way_down(model, solve, state.sizes)) is not None:
            return (step + share * state.radius * down for share in CURVATURE_STRIDES)
        return _along_valley(model, step, solve, state)


def _along_valley(model: TaylorModel, step: Array, solve: Solve, state: _State) -> Iterator[Array]:
    """Points on the parabola that the third derivative predicts for the floor of the valley."""
    soft = solve(state.weights * step)
    soft /= norm(soft / state.sizes)
    normal = state.weights * soft
    along = soft * dot(normal, step)
    bend, correction = solve(model.third.vector(along, along)), solve(normal)
    bend -= correction * (dot(normal, bend) / normal.dot(correction))
    for stride in STRIDES:
        yield step + stride * along - (0.5 * stride * stride) * bend


def _way_down(model: TaylorModel, solve: Solve, sizes: Array) -> Array | None:
    """A unit direction of negative curvature, by inverse iteration with the nearly singular model."""
    direction = sizes * generic_direction(sizes.size)
    for _ in range(INVERSE_ITERATIONS):
        direction = solve(direction / sizes / sizes)
        direction /= norm(direction / sizes)
    rounding = CURVATURE_ROUNDING * direction.dot(np.abs(model.hessian.diagonal()) * direction)
    if not direction.dot(model.hessian @ direction) < -rounding:
        return None
    return -direction if model.gradient.dot(direction) > 0.0 else direction


def _rescale(state: _State, model: TaylorModel) -> None:
    """Take the sizes at a new iterate, keeping the radius the same along the last move."""
    state.moves += 1
    state.magnitudes = scaling.remembered(state.magnitudes, model.x)
    sizes, move = scaling.sizes(state.magnitudes, model, state.moves), model.x - state.x
    before, after = norm(move / state.sizes), norm(move / sizes)
    if before > 0.0 and after > 0.0:
        state.radius *= after / before
        state.sigma *= (before / after) * (before / after)
    state.x, state.sizes, state.weights = model.x, sizes, sizes**-2.0


def _is_nearly_quadratic(model: TaylorModel) -> bool:
    d = model.newton_step
    return d is not None and abs(dot(d, model.third.vector(d, d))) <= -NEARLY_QUADRATIC * dot(
        model.gradient, d
    )
