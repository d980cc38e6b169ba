"""Which soft directions are walked, and what the walks show together."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, generic_direction
from almton_core.models.model import Model
from almton_core.result import Iteration
from almton_core.verdict.curvature import FAINT, FIRST, MOST_SOFT, NOISE_LEVELS, Split
from almton_core.verdict.noise import rises_steadily
from almton_core.verdict.reduced import FAR, INWARD, ReducedFunction, Walk
from almton_core.verdict.sampler import CLOSE, NEARBY, SLIGHT, Sampler, diagonal_form, free_part

# At this multiple of its first size, a variable's square has cost f half its digits, and its Hessian all.
OUTGROWN = 1e4
# A level stretch shorter than this share of x says nothing of what lies beyond it.
TELLING = FIRST**2
# A short run from a point, which gives the lowest point that it reaches.
ShortRun = Callable[[Model], Model]


class NullSpace(NamedTuple):
    """A lower point; or whether f levels off for good, rises in a valley too narrow to search, or ends."""

    lower: Model | None = None
    levels_off: bool = False
    too_narrow: bool = False
    at_edge: bool = False


class Pair(NamedTuple):
    """Walks both ways. They are `plain` if they minimized across the stiff directions alone."""

    way: Array
    ahead: Walk
    behind: Walk
    plain: bool

    @property
    def rises(self) -> list[Model]:
        return [walk.higher for walk in (self.ahead, self.behind) if walk.higher]

    def opposite_a_rise(self, reduced: ReducedFunction) -> Walk | None:
        """The walk that did not rise although the other did, unless a bound lies ahead of it."""
        way, walk = (self.way, self.ahead) if self.behind.higher else (-self.way, self.behind)
        return walk if len(self.rises) == 1 and _is_open(reduced, way) else None


def search_null_space(
    reduced: ReducedFunction, history: Sequence[Iteration], short_run: ShortRun
) -> NullSpace:
    model, split, sampler, x = reduced.model, reduced.split, reduced.sampler, reduced.x
    # The iterates that are clearly higher than x, and well away from it.
    passed = [row for row in history if row.accepted and row.fun > model.value + NOISE_LEVELS * reduced.noise]
    passed = [row for row in passed if reduced.distance(row.x) > INWARD * FIRST]
    pairs = []
    for pair in _walks(reduced, passed[:1] + passed[1:][-1:]):
        if lower := pair.ahead.lower or pair.behind.lower:
            return NullSpace(lower)
        pairs.append(pair)
    opposite = [walk for pair in pairs if (walk := pair.opposite_a_rise(reduced))]
    if any(walk.meets_edge and walk.level < TELLING for walk in opposite):
        return NullSpace(at_edge=True)
    if _levels_off(reduced, pairs, passed, history[0].x):
        return NullSpace(levels_off=True)
    rises = [point for pair in pairs for point in pair.rises]
    # A bound may stop a walk at once. Otherwise f must be known on both sides.
    known = [walk.bends or walk.level >= NEARBY for walk in (pairs[0].ahead, pairs[0].behind)]
    is_lost = not (rises or all(known) or (any(known) and model.box is not None))
    # Among several soft directions, a walk that is lost at once may only have strayed into another.
    is_lost |= any(walk.level < TELLING and (walk.level or split.count == 1) for walk in opposite)
    if not is_lost and (not rises or split.count == 1):
        return NullSpace(None, not rises and (split.stiffest <= FAINT * reduced.noise or not split.has_stiff))
    # Between the directions that were walked, f may fall in a narrow cone or along a curve.
    mixture = split.soft_part(sampler.size(x) * generic_direction(x.size))
    for step in np.outer([FIRST, -FIRST], mixture / sampler.relative_length(mixture, x)):
        if reduced.is_worth_a_move(lowest := short_run(model.probe(x + step))):
            return NullSpace(lowest)
    # As in a fit far from the origin: f is what is left of huge terms, and a gentler valley may lie within.
    left = (
        (reduced.height(p) + abs(model.value) * min(reduced.distance(p.x), 1.0) ** 2, p.x - x) for p in rises
    )
    is_gentle = any(rest < CLOSE**2 * diagonal_form(model, step) for rest, step in left)
    is_gentle |= any(reduced.distance(p.x) > FAR for p in rises)
    return NullSpace(too_narrow=is_lost or (is_gentle and not any(pair.ahead.bends for pair in pairs)))


def _walks(reduced: ReducedFunction, passed: list[Iteration]) -> Iterator[Pair]:
    """Both ways along a generic soft direction. If f is level along that, it is level along all."""
    split = reduced.split

    def both_ways(way: Array) -> Pair:
        # A smooth curve that is level on one side of x is level on the other.
        behind = ahead if (ahead := reduced.walk(way)).bends or ahead.lower else reduced.walk(-way)
        return Pair(way, behind if behind.bends else ahead, behind, plain=not reduced.risen)

    if split.curves_down:
        yield both_ways(split.soft[0])
    yield (first := both_ways(generic_direction(split.count).dot(split.soft)))
    if split.count > 1 and first.rises:
        # The way that the run came is the way on, if it was heading for infinity. A trace of another
        # variable in it could rise as x^4 does, and hide that.
        ways = (split.soft_part(_main_part(reduced.x - row.x, split.units, CLOSE)) for row in passed)
        yield from (both_ways(way) for way in ways if way.any())
        for direction in split.soft[:MOST_SOFT][::-1]:
            yield (each := both_ways(direction))
            reduced.risen += each.rises[:1]


def _levels_off(reduced: ReducedFunction, pairs: list[Pair], passed: list[Iteration], start: Array) -> bool:
    """Whether f rises one way only, or the run came down to a level, or what rises is only rounding."""
    for pair in pairs:
        # A walk that may have lost the floor must have gone further.
        enough = TELLING if pair.plain and not reduced.within_gtol else 0.5 * FIRST
        if (walk := pair.opposite_a_rise(reduced)) and (walk.meets_edge or walk.level >= enough):
            return True
    is_level = any(pair.ahead.level and pair.behind.level and len(pair.rises) < 2 for pair in pairs)
    if is_level and _has_drifted_down(reduced, passed):
        return True
    # A plateau may end in a rise that is further ahead than the start is behind.
    is_seen = all(reduced.distance(p.x) < reduced.distance(start) for pair in pairs for p in pair.rises)
    if (
        (is_level or is_seen)
        and start.size <= MOST_SOFT
        and has_saturated_variables(reduced.sampler, reduced.model, start, reduced.noise)
    ):
        return True
    rises = [point for pair in pairs if pair.plain for point in pair.rises]
    # Within gtol the floor may well dip before it rises.
    return (
        bool(rises)
        and not reduced.within_gtol
        and reduced.is_sawtooth_towards(min(rises, key=reduced.height))
    )


def _has_drifted_down(reduced: ReducedFunction, passed: list[Iteration]) -> bool:
    """A valley that bends cannot be walked far, but the run may have come down it, gaining very little."""
    model, fall = reduced.model, reduced.sampler.fall(reduced.model)
    blur = FAINT * NOISE_LEVELS * reduced.noise + EPS * fall
    ways = ((free_part(model, model.x - row.x), row.fun - model.value - blur) for row in passed)
    slight = [
        w
        for w, gain in ways
        if gain <= min(CLOSE * diagonal_form(model, w), FIRST * fall) and _is_open(reduced, w)
    ]
    return bool(slight) and not reduced.is_level_at(model.x - slight[len(slight) // 2])


def _is_open(reduced: ReducedFunction, way: Array) -> bool:
    """Whether this way leads to infinity, and not to a bound at which f takes its least value."""
    box = reduced.model.box
    return box is None or not box.fences(_main_part(way, reduced.sampler.size(reduced.x), FIRST))


def _main_part(way: Array, units: Array, least: float) -> Array:
    """Without the variables that move by less than this share of the most."""
    shares = abs(way) / units
    return np.where(shares > least * shares.max(), way, 0.0)


def has_saturated_variables(sampler: Sampler, model: Model, start: Array, noise: float) -> bool:
    """Whether some variables have run to where f has ceased to depend on them, with no bound ahead."""
    x, size, H = model.x, sampler.size(model.x), model.hessian
    if model.by_products:
        effects = np.abs(H @ free_part(model, size * generic_direction(x.size))) * size
    else:
        effects = np.abs(H.diagonal()) * size**2
    way = free_part(model, (x - start) * ((effects <= FAINT * noise) | (abs(x) > OUTGROWN * sampler.typical)))
    if model.box is not None:
        way *= np.isinf(np.where(way > 0.0, model.box.upper, model.box.lower))
    if not (way.any() and model.probe(x - way).value > model.value + FAINT * noise):
        return False
    # Terms that cancel may leave far more rounding on the way ahead than x shows, or overflow.
    ahead = list(takewhile(math.isfinite, sampler.changes_along(model, way))) or [0.0]
    blur, fall = NOISE_LEVELS * noise, sampler.fall(model)
    is_one_step = max(ahead[:-1], default=0.0) <= blur and FAINT * blur < ahead[-1] < CLOSE * fall
    if ahead[0] > SLIGHT * fall or (rises_steadily(ahead, blur) and not is_one_step):
        return False
    # Further Hessians would lead down in the variables that are too many to be told apart.
    return not ReducedFunction(sampler, Split(sampler, model, noise), noise).is_level_at(x - way, hessians=1)
