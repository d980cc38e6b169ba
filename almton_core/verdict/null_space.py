"""The test of a singular minimizer: walks along the soft directions, and what they show together.

    x is a minimizer if no walk finds a lower point, and each pair of opposite walks is level both ways
    (a redundant parameter) or rises both ways (a minimum like that of x^4).

A pair that rises one way and stays level the other shows a plateau, or a least value at infinity. If the
floor is level along one generic soft direction, it is level along all, so that one pair is enough. If it
rises and there are several, a way down may still lie between the directions walked, so more are tried, and
then their `mixtures`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import dot, generic_direction, largest, norm
from almton_core.models.model import Model
from almton_core.problem.scope import OutOfBudgetError
from almton_core.result import Iteration
from almton_core.verdict.findings import Finding
from almton_core.verdict.mixtures import ShortRun, lower_in_sections, rises_as_parabola
from almton_core.verdict.plateau import (
    has_come_down,
    has_saturated_variables,
    is_level_onward,
    leads_to_infinity,
    main_part,
)
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import CLEARLY, FAINT, FIRST_STRIDE, NEARBY
from almton_core.verdict.spectrum import MOST_SOFT
from almton_core.verdict.walk import FAR, INWARD, Walk, walk

# A level stretch shorter than this share of x says nothing of what lies beyond it.
SHORTEST_LEVEL = FIRST_STRIDE**2
# A level stretch longer than this share of x may end only because a walk has lost a curved floor.
LONGEST_STAIR = 0.25
# A variable's part in the run's path is dropped below this share. It could rise as x^4 does, and hide a
# plateau.
TRACE = 1e-6
# A variable takes part in a direction if it moves by this share of the one that moves most.
TAKES_PART = 0.1
# Two ways are nearly the same if the cosine between them is above this.
PARALLEL = 0.99


class Pair(NamedTuple):
    """Walks along `way`, and against it."""

    way: Array
    ahead: Walk
    behind: Walk

    @property
    def rises(self) -> list[Model]:
        return [each.higher for each in (self.ahead, self.behind) if each.higher]

    def opposite_a_rise(self, reduced: ReducedFunction) -> Walk | None:
        """The walk that did not rise although the other did, unless a bound lies ahead of it."""
        way, other = (self.way, self.ahead) if self.behind.higher else (-self.way, self.behind)
        return (
            other
            if len(self.rises) == 1 and not other.meets_bound and leads_to_infinity(reduced, way)
            else None
        )


def search_null_space(
    reduced: ReducedFunction, history: Sequence[Iteration], short_run: ShortRun
) -> Model | Finding | None:
    """A lower point; or the finding EDGE, FLAT or ILL_CONDITIONED; or None if x passes."""
    model, split = reduced.model, reduced.split
    # The iterates that are clearly higher than x, and well away from it.
    passed = [row for row in history if row.accepted and row.fun > model.value + CLEARLY * reduced.noise]
    passed = [row for row in passed if reduced.distance(row.x) > INWARD * FIRST_STRIDE]
    pairs = []
    for pair in _walks(reduced, passed[:1] + passed[1:][-1:]):
        if lower := pair.ahead.lower or pair.behind.lower:
            return lower
        pairs.append(pair)

    one_sided = [each for pair in pairs if (each := pair.opposite_a_rise(reduced))]
    if any(each.meets_edge and each.level < SHORTEST_LEVEL for each in one_sided):
        return Finding.EDGE
    if _levels_off(reduced, pairs, passed, history[0].x):
        return Finding.FLAT

    rises, is_lost = [point for pair in pairs for point in pair.rises], _is_lost(reduced, pairs, one_sided)
    if not is_lost and not rises:
        reduced.is_level = True
        return None if _feels_any(reduced) else Finding.FLAT
    if not is_lost and split.count == 1:
        return _lower_between(reduced, pairs[-1].rises)
    return _search_mixtures(reduced, pairs, short_run, is_lost=is_lost)


def _feels_any(reduced: ReducedFunction) -> bool:
    """Whether anything changes f: a stiff direction, or a move off a bound."""
    model, split, faint = reduced.model, reduced.split, FAINT * reduced.noise
    pressed = largest((model.whole_gradient - model.gradient) * reduced.scales.size(model.x))
    return (split.has_stiff and split.stiffest > faint) or pressed > faint


def _search_mixtures(
    reduced: ReducedFunction, pairs: list[Pair], short_run: ShortRun, *, is_lost: bool
) -> Model | Finding | None:
    """The same, when the walks have found no fall but cannot rule one out between them."""
    rises = [point for pair in pairs for point in pair.rises]
    axes = [pair.rises for pair in _along_axes(reduced, pairs) if pair.rises]
    axes = axes if len(axes) == reduced.split.count else []
    is_straight = not any(pair.ahead.bends for pair in pairs)
    # Among several soft directions, a rise that is this gentle may hide a mixture that falls.
    is_hopeless = is_lost or (is_straight and any(reduced.distance(point.x) > FAR for point in rises))
    is_unresolved = is_hopeless or (is_straight and _is_faint_parabola(reduced, rises))
    firsts = [each[0] for each in axes]
    try:
        if lower := next(filter(None, (_lower_between(reduced, each) for each in axes)), None):
            return lower
        if is_unresolved and axes and not is_hopeless and rises_as_parabola(reduced, firsts):
            return None
        if lower := _lower_along_the_rest(reduced) or lower_in_sections(reduced, firsts, short_run):
            return lower
    except OutOfBudgetError:
        if not is_unresolved:
            raise
    return Finding.ILL_CONDITIONED if is_unresolved else None


def _walks(reduced: ReducedFunction, passed: list[Iteration]) -> Iterator[Pair]:
    """Along negative curvature and a generic soft direction; and along more, if that one rises."""
    split = reduced.split

    def both_ways(way: Array, *, seeks_dips: bool = False) -> Pair:
        # A bend means a smooth curve of equal values that passes through x. Such a curve goes on beyond x, so
        # a bend found on one side stands for both. The other walk would only leave the curve and seem to
        # rise.
        ahead = walk(reduced, way, seeks_dips=seeks_dips)
        behind = ahead if ahead.bends or ahead.lower else walk(reduced, -way, seeks_dips=seeks_dips)
        # In that case both entries of the pair hold the walk that bends.
        return Pair(way, behind if behind.bends else ahead, behind)

    if split.curves_down:
        yield both_ways(split.soft[0], seeks_dips=True)
    # Close to x, f's terms of the lowest order prevail in a generic direction, so a dip shows there if
    # anywhere.
    yield (first := both_ways(generic_direction(split.count).dot(split.soft), seeks_dips=True))
    if split.count > 1 and first.rises:
        # If the run was heading for infinity, the way that it came is the way in which f stays level.
        ways = [split.soft_part(main_part(reduced.x - row.x, split.units, TRACE)) for row in passed]
        yield from (both_ways(way) for way in _distinct(ways, split.units))
        yield from (both_ways(direction) for direction in split.soft[:MOST_SOFT])


def _distinct(ways: list[Array], units: Array) -> list[Array]:
    """Of two ways that are nearly the same, the later one."""
    ways = [way for way in ways if way.any()]
    first, last = (way / units / norm(way / units) for way in (ways[0], ways[-1])) if ways else (units, units)
    return ways[-1:] if dot(first, last) > PARALLEL else ways


def _levels_off(reduced: ReducedFunction, pairs: list[Pair], passed: list[Iteration], start: Array) -> bool:
    """Whether there is any of five signs of a plateau."""
    # 1. f rises one way, and the other way it stays level or overflows. Or x is on a stair of rounding.
    # Within gtol a walk lets small falls pass as level, so it must go further.
    enough = 0.5 * FIRST_STRIDE if reduced.within_gtol else SHORTEST_LEVEL
    for pair in pairs:
        if (other := pair.opposite_a_rise(reduced)) and (other.meets_edge or other.level >= enough):
            return True
        if _is_stair(reduced, pair, start):
            return True

    # 2. The floor is level near x, but was higher where the run passed.
    level_ways = [
        pair.way for pair in pairs if pair.ahead.level and pair.behind.level and len(pair.rises) < 2
    ]
    rising = sum(bool(pair.rises) for pair in _along_axes(reduced, pairs))
    if level_ways and has_come_down(reduced, passed, max(1, reduced.split.count - rising)):
        return True

    # 3. f has ceased to depend on some variables. A rise that is further off than the start disproves that.
    rises_are_near = all(
        reduced.distance(p.x) < reduced.distance(start) for pair in pairs for p in pair.rises
    )
    # With more variables than MOST_SOFT, `decide` makes it, without the soft suspects.
    is_smooth = all(each.is_smooth for pair in pairs for each in (pair.ahead, pair.behind))
    if (level_ways or rises_are_near) and not is_smooth and start.size <= MOST_SOFT:
        in_those = _taking_part(level_ways or reduced.split.soft, reduced.split.units)
        if has_saturated_variables(reduced.scales, reduced.model, start, reduced.noise, in_those):
            return True

    # 4. f is level straight on from the start. The walks can all miss a plateau that is a narrow cone.
    if passed and any(is_level_onward(reduced, each) for each in _origins(reduced, start)):
        return True

    # 5. The least rise is only a ripple of rounding. Within gtol, a dip before the rise would look like one.
    if reduced.within_gtol or not any(pair.rises for pair in pairs):
        return False

    def height(found: Walk) -> float:
        return reduced.height(found.higher) if found.higher else math.inf

    pair = min(pairs, key=lambda each: min(height(each.ahead), height(each.behind)))
    if all(_is_smooth(reduced, each) for each in (pair.ahead, pair.behind)):
        return False
    least = min(pair.ahead, pair.behind, key=height)
    return least.higher is not None and reduced.is_ripple_towards(least.higher, after_level=least.level > 0.0)


def _taking_part(ways: Any, units: Array) -> Mask:
    """The variables that any of these ways moves."""
    shares = np.abs(ways) / units
    return np.asarray((shares > TAKES_PART * shares.max(axis=1, keepdims=True)).any(axis=0))


def _origins(reduced: ReducedFunction, start: Array) -> Iterator[Array]:
    """The start; and among many variables, the start of those alone that are soft. The rest would rise."""
    yield start
    model = reduced.model
    if (
        start.size > MOST_SOFT
        and not (is_soft := _taking_part(reduced.split.soft, reduced.split.units)).all()
    ):
        origin = np.where(is_soft, start, reduced.x)
        if model.probe(origin).value > model.value + FAINT * reduced.noise:
            yield origin


def _is_stair(reduced: ReducedFunction, pair: Pair, start: Array) -> bool:
    """Whether a level stretch ends soon both ways, and in a small jump towards the start."""
    if pair.rises or any(each.bends or each.level >= LONGEST_STAIR for each in (pair.ahead, pair.behind)):
        return False
    units = reduced.split.units
    leads_back = dot(pair.way / units, (start - reduced.x) / units) > 0.0
    back, onward = (pair.ahead, -pair.way) if leads_back else (pair.behind, pair.way)
    return back.meets_jump and not back.meets_edge and leads_to_infinity(reduced, onward)


def _along_axes(reduced: ReducedFunction, pairs: list[Pair]) -> list[Pair]:
    """The pairs along single soft directions, if those were walked. They come last."""
    count = min(reduced.split.count, MOST_SOFT)
    return pairs[-count:] if 1 < count < len(pairs) else []


def _is_smooth(reduced: ReducedFunction, found: Walk) -> bool:
    """Whether the floor rises as a power of t over about a whole first stride."""
    if found.is_smooth or found.higher is None:
        return found.is_smooth
    return reduced.distance(found.higher.x) > 0.5 * FIRST_STRIDE and reduced.grows_from_x(found.higher)


def _is_lost(reduced: ReducedFunction, pairs: list[Pair], one_sided: list[Walk]) -> bool:
    """Whether a walk lost the floor so soon that it shows neither a rise nor a level stretch."""
    # Among several soft directions, a walk that is lost at its very start may only have strayed into another.
    short = [each for each in one_sided if each.level < SHORTEST_LEVEL]
    if any(each.level > 0.0 or reduced.split.count == 1 for each in short):
        return True
    # A bound may end a walk at once. Otherwise the floor must be known on both sides.
    known = [
        each.bends or each.meets_bound or each.level >= NEARBY for each in (pairs[0].ahead, pairs[0].behind)
    ]
    is_known = all(known) or (any(known) and reduced.model.box is not None)
    return not (is_known or any(pair.rises for pair in pairs))


def _lower_between(reduced: ReducedFunction, rises: list[Model]) -> Model | None:
    """The floor at the vertex of the parabola through x and two opposite rises, if it is lower than x.

    In a very narrow valley, the samples of a walk lie too far above the floor to show a slight dip.
    """
    if len(rises) < 2:
        return None
    ahead, behind = (reduced.distance(point.x) for point in rises)
    climb_ahead, climb_behind = reduced.height(rises[0]) / ahead, reduced.height(rises[1]) / behind
    square = (climb_ahead + climb_behind) / (ahead + behind)
    vertex = 0.5 * (ahead - climb_ahead / square)
    if square * vertex**2 <= reduced.noise:
        return None
    point = reduced.minimize_stiff(reduced.sample(reduced.x + vertex / ahead * (rises[0].x - reduced.x)))[0]
    return point if reduced.is_worth_a_move(point) else None


def _lower_along_the_rest(reduced: ReducedFunction) -> Model | None:
    """One sample each way along the soft directions that were too many to be walked."""
    for direction in reduced.split.soft[MOST_SOFT:]:
        step = FIRST_STRIDE * direction / reduced.scales.relative_length(direction, reduced.x)
        for point in (reduced.sample(reduced.x + side) for side in (step, -step)):
            if reduced.is_worth_a_move(point):
                return point
    return None


def _is_faint_parabola(reduced: ReducedFunction, rises: list[Model]) -> bool:
    """Whether some rise is a parabola whose curvature is within the Hessian's error.

    f is then a small difference of large terms, as in a polynomial fit through dates.
    """
    model, x = reduced.model, reduced.x
    for point in rises:
        # The rise, and the share of f that a valley falling to zero could take off over this distance.
        seen = reduced.height(point) + abs(model.value) * min(reduced.distance(point.x), 1.0) ** 2
        if seen < CLEARLY * dot(model.hessian_errors * (point.x - x), point.x - x):
            nearer = reduced.minimize_stiff(reduced.sample(x + (point.x - x) / INWARD))[0]
            if not reduced.height(point) > INWARD**3 * abs(reduced.height(nearer)):
                return True
    return False
