"""Walking along the floor of a valley, to see by values whether f falls, rises or stays level."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, all_finite, dot
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import SOFT, Split
from almton_core.verdict.terrain import CLOSE, MARGIN, Terrain, energy

# Distances relative to the size of x: of the first sample; within which a rise is near x; and up to which
# a level walk goes at least.
FIRST, NEAR, FAR = 0.05, 16.0, 200.0
# The strides of a walk towards x and away from it. A fall is followed by doubling, which skips no basin.
INWARD, OUTWARD = 4.0, 16.0
# A line has left a curved valley too far behind if it rises by this share of what a stiff direction would.
BENT = 1e-2
# Caps: on the samples of a walk; on the steps down to the floor; and on the halvings that look for a dip
# at the end of a plateau, of which a third serve far from x.
MAX_SAMPLES, MAX_SETTLING, MAX_BISECTIONS = 100, 12, 18
# New Hessians on the way down, where the valley has turned too far for the one at x.
MAX_RENEWALS = 3
# From values in more variables than this, that many must serve for all walks together.
FEW_VARIABLES = 6
# Passes over the risen directions. Each uses shorter steps, and so has less rounding.
SWEEPS = 3


class End(Enum):
    FALL = auto()
    RISE = auto()
    LEVEL = auto()  # for as far as f is defined, continuous and clear of its noise
    BEND = auto()  # level, along a valley that curves away


class Walk(NamedTuple):
    """How a walk ended, and where. `first` is its first point on the floor."""

    end: End
    distance: float
    point: TaylorModel
    first: TaylorModel


class Floor:
    """f near a point, as a function of the soft directions alone: minimized across the stiff ones.

    `noise` is the least change in f that counts. A fall must also exceed `slack` and, if `excuses_slope`,
    twice what the gradient explains.
    """

    def __init__(self, terrain: Terrain, model: TaylorModel, split: Split, noise: float) -> None:
        self.terrain, self.model, self.split, self.noise = terrain, model, split, noise
        self._terms = energy(model, model.x) + abs(model.value) + noise
        self.slack, self.excuses_slope = 0.0, False
        is_dear = terrain.evaluator.by_values and model.x.size > FEW_VARIABLES
        self._hessians_left = MAX_RENEWALS if is_dear else math.inf
        # Points on soft directions in which f rose. Later walks minimize along those too.
        self.risen: list[TaylorModel] = []

    def walk(self, direction: Array) -> Walk:
        """The change in f that comes first in this direction."""
        x, t = self.model.x, FIRST
        point = self._sample(x + t * direction / self.terrain.relative_length(direction, x))
        while (
            t > EPS
            and self.split.has_stiff
            and not self._height(point) <= self._bent(t, BENT) + self.noise / SOFT
        ):
            t, point = t / INWARD, self._sample(x + (point.x - x) / INWARD)
        inward = [(t, first := self._conjugate(point, self.noise))]
        is_curved = point.value - first.value > self._bent(t, SOFT) and not self.risen
        while t > EPS and not self._is_level(point := inward[-1][1], self.noise):
            t /= INWARD
            inward.append((t, self.settle(self._sample(x + (point.x - x) / INWARD), self.noise)[0]))
        # The nearest change decides: a flat minimum is not given up for what lies beyond it.
        for t, point in reversed(inward):
            # A fall within the last digits of x says only that x is not quite on the floor.
            if self.split.has_stiff and self.terrain.relative_length(point.x - x, x) <= CLOSE * CLOSE:
                self.slack = max(self.slack, -2.0 * self._height(point))
            if self._is_clearly_lower(point):
                return Walk(End.FALL, t, self._follow(point), first)
            least = self.noise + (point is not first) * energy(self.model, EPS * self.terrain.size(x))
            if self._height(point) > least and self.is_real_rise(point, self.noise, 0):
                return Walk(End.RISE, t, point, first)
        if is_curved:
            return Walk(End.BEND, t, first, first)
        return Walk(*self._outward((first.x - x) / t, t), first)

    def polished(self) -> TaylorModel:
        """Newton's point in the stiff directions, if f is lower there."""
        model, step = self.model, self.split.across(self.model.gradient)
        point = self.terrain.probe(model.x - step) if dot(model.gradient, step) > self.noise else model
        return point if point.value < model.value else model

    def settle(
        self, point: TaylorModel, band: float, renewals: int = MAX_RENEWALS
    ) -> tuple[TaylorModel, bool]:
        """Down to the floor, or to within `band` of f(x); and whether the height that is left is real."""
        split = self.split
        for _ in range(MAX_SETTLING * split.has_stiff):
            if not abs(height := self._height(point)) > band:
                break
            if (
                gradient := self.terrain.gradient_at(
                    point, self.model, central=abs(height) < self.noise / SOFT
                )
            ) is None:
                return point, False
            if not all_finite(step := -split.across(gradient)):
                return point, False
            if (promise := -dot(gradient, step)) <= max(band, self.noise, CLOSE * abs(height)):
                break
            below = self.terrain.probe(point.x + step)
            # A quadratic with the Hessian at x gains half of the promise.
            is_as_promised = abs((point.value - below.value) / promise - 0.5) < 0.25
            point = below if below.value < point.value else point
            if abs(self._height(point)) <= band or (is_as_promised and promise <= abs(height) / MARGIN):
                break
            if not is_as_promised:
                if not (renewals and self._hessians_left and self.terrain.is_sound(point)):
                    return point, False
                split, renewals = Split(self.terrain, point, self.noise), renewals - 1
                split.count, self._hessians_left = self.split.count, self._hessians_left - 1
        else:
            return point, not split.has_stiff
        return point, True

    def is_real_rise(self, point: TaylorModel, band: float, renewals: int) -> bool:
        """Whether the floor itself is higher there, beyond the noise there."""
        point, is_real = self.settle(point, band, renewals)
        height = self._height(point)
        return is_real and height > band and height > self.terrain.noise_at(point, self.model)

    def _conjugate(self, point: TaylorModel, band: float, renewals: int = MAX_RENEWALS) -> TaylorModel:
        """Settle, and minimize along the risen directions by values: the Hessian cannot tell them apart."""
        point, probe = self.settle(point, band, renewals)[0], self.terrain.probe
        for other in self.risen * SWEEPS:
            if not (height := self._height(point)) > band:
                break
            step = (other.x - self.model.x) * math.sqrt(height / self._height(other))
            ahead, behind = (probe(point.x + side).value - point.value for side in (step, -step))
            if ahead + behind > 0.0:
                lower = self.settle(
                    probe(point.x - 0.5 * (ahead - behind) / (ahead + behind) * step), band, 0
                )[0]
                point = lower if lower.value < point.value else point
        return point

    def _outward(self, direction: Array, nearest: float) -> tuple[End, float, TaylorModel]:
        def band(t: float) -> float:
            # An error in the direction adds a rise, which was within the noise at the nearest point.
            error = min(self.noise * (t / nearest) ** 2, share * energy(self.model, t * direction))
            return self._grown_noise(t * direction) + error

        x, t, share = self.model.x, nearest, self.terrain.accuracy**2
        # The sizes may say nothing, so the walk also goes on until it has outgrown the terms of f.
        while t < FAR or (
            t * EPS < 1.0 and self.noise < self._grown_noise(t * direction) < NEAR * self.noise
        ):
            t *= OUTWARD
            point = self._sample(x + t * direction)
            if self.risen and not math.isnan(point.value):
                point = self._conjugate(point, self._grown_noise(t * direction))
                direction = (point.x - x) / t
            if self.is_lower(point):
                return End.FALL, t, self._follow(point)
            if not -MARGIN * self._least_fall(point) <= self._height(point) <= MARGIN * band(t):
                return self._search_end(direction, t, point, band)
        if self.is_lower(point := self._conjugate(point, self._grown_noise(t * direction), 0)):
            return End.FALL, t, self._follow(point)
        return End.LEVEL, t, point

    def _search_end(
        self, direction: Array, beyond: float, point: TaylorModel, band: Callable[[float], float]
    ) -> tuple[End, float, TaylorModel]:
        """Bisect between a level point and one that is not. A jump keeps its height, and a slope does not."""
        level, seen = beyond / OUTWARD, [(beyond, point)]
        for _ in range(MAX_BISECTIONS if beyond <= NEAR else MAX_BISECTIONS // 3):
            if self.is_lower(point):
                return End.FALL, beyond, self._follow(point)
            t = 0.5 * (level + beyond)
            seen.append((t, point := self._sample(self.model.x + t * direction)))
            level, beyond = (t, beyond) if self._is_level(point, MARGIN * band(t)) else (level, t)
        highs = sorted((self._height(point), t, point) for t, point in seen if self._height(point) > band(t))
        # The highest point on a slope stands out most from the noise, and the lowest is nearest to x.
        slope = [(t, point) for height, t, point in highs if height < 0.5 * highs[-1][0]]
        for t, point in slope[-1:] + slope[:-1][:1]:
            if self.is_real_rise(point, band(t), 0):
                return End.RISE, t, point
        return End.LEVEL, level, point

    def _follow(self, lowest: TaylorModel) -> TaylorModel:
        """Double the distance while f falls, and end at the bottom of a parabola."""
        x, best = self.model.x, lowest
        for _ in range(MAX_SAMPLES):
            further = self.settle(self.terrain.probe(x + 2.0 * (best.x - x)), 0.0, 0)[0]
            if not further.value < best.value:
                near, far = self._height(best), self._height(further)
                share = (far - 4.0 * near) / (2.0 * far - 4.0 * near)
                further = (
                    self.settle(self.terrain.probe(x + share * (best.x - x)), 0.0, 0)[0]
                    if share > 0.0
                    else best
                )
                best = further if further.value < best.value else best
                break
            best = further
        return best if best is lowest or self.is_lower(best) else lowest

    def _sample(self, x: Array) -> TaylorModel:
        """A walk ends at a bound as at the edge of the domain: sliding along it would leave the floor."""
        evaluator = self.terrain.evaluator
        is_inside = evaluator.box is None or evaluator.box.contains(x)
        return self.terrain.probe(x) if is_inside else TaylorModel(evaluator, x, math.nan)

    def _height(self, point: TaylorModel) -> float:
        return point.value - self.model.value

    def _bent(self, t: float, share: float) -> float:
        return self.noise + share * self.split.stiffest * t * t

    def _grown_noise(self, step: Array) -> float:
        """Terms that cancel grow with the step, and so does their rounding."""
        return self.noise * (1.0 + math.sqrt(energy(self.model, step) / self._terms))

    def _least_fall(self, point: TaylorModel) -> float:
        step = point.x - self.model.x
        slope = 2.0 * abs(dot(self.model.gradient, step)) if self.excuses_slope else 0.0
        return self._grown_noise(step) + self.slack + slope

    def _is_level(self, point: TaylorModel, band: float) -> bool:
        return -self._least_fall(point) <= self._height(point) <= band

    def _is_clearly_lower(self, point: TaylorModel) -> bool:
        fall = -self._height(point)
        return fall > self._least_fall(point) and fall > self.terrain.noise_at(point, self.model)

    def is_lower(self, point: TaylorModel) -> bool:
        """Whether f is lower beyond the noise at both points, and has derivatives there."""
        return self._is_clearly_lower(point) and self.terrain.is_sound(point)
