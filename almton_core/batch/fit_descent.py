"""The descent of `fitting/descent.py` for a block of lanes: its rules, in the order of one evaluation each.

A lane asks for the residuals and their Jacobian at one point. `advance` judges that point, and names the
next.
"""

import math
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.fitting import descent
from almton_core.fitting.course import LAST_GAIN, NO_EFFECT, PATTERN
from almton_core.linalg.compiled import fit_steps as rules
from almton_core.linalg.compiled.arena import for_lanes, next_lane
from almton_core.linalg.compiled.blocks import copy
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.fit_steps import (
    cut_to_box,
    dot,
    end_of_step,
    factorized,
    length,
    next_radius,
    regularized_step,
    resize,
    rounding_of,
    solved,
    unheld,
)
from almton_core.linalg.vectors import EPS, TINY
from almton_core.models.gauss_newton import MAX_CUTS
from almton_core.oracles.residuals.differences import OFFSET

# What the point that a lane has asked for is: its start; the end of a step; the same after a bend; the best
# of those once more; or its iterate with zeros for the parameters that vanish.
START, TRIAL, BENT, BEST, ZEROS = range(5)
# How a descent ends.
GOING_ON, ARRIVED, UNDEFINED, OUT_OF_ITERATIONS = range(4)
# The rows of a lane's vectors. MAGNITUDES and SIZES are the state of `resize`.
X, NEXT, STEP, BEND, LAST_BEND, TYPICAL, LARGEST, NORMS, GRADIENT, MAGNITUDES, SIZES = range(11)

LANE = np.dtype(
    [(name, float) for name in ("cost", "radius", "fall", "length", "sigma")]
    + [(name, float) for name in ("last_fall", "noise", "best", "points")]
    + [(name, np.intp) for name in ("phase", "end", "nit", "nfev", "refusals", "slow", "halvings", "bends")]
    + [(name, bool) for name in ("is_bold", "lands", "is_cut", "is_zero")]
    + [(name, bool) for name in ("wandered", "is_poor", "has_pattern", "began_singular")],
    align=True,
)  # fmt: skip
SETTINGS = np.dtype(
    [("accuracy", float), ("first_radius", float), ("maxiter", float), ("metric", np.intp)]
    + [(name, bool) for name in ("may_leap", "may_bend", "absolute", "has_bounds")],
    align=True,
)


@inner
def _copy_matrix(target: Array, source: Array) -> None:
    for j in range(source.shape[0]):
        for i in range(source.shape[1]):
            target[j, i] = source[j, i]


@inner
def variance_of(cost: float, points: float, n: int, absolute: bool) -> float:
    variance = 2.0 * abs(cost) / max(points - n, 1.0)
    return min(variance, 1.0) if absolute else variance


@inner
def cost_noise(cost: float, squares: float, points: float, noise: float) -> float:
    return noise * (math.sqrt(squares / points) + noise) + 4.0 * EPS * abs(cost)


@inner
def noise_of(
    J: Array, x: Array, r: Array, largest: Array, norms: Array, triangle: Array
) -> tuple[float, bool]:
    """As `rounding_of`. Where r is far from zero, a bound from the norms saves a pass over J."""
    bound = size = math.sqrt(dot(triangle[x.size], triangle[x.size]))
    for j in range(x.size):
        bound += abs(x[j]) * norms[j]
    noise, is_zero = (EPS * bound, False) if NO_EFFECT * size > EPS * bound else rounding_of(J, x, r, largest)
    return max(noise, TINY**0.5), is_zero


@inner
def _move_to(
    lane: Any, v: Array, kept: Array, triangle: Array, r: Array, J: Array, cost: float, how: Any
) -> bool:
    """Make the point that was asked for the iterate, unless its Jacobian is not finite."""
    found, norms, gradient = factorized(J, r)
    if not dot(norms, norms) < math.inf:
        return False
    n = norms.size
    for j in range(n):
        v[X, j], v[NORMS, j], v[GRADIENT, j] = v[NEXT, j], norms[j], gradient[j]
    _copy_matrix(triangle, found)
    _copy_matrix(kept, J)
    copy(kept[n], r)
    noise, lane.is_zero = noise_of(J, v[X], r, v[LARGEST], norms, found)
    lane.cost, lane.noise = cost, noise
    resize(v[MAGNITUDES:], v[X], norms, how.metric)
    return True


@inner
def _begin(
    lane: Any, v: Array, kept: Array, triangle: Array, r: Array, J: Array, cost: float, how: Any
) -> bool:
    scale = how.accuracy * math.sqrt(dot(r, r)) + TINY
    for j in range(v.shape[1]):
        v[TYPICAL, j] = v[MAGNITUDES, j] = size = abs(v[NEXT, j]) if v[NEXT, j] else 1.0
        v[LARGEST, j], v[SIZES, j] = max(size, OFFSET), size / scale if how.metric == rules.BY_EFFECT else 1.0
    if not (cost < math.inf and _move_to(lane, v, kept, triangle, r, J, cost, how)):
        return False
    lane.radius, lane.last_fall = how.first_radius * length(v[TYPICAL], v[SIZES]), math.inf
    lane.is_bold = how.may_leap and how.metric == rules.RELATIVE
    for j in range(v.shape[1]):
        lane.began_singular |= not triangle[j, j] > rules.DROP**-1 * how.accuracy * v[NORMS, j]
    return True


@inner
def _ask(lane: Any, v: Array, phase: int, bend: int, lower: Array, upper: Array) -> None:
    """Ask for the end of the step, with this row of bends."""
    for j in range(v.shape[1]):
        v[NEXT, j] = v[STEP, j] + v[bend, j]
    copy(v[NEXT], end_of_step(v[X], v[NEXT], lower, upper))
    lane.phase = phase


@inner
def _propose(
    lane: Any, v: Array, triangle: Array, factor: Array, lower: Array, upper: Array, how: Any
) -> int:
    n = v.shape[1]
    if lane.is_zero or lane.refusals >= descent.MAX_REFUSALS or lane.slow >= descent.SLOW_STEPS:
        return ARRIVED
    if lane.nit >= how.maxiter:
        return OUT_OF_ITERATIONS
    blur = cost_noise(lane.cost, dot(triangle[n], triangle[n]), lane.points, lane.noise)
    radius, is_last = math.inf if lane.is_bold else lane.radius, False
    for _ in range(2):
        free, moves = unheld(v[X], v[GRADIENT], lower, upper), np.zeros(n)
        for _ in range(MAX_CUTS):
            step, lane.sigma, lane.length, lane.fall, found = regularized_step(
                triangle, free, moves, v[SIZES], radius, how.accuracy
            )
            if not (how.has_bounds and cut_to_box(v[X], step, lower, upper, lane.lands, free, moves)):
                break
        lane.is_cut = False
        for j in range(n):
            v[STEP, j], v[BEND, j] = step[j], 0.0
            lane.is_cut |= moves[j] != 0.0
        _copy_matrix(factor, found)
        variance = variance_of(lane.cost, lane.points, n, how.absolute)
        is_last = not lane.sigma and not lane.is_cut and 2.0 * lane.fall <= LAST_GAIN * variance
        if lane.fall > blur or (is_last and lane.fall > 0.0):
            break
        if not lane.is_cut:
            return ARRIVED
        if lane.lands:
            break
        lane.lands = True
    lane.bends = 0
    _ask(lane, v, TRIAL, BEND, lower, upper)
    # The verdict evaluates the end of the last step. On a plateau that step is long, and is judged here.
    if is_last and _longest_share(v, STEP) <= descent.VANISHED:
        copy(v[X], v[NEXT])
        lane.nit += 1
        return ARRIVED
    return GOING_ON


@inner
def _longest_share(v: Array, row: int) -> float:
    most = 0.0
    for j in range(v.shape[1]):
        most = max(most, abs(v[row, j]) / max(abs(v[X, j]), v[TYPICAL, j]))
    return most


@inner
def _shortfall(v: Array, kept: Array, r: Array) -> tuple[Array, float]:
    """The linear model of the residuals after the step less their values, and its squared change."""
    n, change = v.shape[1], np.zeros(r.size)
    for j in range(n):
        for i in range(r.size):
            change[i] += v[STEP, j] * kept[j, i]
    squares = dot(change, change)
    for i in range(r.size):
        change[i] += kept[n, i] - r[i]
    return change, squares


@inner
def _bends(lane: Any, v: Array, kept: Array, factor: Array, r: Array, cost: float) -> bool:
    """Bend the step further, if that promises enough."""
    n, (miss, _) = v.shape[1], _shortfall(v, kept, r)
    pull = np.empty(n)
    for j in range(n):
        pull[j] = dot(kept[j], miss)
    change, bend, step = solved(factor, pull), 0.0, 0.0
    copy(miss, r)
    for j in range(n):
        v[LAST_BEND, j] = v[BEND, j]
        v[BEND, j] += change[j]
        bend, step = bend + (v[NORMS, j] * v[BEND, j]) ** 2, step + (v[NORMS, j] * v[STEP, j]) ** 2
        for i in range(r.size):
            miss[i] += change[j] * kept[j, i]
    is_worth = 0.5 * dot(miss, miss) < min(lane.cost, cost) - descent.WORTH_A_CALL * lane.fall
    return bool(is_worth and bend <= descent.LONGEST_BEND**2 * step)


@inner
def _asks_for_zeros(lane: Any, v: Array, lower: Array, upper: Array) -> bool:
    for j in range(v.shape[1]):
        x = v[X, j]
        vanishes = 0.0 < abs(x) < descent.VANISHED * v[TYPICAL, j] and x * v[STEP, j] < 0.0
        vanishes |= 0.0 < abs(x) < abs(v[STEP, j])
        v[NEXT, j] = min(max(0.0, lower[j]), upper[j]) if vanishes else x
        lane.phase = ZEROS if v[NEXT, j] != x else lane.phase
    return bool(lane.phase == ZEROS)


@inner
def _judge(
    lane: Any, v: Array, kept: Array, triangle: Array, factor: Array,
    r: Array, J: Array, cost: float, lower: Array, upper: Array, how: Any,
) -> bool:  # fmt: skip
    """Accept or refuse the step. False if the lane has asked for another point before it takes the next."""
    is_leap = lane.is_bold and lane.length > lane.radius
    if lane.phase == TRIAL and is_leap and _longest_share(v, STEP) > 1.0:
        miss, squares = _shortfall(v, kept, r)
        cost = cost if dot(miss, miss) <= descent.STRAIGHT**2 * squares else math.nan
    if lane.phase == BENT and not cost < lane.best:
        cost = lane.best
        if lane.cost - cost >= rules.ETA * lane.fall:
            _ask(lane, v, BEST, LAST_BEND, lower, upper)
            return False
    elif (
        (lane.phase == BENT or (lane.phase == TRIAL and lane.cost - cost < descent.GOOD_GAIN * lane.fall))
        and how.may_bend
        and lane.bends < descent.MAX_BENDS
        and _bends(lane, v, kept, factor, r, cost)
    ):
        lane.best, lane.bends = cost, lane.bends + 1
        _ask(lane, v, BENT, BEND, lower, upper)
        return False
    before, lane.nit = lane.cost, lane.nit + 1
    rho = (before - cost) / lane.fall if lane.fall > 0.0 else -math.inf
    lane.wandered |= lane.is_cut or not rho > rules.POOR_RHO
    if rho >= rules.ETA or not is_leap:
        lane.radius = next_radius(min(lane.radius, lane.length / rules.DROP), lane.length, rho)
    lane.is_bold = not lane.sigma and rho > rules.GOOD_RHO and how.metric == rules.RELATIVE
    lane.refusals += 1
    if not rho >= rules.ETA:
        is_short = True
        for j in range(v.shape[1]):
            is_short &= abs(v[STEP, j]) <= descent.ROUGH_STEP * abs(v[X, j])
        lane.refusals = descent.MAX_REFUSALS if is_short else lane.refusals
        return True
    variance, fall = variance_of(before, lane.points, v.shape[1], how.absolute), before - cost
    lane.slow = lane.slow + 1 if 2.0 * fall < min(descent.SLOW_GAIN * variance, 3.0 * lane.last_fall) else 0
    lane.halvings = lane.halvings + 1 if cost < 0.5 * before else 0
    lane.last_fall, lane.lands = fall, fall < descent.LANDING * abs(before)
    if not _move_to(lane, v, kept, triangle, r, J, cost, how):
        lane.radius, lane.is_bold = rules.SHRINK * lane.length, False
        return True
    lane.refusals = 0
    return not (
        lane.halvings >= descent.HALVINGS and not lane.is_zero and _asks_for_zeros(lane, v, lower, upper)
    )


@inner
def _note_quality(lane: Any, v: Array, r: Array, lower: Array, upper: Array) -> None:
    """A fit is poor if its residuals have a pattern, or a parameter has lost its effect."""
    squares = dot(r, r)
    if lane.is_zero or math.sqrt(squares) <= lane.noise / NO_EFFECT:
        return
    lane.is_poor = lane.has_pattern = dot(r[1:], r[:-1]) * math.sqrt(lane.points) > PATTERN * squares
    for j in range(v.shape[1]):
        effect = v[NORMS, j] * max(abs(v[X, j]), v[TYPICAL, j])
        lane.is_poor |= lower[j] < upper[j] and effect <= NO_EFFECT * math.sqrt(squares)


@for_lanes
def advance(
    lanes: Any, vectors: Array, kept: Array, triangles: Array, factors: Array, slots: Indices, rows: Indices,
    r: Array, J: Array, costs: Array, lower: Array, upper: Array, settings: Any,
) -> Mask:  # fmt: skip
    """Take in the residuals of the lanes in these slots, with the bounds in these rows. Says which ended."""
    ended, how = np.zeros(slots.size, np.bool_), settings[0]
    for i in range(slots.size):
        next_lane()
        slot = slots[i]
        lane, v, own, triangle, factor = (
            lanes[slot],
            vectors[slot],
            kept[slot],
            triangles[slot],
            factors[slot],
        )
        low, high = lower[rows[i]], upper[rows[i]]
        lane.nfev += 1
        if lane.phase == START:
            if not _begin(lane, v, own, triangle, r[i], J[i], costs[i], how):
                copy(v[X], v[NEXT])
                lane.end, lane.cost, ended[i] = UNDEFINED, math.nan, True
                continue
        elif lane.phase == ZEROS:
            if costs[i] < rules.EXACT_FIT * lane.cost:
                _move_to(lane, v, own, triangle, r[i], J[i], costs[i], how)
        elif not _judge(lane, v, own, triangle, factor, r[i], J[i], costs[i], low, high, how):
            continue
        lane.end = _propose(lane, v, triangle, factor, low, high, how)
        if lane.end != GOING_ON:
            ended[i] = True
            _note_quality(lane, v, own[v.shape[1]], low, high)
    return ended


@compiled
def move_lanes(lanes: Any, slots: Indices, target: Any, places: Indices) -> None:
    """Swap these lanes with blank ones. NumPy would copy them field by field."""
    own, other = lanes.view(np.uint64), target.view(np.uint64)
    size = own.size // lanes.size
    for i in range(slots.size):
        for k in range(size):
            other[places[i] * size + k] = own[slots[i] * size + k]
            own[slots[i] * size + k] = 0
