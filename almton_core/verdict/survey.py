"""Which soft directions are walked, and what the walks show together."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, generic_direction, largest
from almton_core.result import Iteration
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import (
    FAINT,
    MOST_SOFT,
    NOISE_LEVELS,
    SOFT,
)
from almton_core.verdict.terrain import CLOSE, energy, free_part
from almton_core.verdict.walks import FAR, FIRST, MAX_RENEWALS, NEAR, End, Floor, Walk

CHANGES = End.RISE, End.FALL
# A short run from a point, which gives the lowest point that it reaches.
Scout = Callable[[TaylorModel], TaylorModel]


class Survey(NamedTuple):
    """A lower point; or whether f rises at all, on one side only, and in a valley too narrow to search."""

    lower: TaylorModel | None
    rises: bool = True
    one_sided: bool = False
    too_narrow: bool = False


def survey(valley: Floor, history: Sequence[Iteration], scout: Scout) -> Survey:
    model, split = valley.model, valley.split
    earlier, start = _earlier(valley, history), history[0].x
    growth = largest(split.soft_part(model.x - start) / valley.terrain.typical)
    # As in a fit far from the origin: f is what is left of huge terms, which the run itself has built up.
    terms, level = energy(model, model.x), abs(model.value) + abs((earlier or model).value)
    is_built_up = growth > FAR or SOFT * terms > abs(valley.terrain.start_value) + abs(model.value)
    cancels = is_built_up and CLOSE * CLOSE * terms > level
    # At a flat minimum there is always a slightly lower point. Only the first few are worth a move.
    is_content = sum(row.outcome == "escape" for row in history) > 1
    lowest, sides, rises, one_sided = model, math.inf if is_content else 0.0, False, False

    def is_worth_a_move(point: TaylorModel) -> bool:
        gain, is_at_x = (
            model.value - point.value,
            valley.terrain.relative_length(point.x - model.x, model.x) <= CLOSE**2,
        )
        return gain > CLOSE * sides or (gain > EPS * energy(model, model.x) and not is_at_x)

    for pair in _walks(valley, [start] + ([earlier.x] if earlier else [])):
        lowest = min([lowest, *(w.point for w in pair if w.end is End.FALL)], key=lambda point: point.value)
        sides = min([sides, *(max(0.0, w.first.value - model.value) for w in pair if w.end in CHANGES)])
        if is_worth_a_move(lowest):
            return Survey(lowest)
        risen = [walk for walk in pair if walk.end is End.RISE]
        is_level = any(
            w.end is End.LEVEL and w.distance >= FIRST and _is_open(valley, w.first.x - model.x) for w in pair
        )
        one_sided |= is_level and any(walk.distance <= NEAR for walk in risen)
        rises |= bool(risen)
    # A valley that bends cannot be walked far, but the run itself may have come down it.
    if (
        not rises
        and earlier is not None
        and _is_slight(valley, earlier)
        and _is_open(valley, model.x - earlier.x)
    ):
        one_sided = valley.is_real_rise(earlier, valley.noise, MAX_RENEWALS)
    one_sided = one_sided or (growth > FAR and _has_run_off(valley, start, growth))
    # Between the directions that were walked, f may fall in a narrow cone or along a curve.
    for outpost in _outposts(valley) if rises and split.count > 1 and not one_sided else ():
        if is_worth_a_move(lowest := scout(outpost)) and valley.is_lower(lowest):
            return Survey(lowest)
    # Where the Hessian resolves neither of two directions, a rise may come from an error in their mixture.
    return Survey(None, rises, one_sided, cancels and rises and split.count > 1)


def _has_run_off(valley: Floor, start: Array, growth: float) -> bool:
    """Whether the run has gone far along a floor that rises behind it, and is not shown to rise ahead."""
    terrain, x = valley.terrain, valley.model.x
    if not _is_open(valley, x - start):
        return False

    def rises_at(share: float, band: float) -> bool:
        return valley.is_real_rise(terrain.probe(start + share * (x - start)), band, MAX_RENEWALS)

    # So far out, the noise can be many times what a few samples show.
    return not rises_at(2.0, NEAR * NOISE_LEVELS * valley.noise) and any(
        rises_at(share, valley.noise) for share in (1.0 / NEAR, growth**-0.5, NEAR / growth)
    )


def _is_open(valley: Floor, way: Array) -> bool:
    """Whether this way leads to infinity, and not to a bound at which f takes its least value."""
    box, shares = valley.model.box, abs(way) / valley.terrain.size(valley.model.x)
    return box is None or not box.fences(way * (shares > FIRST * shares.max()))


def _earlier(valley: Floor, history: Sequence[Iteration]) -> TaylorModel | None:
    """The last iterate that is clearly higher than x, and well away from it."""
    terrain, model = valley.terrain, valley.model
    for row in reversed(history):
        if (
            row.fun > model.value + NOISE_LEVELS * valley.noise
            and terrain.relative_length(row.x - model.x, model.x) > FIRST
        ):
            return terrain.probe(model.x + free_part(model, row.x - model.x))
    return None


def _is_slight(valley: Floor, earlier: TaylorModel) -> bool:
    """Whether the run has gained next to nothing since then."""
    model = valley.model
    scale = energy(model, model.x - earlier.x) + valley.terrain.start_value - model.value
    return earlier.value - model.value <= CLOSE * scale + FAINT * NOISE_LEVELS * valley.noise


def _walks(valley: Floor, passed: list[Array]) -> Iterator[list[Walk]]:
    """Both ways along a generic soft direction. If f is level along that, it is level along all."""
    split, x = valley.split, valley.model.x

    def both_ways(direction: Array) -> list[Walk]:
        ahead = valley.walk(direction)
        # A smooth curve that is level on one side of x is level on the other.
        return (
            [ahead]
            if ahead.end is End.BEND
            else [
                ahead,
                valley.walk(x - ahead.first.x if ahead.end is End.LEVEL or valley.risen else -direction),
            ]
        )

    if split.count > 1 and split.values[0] < -SOFT - valley.terrain.accuracy:
        yield both_ways(split.soft[0])
    yield (pair := both_ways(generic_direction(split.count).dot(split.soft)))
    if split.count == 1 or all(walk.end not in CHANGES for walk in pair):
        return
    # The way that the run came is the way on, if it was heading for infinity.
    yield from (both_ways(way) for point in passed if (way := split.soft_part(x - point)).any())
    for direction in split.soft[:MOST_SOFT][::-1]:
        yield (pair := both_ways(direction))
        valley.risen += [w.first for w in pair if w.end in CHANGES and w.first.value > valley.model.value][:1]


def _outposts(valley: Floor) -> Iterator[TaylorModel]:
    terrain, x, soft = valley.terrain, valley.model.x, valley.split.soft
    # The Hessian's units may be mere noise here, so one mixture is in those of x.
    in_sizes = valley.split.soft_part(terrain.size(x) * generic_direction(x.size))
    for mixture in (in_sizes, *generic_direction(2 * len(soft)).reshape(2, -1).dot(soft)):
        for share in (FIRST, -FIRST):
            yield terrain.probe(x + share * mixture / terrain.relative_length(mixture, x))
