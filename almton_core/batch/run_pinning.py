"""`taylor/pinning.py` for a block of lanes."""

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.compiled.blocks import Cubics, SolveBlock, Trials
from almton_core.linalg.vectors import typical_size
from almton_core.taylor.pinning import MAX_ROUNDS


def restricted(cubics: Cubics, free: Mask) -> Cubics:
    """The cubics in the free variables. Each other gets a positive diagonal entry in its own units."""
    x, g, H, T = cubics
    n, pairs = x.shape[1], (free[:, None] & free[:, :, None]).reshape(H.shape)
    stiffness, H = np.abs(H[:, :: n + 1]) + np.abs(g) / typical_size(x), np.where(pairs, H, 0.0)
    H[:, :: n + 1] += np.where(free, 0.0, np.where((stiffness > 0.0) & (stiffness < np.inf), stiffness, 1.0))
    return Cubics(x, np.where(free, g, 0.0), H, np.where(free[:, :, None] & pairs[:, None], T, 0.0))


def _moved(cubics: Cubics, step: Array) -> tuple[Cubics, Array]:
    """The same cubics about the ends of these steps, and their values there."""
    x, g, H, T = cubics
    change, square = (T * step[:, :, None]).sum(axis=1), (*x.shape, x.shape[1])
    Hs, Tss = ((each.reshape(square) * step[:, None]).sum(axis=2) for each in (H, change))
    return Cubics(x, g + Hs + 0.5 * Tss, H + change, T), (step * (g + Hs / 2.0 + Tss / 6.0)).sum(axis=1)


def pinned(
    cubics: Cubics, trials: Trials, weights: Array, low: Array, high: Array, solve: SolveBlock
) -> Trials:
    """Change the trials whose steps leave [low, high]: pin what crosses, and solve for the rest."""
    places = np.flatnonzero(trials.found & ((trials.step < low) | (trials.step > high)).any(axis=1))
    if not places.size:
        return trials
    own, low, high, first_step = cubics.taken(places), low[places], high[places], trials.step[places]
    shifts = 2.0 * trials.sigma[places, None] * weights[places]
    own.H[:, :: low.shape[1] + 1] += shifts
    step, free, going = first_step.copy(), np.ones(low.shape, bool), np.arange(places.size)
    for _ in range(MAX_ROUNDS):
        crosses = (step < low) | (step > high)
        if not (going := going[crosses[going].any(axis=1)]).size:
            break
        free[going] &= ~crosses[going]
        pins = np.where(free, 0.0, np.clip(step, low, high))[going]
        rest = solve(
            restricted(_moved(own.taken(going), pins)[0], free[going]), np.zeros(going.size), 0.0 * pins
        )
        steps, going = np.where(free[going], rest.step, pins)[rest.found], going[rest.found]
        step[going], trials.factor[places[going]] = steps, rest.factor[rest.found]
    # Pins that pull against each other can raise the cubic. The first bound on the way is then still of use.
    step, inside = np.clip(step, low, high), np.clip(first_step, low, high)
    shares = np.where(inside == first_step, 1.0, inside / first_step)
    least = shares.min(axis=1, keepdims=True)
    short = np.where(shares == least, inside, least * first_step)
    value, short_value = _moved(own, step)[1], _moved(own, short)[1]
    step, value = np.where((short_value < value)[:, None], short, step), np.minimum(value, short_value)
    trials.step[places], trials.found[places] = step, value < 0.0
    trials.taylor_decrease[places] = 0.5 * (shifts * step * step).sum(axis=1) - value
    return trials
