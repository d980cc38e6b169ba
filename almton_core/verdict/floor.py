"""Walking along the floor of a valley, to see by values whether f falls, rises or stays level."""

import math
from typing import NamedTuple

from scipy.optimize import minimize_scalar

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, dot
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import FIRST, NOISE_LEVELS, SOFT, Split
from almton_core.verdict.terrain import CLOSE, MARGIN, NEARBY, Terrain, energy

# The strides of a walk towards x and away from it, and the multiple of the size of x that it must reach.
INWARD, OUTWARD, FAR = 4.0, 16.0, 200.0
# A line has left a curved valley too far behind if it rises by this share of what a stiff direction would.
BENT = 1e-2
ONSET = 1e-4
# Caps: on the doublings along a fall, and on the steps of any other search.
MAX_DOUBLINGS, MAX_STEPS = 100, 16


class Walk(NamedTuple):
    """How far f stayed level, in sizes of x, and the point at which it then fell or rose, if it did."""

    level: float
    lower: TaylorModel | None = None
    higher: TaylorModel | None = None
    bends: bool = False


class Floor:
    """f near a point, as a function of the soft directions alone: minimized across the stiff ones.

    A fall must exceed `noise`, what is left to gain across, and if `excuses_slope`, twice what g explains.
    """

    def __init__(
        self, terrain: Terrain, model: TaylorModel, split: Split, noise: float, excuses_slope: bool = False
    ) -> None:
        self.terrain, self.model, self.split, self.noise = terrain, model, split, noise
        self._excuses_slope, self._slack = excuses_slope, dot(model.gradient, split.across(model.gradient))
        self._terms = energy(model, model.x) + abs(model.value) + noise
        # Points at which f rose. Later walks also minimize towards those: the Hessian cannot part them.
        self.risen: list[TaylorModel] = []

    def walk(self, direction: Array) -> Walk:
        """The first change in f in this direction."""
        x, level = self.model.x, self.model
        stiffest = self.split.stiffest if self.split.has_stiff else math.inf
        line = [self._sample(x + FIRST * direction / self.terrain.relative_length(direction, x))]
        while not abs(self.height(line[-1])) <= NOISE_LEVELS * self.noise and FIRST > EPS * INWARD ** len(
            line
        ):
            line.append(self._sample(x + (line[-1].x - x) / INWARD))
        nearest = next(filter(self._is_lower, reversed(line)), None)
        if nearest and (lower := self._follow(nearest)):
            return Walk(0.0, lower)
        near = (
            p for p in line if self.height(p) <= self.noise / SOFT + BENT * stiffest * self.distance(p.x) ** 2
        )
        found = (each for each in map(self._deepen, near) if not math.isnan(each[1]))
        point, rise, drop = next(found, (line[-1], math.nan, 0.0))
        error = SOFT * stiffest * self.distance(point.x) ** 2
        for _ in range(MAX_STEPS):
            if not rise <= self._band(point) or self._is_lower(point):
                return self._first_change(level, point)
            level, step, t = point, point.x - x, self.distance(point.x)
            # A valley that bends cannot be walked far.
            if drop > self._band(point) + error:
                return Walk(t, bends=True)
            # The sizes may say nothing, so the walk also goes on until it has outgrown the terms of f.
            if t >= FAR and not EPS < energy(self.model, step) / self._terms < FAR:
                break
            error = 2.0 * OUTWARD**2 * abs(self.height(point))
            point, rise, drop = self._deepen(self._sample(x + OUTWARD * step))
        return Walk(self.distance(level.x))

    def _first_change(self, level: TaylorModel, beyond: TaylorModel) -> Walk:
        """Bisect for where a change sets in. A slope is smooth there; underflow is rough, and a jump sheer."""
        point, top = beyond, 0.0
        for _ in range(MAX_STEPS if self.distance(level.x) <= 1.0 else MAX_STEPS // 4):
            top = max(top, change := abs(self.height(point)))
            if level is self.model and self._is_lower(point) and (lower := self._follow(point)):
                return Walk(0.0, lower)
            small = max(top * (0.5 if level is self.model else ONSET), MARGIN * self._band(point))
            is_level = self._is_level(point, 1.0 / MARGIN)
            if not is_level and change < small:
                point, rise, _ = self._deepen(point)
                if self._is_lower(point):
                    lower = self._follow(point) if self._is_steady(point) else None
                    if lower and self.terrain.is_sound(lower):
                        return Walk(0.0, lower)
                if not (is_level := rise == 0.0):
                    return Walk(self.distance(level.x), None, point if rise > 0.0 and self._is_steady(point) else None)
            level, beyond = (point, beyond) if is_level else (level, point)
            point = self._sample(0.5 * (level.x + beyond.x))
        return Walk(self.distance(level.x))

    def _settle(self, point: TaylorModel, split: Split | None = None) -> tuple[TaylorModel, bool]:
        """Down to the floor by steps with one Hessian, and whether the height that is left is real."""
        split, enough = split or self.split, self.noise + CLOSE**1.5 * self.height(point)
        for _ in range(MAX_STEPS * split.has_stiff):
            if not abs(height := self.height(point)) > enough:
                break
            if (gradient := self.terrain.gradient_at(point, self.model)) is None:
                break
            if (
                promise := dot(gradient, step := split.across(gradient))
            ) <= MARGIN * self.noise + CLOSE * abs(height):
                return point, True
            below = self.terrain.probe(point.x - step)
            gain, point = point.value - below.value, below if below.value < point.value else point
            # A quadratic with this Hessian gains half of the promise.
            is_as_promised = abs(gain - 0.5 * promise) < 0.25 * promise + self.noise
            if not is_as_promised or promise <= abs(height) / MARGIN:
                return point, is_as_promised
        return point, not split.has_stiff

    def _deepen(self, start: TaylorModel) -> tuple[TaylorModel, float, float]:
        """The point on the floor; its rise, 0 if it is level and NaN if not known; and what settling gained."""
        point, is_real = self._settle(start)
        drop = start.value - point.value
        level = NOISE_LEVELS * self._noise_at(start) + CLOSE * max(0.0, self.height(start))
        for other in self.risen * 2:
            if is_real and (height := self.height(point)) > level:
                reach = INWARD * max(1.0, math.sqrt(height / self.height(other))) * (other.x - self.model.x)
                point, is_real = self._settle(self._bottom(point, reach))
        return (
            point,
            0.0 if self.height(point) <= level else self.height(point) if is_real else math.nan,
            drop,
        )

    def is_level_at(self, places: list[Array]) -> bool:
        """Whether the floor is level at the first place where that can be told, with Hessians of its own."""
        point, is_real = self.terrain.probe(places[0]), False
        straight = self._sample(self.model.x + self.split.soft_part(point.x - self.model.x))
        if abs(self.height(self._deepen(straight)[0])) <= MARGIN * self.noise + CLOSE * self.height(point):
            return True
        for x in places:
            if not is_real:
                point = min(point, self.terrain.probe(x), key=self.height)
            if not self.terrain.is_sound(point):
                break
            level, split = (
                MARGIN * self.noise + CLOSE * self.height(point),
                Split(self.terrain, point, self.noise),
            )
            split.count = max(1, self.split.count - len(self.risen))
            point, is_real = self._settle(point, split)
            if abs(self.height(point)) <= level:
                return True
        return False

    def _bottom(self, point: TaylorModel, reach: Array) -> TaylorModel:
        """The lowest point that Brent's method finds within `reach` on either side."""
        seen = [point]

        def height(share: float) -> float:
            seen.append(self._settle(self._sample(point.x + share * reach))[0])
            return math.inf if math.isnan(seen[-1].value) else self.height(seen[-1])

        minimize_scalar(height, bounds=(-1.0, 1.0), options={"maxiter": MAX_STEPS, "xatol": CLOSE**0.5})
        return min(seen, key=lambda each: each.value)

    def _follow(self, point: TaylorModel) -> TaylorModel | None:
        """The bottom of a fall, by doubling, which skips no basin. None if it is only the last digits of x."""
        x, best = self.model.x, point
        for _ in range(MAX_DOUBLINGS):
            further = self._settle(self.terrain.probe(x + 2.0 * (best.x - x)))[0]
            if not further.value < best.value - self.noise:
                break
            best = further
        if not self.is_worth_a_move(best):
            return point if best is not point and self.is_worth_a_move(point) else None
        return self._bottom(best, best.x - x)

    def is_worth_a_move(self, point: TaylorModel) -> bool:
        is_trifling = self.terrain.is_trifling(self.model, point.x - self.model.x, -self.height(point))
        return self._is_lower(point) and not is_trifling and self._is_steady(point)

    def _is_steady(self, point: TaylorModel) -> bool:
        """Far from x, the noise may be many times that at x."""
        return abs(self.height(point)) > self.terrain.noise_at(point, self.model)

    def _sample(self, x: Array) -> TaylorModel:
        """A walk ends at a bound as at the edge of the domain: sliding along it would leave the floor."""
        evaluator = self.terrain.evaluator
        is_inside = evaluator.box is None or evaluator.box.contains(x)
        return self.terrain.probe(x) if is_inside else TaylorModel(evaluator, x, math.nan)

    def height(self, point: TaylorModel) -> float:
        return point.value - self.model.value

    def distance(self, x: Array) -> float:
        return self.terrain.relative_length(x - self.model.x, self.model.x)

    def _noise_at(self, point: TaylorModel) -> float:
        """Terms that cancel grow with the step, and so does their rounding."""
        return self.noise * (1.0 + math.sqrt(energy(self.model, point.x - self.model.x) / self._terms))

    def _band(self, point: TaylorModel) -> float:
        return MARGIN**2 * NOISE_LEVELS * self._noise_at(point)

    def _least_fall(self, point: TaylorModel) -> float:
        slope = 2.0 * abs(dot(self.model.gradient, point.x - self.model.x)) if self._excuses_slope else 0.0
        return self._noise_at(point) + self._slack * self._excuses_slope + slope

    def _is_lower(self, point: TaylorModel) -> bool:
        return self.height(point) < -self._least_fall(point)

    def _is_level(self, point: TaylorModel, share: float = 1.0) -> bool:
        return -self._least_fall(point) <= self.height(point) <= share * self._band(point)
