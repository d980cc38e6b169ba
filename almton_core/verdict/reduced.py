"""Walking along the floor of a valley, to see by values whether f falls, rises or stays level."""

import math
from itertools import pairwise
from typing import NamedTuple

from scipy.optimize import minimize_scalar

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.vectors import EPS, dot
from almton_core.models.model import Model
from almton_core.verdict.curvature import FAINT, FIRST, MISMATCH, NOISE_LEVELS, SOFT, Split
from almton_core.verdict.noise import OFFSETS
from almton_core.verdict.sampler import CLOSE, GRAIN, MARGIN, SLIGHT, Sampler, diagonal_form

# The strides of a walk towards x and away from it, and the multiple of the size of x that it must reach.
INWARD, OUTWARD, FAR = 4.0, 16.0, 200.0
# A line has left a curved valley too far behind if it rises by this share of what a stiff direction would.
BENT = 1e-2
# A fall that goes on for this many doublings is no chance of rounding, however slight.
LASTING = 5
# Caps: on the doublings along a fall, and on the steps of any other search.
MAX_DOUBLINGS, MAX_STEPS = 100, 16


class Walk(NamedTuple):
    """How far f stayed level, in sizes of x, and the point at which it then fell or rose, if it did."""

    level: float
    lower: Model | None = None
    higher: Model | None = None
    bends: bool = False
    meets_edge: bool = False


class ReducedFunction:
    """f along the soft directions, minimized across the stiff ones. Within gtol, g may excuse a fall."""

    def __init__(self, sampler: Sampler, split: Split, noise: float, *, within_gtol: bool = False) -> None:
        self.sampler, self.split, self.noise, self.within_gtol = sampler, split, noise, within_gtol
        self.model, self.x = split.model, split.model.x
        self._terms = diagonal_form(self.model, self.x) + abs(self.model.value) + noise
        # Points at which f rose. Later walks also minimize towards those: the Hessian cannot part them.
        self.risen: list[Model] = []

    def walk(self, direction: Array) -> Walk:
        """The first change in f in this direction."""
        x, level = self.x, self.model
        line = [self._sample(x + FIRST * direction / self.sampler.relative_length(direction, x))]
        while not abs(self.height(line[-1])) <= NOISE_LEVELS * self.noise and EPS * INWARD ** len(line) < 1:
            line.append(self._sample(x + (line[-1].x - x) / INWARD))
        if lower := self._follow(next(filter(self._is_lower, reversed(line)), level)):
            return Walk(0.0, lower)
        # Go on from the furthest of these from which the floor can be found.
        for start in [*(a for a, b in pairwise(line) if self._is_near_floor(a, b)), line[-1]]:
            point, rise, drop = self._deepen(start)
            if not math.isnan(rise):
                break
        # A rise that only a sample or two show may be a step of rounding.
        is_gradual = sum(self.height(a) > 2.0 * self.height(b) > 0.0 for a, b in pairwise(line)) > 1
        if rise > MARGIN * self._band(point) and (is_gradual or self._is_slope(level, point)):
            return Walk(0.0, higher=point)
        for _ in range(MAX_STEPS):
            if lower := self._follow(point, is_sure=level is self.model):
                return Walk(0.0, lower)
            if not (rise or self._fall(point)) <= MARGIN * self._band(point):
                return self._first_change(level, point)
            level, step, t = point, point.x - x, self.distance(point.x)
            # An error in the direction leaves the floor as the square of the step, and a bend faster.
            nearer = self._sample(x + (start.x - x) / INWARD) if drop > MARGIN * self._band(point) else None
            if nearer and drop > INWARD**3 * abs(self.height(nearer)):
                return Walk(t, bends=True)
            # The sizes may say nothing, so the walk also goes on until it has outgrown the terms of f.
            if t >= FAR and not EPS < diagonal_form(self.model, step) / self._terms < FAR:
                break
            point, rise, drop = self._deepen(start := self._sample(x + OUTWARD * step))
        return Walk(self.distance(level.x))

    def _first_change(self, level: Model, beyond: Model) -> Walk:
        """Bisect for where a change sets in. A slope is smooth there, underflow rough, and a jump sheer."""
        point, top, as_high, is_near = beyond, 0.0, 0, self.distance(level.x) <= 1.0
        for step in range(2 * MAX_STEPS if is_near else MAX_STEPS // 2):
            height, band = abs(self.height(point)), self._band(point)
            as_high, top = as_high + (0.5 * top < height < 2.0 * top), max(top, height)
            if step >= MAX_STEPS and as_high > 1:
                break
            change = 0.0 if height <= band else math.nan
            if band < height < max(0.5 * top, MARGIN * band):
                point, rise, _ = self._deepen(point)
                change = rise or self._fall(point) * (self._fall(point) > band)
            onset = max(top / FAINT, MARGIN * band, INWARD * abs(self.height(level)))
            if 0.0 < change < onset and self._is_slope(level, point):
                return Walk(self.distance(level.x), self._follow(point), point if rise else None)
            level, beyond = (level, point) if change else (point, beyond)
            if change and abs(self.height(point)) < MARGIN * band:
                break
            point = self._sample(0.5 * (level.x + beyond.x))
        # A tiny step after f has stayed the very same is its own rounding, which no sample at x could show.
        # Each new walk has over FAINT times the noise of the last, so there are few.
        rise, fall = abs(self.height(beyond)), self.sampler.fall(self.model)
        is_sheer = is_near and self.distance(beyond.x) < (1.0 + FIRST) * self.distance(level.x)
        if is_sheer and not self.height(level) and FAINT * self._band(beyond) < rise <= FAINT * EPS * fall:
            return ReducedFunction(self.sampler, self.split, rise, within_gtol=self.within_gtol).walk(
                beyond.x - self.x
            )
        return Walk(self.distance(level.x), meets_edge=math.isnan(rise) or (as_high > 1 and rise > fall))

    def _is_near_floor(self, point: Model, nearer: Model) -> bool:
        """Whether a line is still climbing here, and has not yet left the valley far behind."""
        stiffest = self.split.stiffest if self.split.has_stiff else math.inf
        highest = self.noise / SOFT + BENT * stiffest * self.distance(point.x) ** 2
        return 2.0 * self.height(nearer) < self.height(point) <= highest

    def _settle(self, point: Model, split: Split | None = None) -> tuple[Model, bool]:
        """Down to the floor by steps with one Hessian, and whether the height that is left is real."""
        split, enough = split or self.split, self.noise + CLOSE**1.5 * self.height(point)
        for _ in range(MAX_STEPS * split.has_stiff):
            height = abs(self.height(point))
            if not height > enough or (gradient := self.sampler.gradient_at(point, self.model)) is None:
                break
            promise = 0.5 * dot(gradient, step := split.across(gradient))
            if 2.0 * promise <= MARGIN * self.noise + CLOSE * height:
                return point, True
            below = self.model.probe(point.x - step)
            is_as_promised = abs(point.value - below.value - promise) < MISMATCH * promise + self.noise
            point = min(point, below, key=self.height)
            if not is_as_promised or 2.0 * MARGIN * promise <= height:
                return point, is_as_promised
        return point, not split.has_stiff

    def _deepen(self, start: Model) -> tuple[Model, float, float]:
        """The point on the floor; its rise, 0 if there is none and NaN if not known; and the drop to it."""
        point, is_real = self._settle(start)
        drop, level = start.value - point.value, self._band(start) / MARGIN + CLOSE * abs(self.height(start))
        for other in self.risen * 2:
            if is_real and (height := self.height(point)) > level:
                reach = INWARD * max(1.0, math.sqrt(height / self.height(other))) * (other.x - self.x)
                point, is_real = self._settle(self._bottom(point, reach))
        if self.height(point) <= level:
            return point, 0.0, drop
        # Steps that did not find the floor may have led anywhere.
        return (point, self.height(point), drop) if is_real else (start, math.nan, drop)

    def is_sawtooth_towards(self, point: Model) -> bool:
        """Whether this rise is only rounding, as the floor shows over at least a first stride."""
        if SLIGHT * self.sampler.fall(self.model) < self.height(point):
            return False
        stride = max(FIRST / self.distance(point.x), 1.0) * (point.x - self.x)
        starts = [self._sample(self.x + k * stride) for k in OFFSETS[1:]]
        points = [self._settle(each)[0] for each in starts]
        heights = [self.height(each) for each in points]
        # Where the valley bends, the floor is found only to a share of the way down to it.
        blur = self._band(point) + FIRST**2 * max(
            a.value - b.value for a, b in zip(starts, points, strict=True)
        )
        return max(heights) > blur and self.sampler.is_sawtooth(self.model, heights, blur)

    def is_level_at(self, x: Array, hessians: int = MAX_STEPS) -> bool:
        """Whether the floor below a distant point is level with this one, by Hessians of its own."""
        level = MARGIN * self.noise + CLOSE * self.height(point := self.model.probe(x))
        for _ in range(hessians):
            if not point.can_be_iterate():
                break
            split, before = Split(self.sampler, point, self.noise), self.height(point)
            split.count = max(1, self.split.count - len(self.risen))
            point = self._settle(point, split)[0]
            if not level < self.height(point) < (1.0 - FIRST) * before:
                break
        return abs(self.height(point)) <= level

    def _bottom(self, point: Model, reach: Array) -> Model:
        """The lowest point that Brent's method finds within `reach` on either side."""
        seen = [point]

        def height(share: float) -> float:
            seen.append(self._settle(self._sample(point.x + share * reach))[0])
            return math.inf if math.isnan(seen[-1].value) else self.height(seen[-1])

        minimize_scalar(height, bounds=(-1.0, 1.0), options={"maxiter": MAX_STEPS, "xatol": CLOSE**0.5})
        return min(seen, key=self.height)

    def _follow(self, point: Model, *, is_sure: bool = True) -> Model | None:
        """The bottom of a fall, by doubling, which skips no basin. One in doubt must prove to be gradual."""
        for doublings in range(MAX_DOUBLINGS * self._is_lower(point)):
            further = self._settle(self.model.probe(2.0 * point.x - self.x))[0]
            if not (further.value < point.value - self.noise and self._is_lower(further)):
                break
            is_clear = doublings >= LASTING or self._fall(further) > self._band(further)
            is_sure |= is_clear and self._fall(further) < 2.0 * OUTWARD * self._fall(point)
            point = further
        return self._bottom(point, point.x - self.x) if is_sure and self.is_worth_a_move(point) else None

    def is_worth_a_move(self, point: Model) -> bool:
        step, gain = point.x - self.x, -self.height(point)
        return self._is_lower(point) and not self.sampler.is_negligible(self.model, step, gain)

    def _is_slope(self, level: Model, point: Model) -> bool:
        """Whether a change grows steadily through this point, and is not there before `level`."""
        others = [self.model.probe(point.x + (k - 0.5) / INWARD * (point.x - level.x)) for k in OFFSETS]
        others.append(self._settle(self.model.probe(level.x + FIRST * (self.x - level.x)))[0])
        *shares, before = (self.height(other) / self.height(point) for other in others)
        return abs(before) < 1.0 and all(a < b for a, b in pairwise(shares))

    def _sample(self, x: Array) -> Model:
        """A walk ends at a bound as at the edge of the domain: sliding along it would leave the reduced."""
        is_inside = self.model.box is None or self.model.box.contains(x)
        return self.model.probe(x) if is_inside else self.model.true_at(x, math.nan)

    def height(self, point: Model) -> float:
        return point.value - self.model.value

    def _fall(self, point: Model) -> float:
        return -self.height(point) if self._is_lower(point) else 0.0

    def distance(self, x: Array) -> float:
        return self.sampler.relative_length(x - self.x, self.x)

    def _noise_at(self, point: Model) -> float:
        """Terms that cancel grow with the step, and so does their rounding."""
        return self.noise * (1.0 + math.sqrt(diagonal_form(self.model, point.x - self.x) / self._terms))

    def _band(self, point: Model) -> float:
        """The height up to which f counts as level."""
        return MARGIN * NOISE_LEVELS * self._noise_at(point) + diagonal_form(self.model, GRAIN * self.x)

    @once
    def _promise_across(self) -> float:
        return dot(self.model.gradient, self.split.across(self.model.gradient))

    def _is_lower(self, point: Model) -> bool:
        g = self.model.gradient
        excused = self._promise_across + 2.0 * abs(dot(g, point.x - self.x)) if self.within_gtol else 0.0
        return self.height(point) < -self._noise_at(point) - excused
