"""Where the Hessian is only an estimate, `valley` keeps Newton's direction and lets f choose the length.

Such an estimate learns fastest from steps that end at the bottom of their line, and a value of f costs far
less than the gradient that follows it.
"""

from collections.abc import Iterator
from dataclasses import replace

from almton_core import TaylorModel, Trial
from almton_core.linalg.vectors import dot

# A step is rescaled if the parabola puts it off by this factor, and by at most the second at first.
WORTH_A_VALUE, LONGEST_STRIDE = 1.2, 4.0
# Where a value costs as much as an iteration, only a step that is this many times too short is rescaled.
WORTH_AN_ITERATION = 3.0
# A rejected step is cut to a share between these.
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5


def shortened(model: TaylorModel, trial: Trial, share: float) -> Trial:
    """This share of a step of a quadratic model."""
    assert trial.step is not None
    if share >= 1.0:
        return trial
    slope = -dot(model.gradient, trial.step)
    gain = share * (slope - share * (slope - trial.taylor_decrease))
    return replace(trial, step=share * trial.step, decrease=gain, taylor_decrease=gain)


def bottom(model: TaylorModel, trial: Trial, rho: float) -> float:
    """The share of the step at which the parabola through f at both its ends is lowest."""
    assert trial.step is not None
    slope = -dot(model.gradient, trial.step)
    shortfall = slope - rho * trial.taylor_decrease
    return min(0.5 * slope / shortfall, LONGEST_STRIDE) if shortfall > 0.0 else LONGEST_STRIDE


def better_shares(share: float, *, has_dear_values: bool) -> Iterator[float]:
    """Shares of an accepted step to try while f falls, given the parabola's."""
    if share >= WORTH_AN_ITERATION if has_dear_values else not 1.0 / WORTH_A_VALUE < share < WORTH_A_VALUE:
        yield share
    while share >= LONGEST_STRIDE:
        yield (share := 2.0 * share)
