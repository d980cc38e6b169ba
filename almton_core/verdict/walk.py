"""A walk from x along one soft direction d: what does the reduced function do first, fall or rise?

    1. Inwards:   sample x + t d at t = FIRST_STRIDE, and ever nearer until f is level. So no dip is missed.
    2. Outwards:  while the floor is level, multiply t by OUTWARD, until t is beyond FAR.
    3. If the floor stops being level, bisect for where that sets in. The change counts only if it grows
       steadily there, since a jump, an overflow or a step of rounding says nothing of a minimum.

A fall is followed to its bottom, which the run then moves to. A rise must be shown to be steady, and the
cheapest evidence is tried first: the samples of step 1, then two more on the floor, and last nine close
together.
"""

import math
from contextlib import suppress
from itertools import dropwhile, pairwise
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, dot
from almton_core.models.model import Model
from almton_core.problem.scope import OutOfBudgetError
from almton_core.verdict.noise import MARGIN, OFFSETS, stands_out
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import CLEARLY, FAINT, FIRST_STRIDE, NEARBY, term_size
from almton_core.verdict.spectrum import SOFT

# The factors by which t shrinks and grows, and the multiple of the size of x that a level walk must reach.
INWARD, OUTWARD, FAR = 4.0, 16.0, 200.0
# A line has left a curved valley too far behind if it rises by this share of what a stiff direction would.
OFF_VALLEY = 1e-2
# A fall that goes on for this many doublings is no chance of rounding, however slight it is.
LASTING = 5
# The share by which a sample may miss the quadratic model that explains it.
MODEL_ERROR = 0.1
# A line follows a fall well enough while each doubling deepens it by this factor.
STILL_FALLING = 1.5
# The samples below which the floor is sought, before the innermost is taken.
MAX_STARTS = 3
# A variable takes part in a direction, beyond that direction's error, if it moves by this share of its size.
SIDE_SHARE = 1e-4
# Caps on the strides in and out, on the bisections, and on the doublings along a fall.
MAX_STRIDES, MAX_BISECTIONS, MAX_DOUBLINGS = 16, 16, 100


class Walk(NamedTuple):
    """How far the floor stayed `level`, in sizes of x, and why the walk ended there.

    It found a `lower` or a `higher` point; or the valley `bends` away from the line, while its floor is still
    level; or it `meets_edge`, where f is undefined or jumps by more than the run has gained; or it
    `meets_jump` of any size; or it `meets_bound`. With none of these, it went far enough or lost the floor. A
    rise `is_smooth` if it grows as a power of t all the way to the first stride.
    """

    level: float
    lower: Model | None = None
    higher: Model | None = None
    bends: bool = False
    meets_edge: bool = False
    meets_jump: bool = False
    is_smooth: bool = False
    meets_bound: bool = False


def walk(reduced: ReducedFunction, direction: Array, *, seeks_dips: bool = True) -> Walk:
    """Without `seeks_dips`, the way in ends as soon as the samples show a steady rise."""
    found = _walk(reduced, direction, seeks_dips)
    if found.lower or found.higher or found.bends or (box := reduced.model.box) is None:
        return found
    # A variable that hardly takes part may stop a walk that would go on without it.
    size = reduced.scales.size(reduced.x)
    step = direction / reduced.scales.relative_length(direction, reduced.x)
    step = np.where(np.abs(step) > SIDE_SHARE * size, step, 0.0)
    is_fenced = not box.contains(reduced.x + max(INWARD * found.level, NEARBY) * step)
    return Walk(found.level, meets_bound=True) if is_fenced else found


def _walk(reduced: ReducedFunction, direction: Array, seeks_dips: bool) -> Walk:
    # `flat` is the furthest point so far that is level with x.
    x, flat = reduced.x, reduced.model
    line = _inwards(reduced, direction, seeks_dips)
    if lower := _follow_fall(reduced, _nearest_dip(reduced, line)):
        return Walk(0.0, lower)
    # Go on from the furthest sample below which the floor can be found.
    near_floor = [far for far, near in pairwise(line) if _is_near_floor(reduced, far, near)]
    for start in [*near_floor[:MAX_STARTS], line[-1]]:
        point, rise, drop = reduced.floor_below(start)
        if not math.isnan(rise):
            break
    if rise > MARGIN * reduced.tolerance(point) and (found := _first_rise(reduced, line, start, point)):
        return found

    for _ in range(MAX_STRIDES):
        if lower := _follow_fall(reduced, point, is_sure=flat is reduced.model):
            return Walk(0.0, lower)
        if not (rise or reduced.fall(point)) <= MARGIN * reduced.tolerance(point):
            if rise > 0.0 and _climbs_out_of_dip(reduced, flat, point):
                return Walk(reduced.distance(flat.x), higher=point)
            # A faint rise as a power of t is level at first. It has no onset to look for.
            if rise > 0.0 and reduced.distance(flat.x) < 1.0 and reduced.grows_from_x(point):
                return Walk(0.0, higher=point, is_smooth=True)
            # The floor is lost this close to x. Bisecting is of use only if a wall may be the cause.
            is_wall = not reduced.height(point) < 0.5 * reduced.height(line[0])
            if math.isnan(rise) and reduced.distance(point.x) < NEARBY and not is_wall:
                return Walk(reduced.distance(flat.x))
            return _find_onset(reduced, flat, point)
        flat, step, t = point, point.x - x, reduced.distance(point.x)
        if drop > MARGIN * reduced.tolerance(point) and _bends(reduced, start, drop):
            return Walk(t, bends=True)
        # The sizes of x may say nothing of f. So the walk also goes on until the terms of its step outgrow
        # those at x, unless they are too small ever to do so.
        if t >= FAR and not EPS < term_size(reduced.model, step) / reduced.terms < FAR:
            break
        point, rise, drop = reduced.floor_below(start := reduced.sample(x + OUTWARD * step))
    return Walk(reduced.distance(flat.x))


def fall_along(reduced: ReducedFunction, direction: Array) -> Model | None:
    """The first step of a walk alone: the bottom of a fall that begins within the first stride, or None."""
    line = _inwards(reduced, direction, seeks_dips=False)
    return _follow_fall(reduced, _nearest_dip(reduced, line)) or _follow_fall(
        reduced, reduced.floor_below(line[0]).point
    )


def _first_rise(reduced: ReducedFunction, line: list[Model], start: Model, point: Model) -> Walk | None:
    """A walk that ends at this higher point of the floor below `start`, if the rise to it is steady."""
    if _rises_steadily(reduced, line):
        return Walk(0.0, higher=point, is_smooth=_is_power_law(reduced, line, reduced.height(point)))
    if _climbs_out_of_dip(reduced, min(line, key=reduced.height), point):
        return Walk(0.0, higher=point)
    if (is_smooth := reduced.grows_from_x(point)) or _is_steady(reduced, reduced.model, point):
        return Walk(0.0, higher=point, is_smooth=is_smooth and start is line[0])
    return None


def _inwards(reduced: ReducedFunction, direction: Array, seeks_dips: bool) -> list[Model]:
    """Samples on the line, from the first stride in to where f is level."""
    x = reduced.x
    line = [reduced.sample(x + FIRST_STRIDE * direction / reduced.scales.relative_length(direction, x))]
    for _ in range(MAX_STRIDES):
        # Where f is zero it has no noise. A dip within a rounding error of the first rise would not matter.
        first = reduced.height(line[0])
        negligible = EPS * first if 0.0 < first <= reduced.scales.gain(reduced.model) else 0.0
        if abs(reduced.height(line[-1])) <= CLEARLY * reduced.noise + negligible:
            break
        if _is_explained(reduced, line[-1]) or (not seeks_dips and _rises_steadily(reduced, line)):
            break
        # The first few samples also serve to find the floor. Later ones only look for a dip, in which every
        # sample is lower than x. So they can be further apart, until a dip would be near the noise.
        is_high = reduced.height(line[-1]) > OUTWARD**4 * FAINT * reduced.noise
        stride = OUTWARD if len(line) >= 3 and is_high else INWARD
        if reduced.distance(nearer := x + (line[-1].x - x) / stride) < EPS:
            break
        line.append(reduced.sample(nearer))
    return line


def _is_explained(reduced: ReducedFunction, point: Model) -> bool:
    """Whether the quadratic model holds from this point inwards, and shows no dip there that would count."""
    model, step = reduced.model, point.x - reduced.x
    slope, square = dot(model.gradient, step), 0.5 * dot(step, model.hessian @ step)
    is_known = reduced.within_gtol or min(slope, square) >= 0.0 or reduced.is_lower(point)
    return is_known and abs(reduced.height(point) - slope - square) < MODEL_ERROR * (abs(slope) + abs(square))


def _nearest_dip(reduced: ReducedFunction, line: list[Model]) -> Model:
    """The lowest sample of the first dip on the way out from x, or x itself."""
    lowest = reduced.model
    for point in dropwhile(lambda each: not reduced.is_lower(each), reversed(line)):
        if not point.value < lowest.value:
            break
        lowest = point
    return lowest


def _rises_steadily(reduced: ReducedFunction, line: list[Model]) -> bool:
    """Whether the height at least doubles over two of the strides of the way in."""
    return (
        sum(0.0 < 2.0 * abs(reduced.height(near)) < reduced.height(far) for far, near in pairwise(line)) > 1
    )


def _climbs_out_of_dip(reduced: ReducedFunction, bottom: Model, point: Model) -> bool:
    """Whether f dips on the way to this higher point, and rises steadily beyond it.

    A run that stops at gtol lies beside its minimizer. The samples nearer to x then show that dip and not the
    rise, so the floor is sampled at twice and four times the distance instead.
    """
    is_dip = reduced.within_gtol and reduced.height(bottom) < -reduced.tolerance(bottom)
    if not (is_dip and reduced.distance(point.x) < OUTWARD):
        return False
    outer = [reduced.sample(reduced.x + t * (point.x - reduced.x)) for t in (4.0, 2.0)]
    return _rises_steadily(reduced, [*(reduced.minimize_stiff(each)[0] for each in outer), point])


def _is_power_law(reduced: ReducedFunction, line: list[Model], rise: float) -> bool:
    """Whether the outer samples grow faster than t^1.5 and lie near the floor. Ripples do not."""
    heights = [reduced.height(each) for each in line[:3]]
    grows = len(heights) == 3 and all(0.0 < INWARD**1.5 * near < far for far, near in pairwise(heights))
    return grows and heights[0] < OUTWARD * rise


def _is_near_floor(reduced: ReducedFunction, point: Model, nearer: Model) -> bool:
    """Whether the line is still climbing at this point, but has not yet left the valley far behind."""
    stiffest = reduced.split.stiffest if reduced.split.has_stiff else math.inf
    highest = reduced.noise / SOFT + OFF_VALLEY * stiffest * reduced.distance(point.x) ** 2
    return 2.0 * reduced.height(nearer) < reduced.height(point) <= highest


def _bends(reduced: ReducedFunction, start: Model, drop: float) -> bool:
    """Whether the line's height above the floor grows faster than the cube of t.

    A line that is only aimed slightly wrong rises as t^2. Beside a valley that curves away, it rises as t^4.
    """
    nearer = reduced.sample(reduced.x + (start.x - reduced.x) / INWARD)
    return drop > INWARD**3 * abs(reduced.height(nearer))


def _find_onset(reduced: ReducedFunction, flat: Model, beyond: Model) -> Walk:
    """Bisect between a level point and one that is not, for a point where the change is still small.

    A small change that grows steadily there is a real fall or rise. If none is found, the change is a jump.
    """
    point, top, as_high, is_lost = beyond, 0.0, 0, False
    for step in range(2 * MAX_BISECTIONS if reduced.distance(flat.x) <= 1.0 else MAX_BISECTIONS // 2):
        height, tolerance = abs(reduced.height(point)), reduced.tolerance(point)
        # `as_high` counts the samples that are about as high as the highest so far. Several show a jump.
        as_high, top = as_high + (0.5 * top < height < 2.0 * top), max(top, height)
        if step >= MAX_BISECTIONS and as_high > 1:
            break
        is_level, rise = height <= tolerance, 0.0
        # The floor costs calls, so it is sought only below a sample that is well under the highest.
        if tolerance < height < max(0.5 * top, MARGIN * tolerance):
            point, rise, _ = reduced.floor_below(point)
            fall = reduced.fall(point) if reduced.fall(point) > tolerance else 0.0
            is_level, change = rise == 0.0 and fall == 0.0, rise or fall
            small = max(top / FAINT, MARGIN * tolerance, INWARD * abs(reduced.height(flat)))
            if 0.0 < change < small and _is_steady(reduced, flat, point):
                return Walk(reduced.distance(flat.x), _follow_fall(reduced, point), point if rise else None)
        flat, beyond = (point, beyond) if is_level else (flat, point)
        if not is_level and abs(reduced.height(point)) < MARGIN * tolerance:
            break
        # Where the search for the floor merely begins to fail, nothing more is learnt by closing in.
        is_lost = is_lost if is_level else math.isnan(rise)
        if is_lost and OUTWARD * reduced.distance(reduced.x + beyond.x - flat.x) < reduced.distance(flat.x):
            break
        point = reduced.sample(0.5 * (flat.x + beyond.x))
    jump, gain = abs(reduced.height(beyond)), reduced.scales.gain(reduced.model)
    meets_jump = as_high > 1 and not math.isnan(jump)
    meets_edge = math.isnan(jump) or (meets_jump and jump > gain)
    return Walk(reduced.distance(flat.x), meets_edge=meets_edge, meets_jump=meets_jump)


def _is_steady(reduced: ReducedFunction, flat: Model, point: Model) -> bool:
    """Whether the change at `point` is smaller just before `flat`, and grows smoothly through `point`."""
    model, height = reduced.model, reduced.height(point)
    around = [model.probe(point.x + (share - 0.5) / INWARD * (point.x - flat.x)) for share in OFFSETS]
    growth = [(each.value - around[0].value) / height for each in around[1:]]
    if not stands_out(growth, 0.0):
        return False
    before = reduced.minimize_stiff(model.probe(flat.x + FIRST_STRIDE * (reduced.x - flat.x)))[0]
    return abs(reduced.height(before) / height) < 1.0


def _follow_fall(reduced: ReducedFunction, point: Model, *, is_sure: bool = True) -> Model | None:
    """The bottom of the fall that this point lies on, or None if it is not lower or not worth a move.

    Doubling the distance skips no basin. Unless `is_sure`, the fall must first prove to grow gradually.
    """
    if not reduced.is_lower(point):
        return None
    # A lower point is of use to the run even if the calls run out before its bottom is found.
    with suppress(OutOfBudgetError):
        for doublings in range(MAX_DOUBLINGS):
            further = reduced.model.probe(2.0 * point.x - reduced.x)
            # The floor costs a gradient, and is needed only where the straight line no longer falls.
            if not reduced.fall(further) > STILL_FALLING * reduced.fall(point):
                further = reduced.minimize_stiff(further)[0]
            if not (further.value < point.value - reduced.noise and reduced.is_lower(further)):
                break
            is_clear = doublings >= LASTING or reduced.fall(further) > reduced.tolerance(further)
            is_sure |= is_clear and reduced.fall(further) < 2.0 * OUTWARD * reduced.fall(point)
            point = further
        if not (is_sure and reduced.is_worth_a_move(point)):
            return None
        return reduced.line_minimum(point, point.x - reduced.x)
    if is_sure and reduced.is_worth_a_move(point):
        return point
    raise OutOfBudgetError
