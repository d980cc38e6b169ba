"""The reduced function: f along the soft directions, minimized across the stiff ones.

    height(y)  =  min over stiff steps w of f(y + w),  minus f(x)

In a curved valley every straight line from x rises, even if the valley's floor is level or falls. So each
sample is first brought down to the floor, by Newton's steps with the Hessian at x. A height counts as

    lower   if  height < -noise
    higher  if  height >  MARGIN * tolerance,   where  tolerance = MARGIN * CLEARLY * noise

and otherwise as level. A fall needs less evidence than a rise, since it only sends the run on, while a rise
is evidence for success. The searches use the tolerance itself, or less, to tell when they have found the
floor.

The noise level grows with the distance from x, since the terms that cancel in f do.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.vectors import EPS, dot
from almton_core.models.model import Model
from almton_core.verdict.noise import CLEAR, MARGIN, OFFSETS
from almton_core.verdict.scales import CLEARLY, FIRST_STRIDE, RIPPLE, X_RESOLUTION, Scales, term_size
from almton_core.verdict.spectrum import Split
from almton_core.verdict.strict import MISMATCH

# Caps on the steps down to the floor, and on the values in one line search.
MAX_STEPS, MAX_VALUES = 16, 8
# A line search places its minimum to this share of its reach.
LINE_TOLERANCE = 1e-2
# The floor is found once this share of the height is left, or a step promises less than that share.
LEFT_OVER, LEAST_PROMISE = 1e-9, 1e-6
# A forward difference goes this many times as far as the step over which curvature lifts f by its noise.
FORWARD = 20.0


class FloorPoint(NamedTuple):
    """A point on the floor, and the `drop` in f on the way there. `rise` is 0 if it is level or lower, and
    NaN if the floor was not found."""

    point: Model
    rise: float
    drop: float


class ReducedFunction:
    """Around the point of a `Split`. If that is `within_gtol`, a fall that its gradient explains is none."""

    def __init__(self, scales: Scales, split: Split, noise: float, *, within_gtol: bool = False) -> None:
        self.scales, self.split, self.noise, self.within_gtol = scales, split, noise, within_gtol
        self.model, self.x = split.model, split.model.x
        # Whether the walks have found it level along a generic soft direction, and so along all.
        self.is_level = False
        # The size of the terms that make up f at x.
        self.terms = term_size(self.model, self.x) + abs(self.model.value) + noise

    def height(self, point: Model) -> float:
        return point.value - self.model.value

    def distance(self, x: Array) -> float:
        return self.scales.relative_length(x - self.x, self.x)

    def tolerance(self, point: Model) -> float:
        """The height up to which this point counts as level."""
        return MARGIN * CLEARLY * self._noise_at(point) + term_size(self.model, X_RESOLUTION * self.x)

    def is_lower(self, point: Model) -> bool:
        slope = abs(dot(self.model.gradient, point.x - self.x))
        explained = self._stiff_promise + 2.0 * slope if self.within_gtol else 0.0
        return self.height(point) < -self._noise_at(point) - explained

    def fall(self, point: Model) -> float:
        """How much lower this point is, or 0 if it does not count as lower."""
        return -self.height(point) if self.is_lower(point) else 0.0

    def is_worth_a_move(self, point: Model) -> bool:
        step, fall = point.x - self.x, -self.height(point)
        return self.is_lower(point) and not self.scales.is_negligible(self.model, step, fall)

    def _noise_at(self, point: Model) -> float:
        return self.noise * (1.0 + math.sqrt(term_size(self.model, point.x - self.x) / self.terms))

    @once
    def _stiff_promise(self) -> float:
        return dot(self.model.gradient, self.split.solve_stiff(self.model.gradient))

    def sample(self, x: Array) -> Model:
        """f at x, or NaN beyond a bound. A point that was moved onto the bound would be off the line."""
        is_inside = self.model.box is None or self.model.box.contains(x)
        return self.model.probe(x) if is_inside else self.model.true_at(x, math.nan)

    def floor_below(self, start: Model) -> FloorPoint:
        """The point of the floor below a sample, and what its height shows."""
        point, is_found = self.minimize_stiff(start)
        drop = start.value - point.value
        limit = self.tolerance(start) / MARGIN + LEAST_PROMISE * abs(self.height(start))
        if self.height(point) <= limit:
            return FloorPoint(point, 0.0, drop)
        # Steps that did not find the floor may have led anywhere, so their end is of no use.
        return FloorPoint(point, self.height(point), drop) if is_found else FloorPoint(start, math.nan, drop)

    def minimize_stiff(self, point: Model, split: Split | None = None) -> tuple[Model, bool]:
        """Newton's steps in the stiff directions. Also returns whether f fell as they promised.

        If it did not, the Hessian no longer holds here, and the height that is left means nothing.
        """
        split, enough = split or self.split, self.noise + LEFT_OVER * self.height(point)
        for _ in range(MAX_STEPS * split.has_stiff):
            height = abs(self.height(point))
            if not height > enough or (gradient := self._gradient(point, split)) is None:
                break
            predicted = 0.5 * dot(gradient, step := split.solve_stiff(gradient))
            if 2.0 * predicted <= MARGIN * self.noise + LEAST_PROMISE * height:
                return point, True
            below = self.model.probe(point.x - step)
            is_as_promised = abs(point.value - below.value - predicted) < MISMATCH * predicted + self.noise
            point = min(point, below, key=self.height)
            # Once a step takes off only a small share of the height, further ones will not remove it.
            if not is_as_promised or 2.0 * MARGIN * predicted <= height:
                return point, is_as_promised
        return point, not split.has_stiff

    def _gradient(self, point: Model, split: Split) -> Array | None:
        """The gradient, or at least its part in the stiff directions. None if the user's code fails there."""
        evaluator, box = self.scales.evaluator, self.model.box
        if (
            evaluator.oracle.by_values
            and box is None
            and split.count > 1
            and (stiff := split.stiff) is not None
        ):
            return self._stiff_gradient(point, *stiff)

        def gradient(x: Array) -> Array:
            whole = evaluator.rough_gradient(x, point.value, self.model.hessian.diagonal(), central=False)
            return whole if box is None else np.where(box.held(x, whole), 0.0, whole)

        return evaluator.attempt(gradient, point.x)

    def _stiff_gradient(self, point: Model, steps: Array, images: Array) -> Array:
        """From one value for each stiff direction. `Split.stiff` gives the steps and their images."""
        length = FORWARD * math.sqrt(
            self.noise + EPS * abs(point.value) + EPS * math.sqrt(abs(point.value) * self.terms)
        )
        changes = np.array([self.model.probe(point.x + length * step).value - point.value for step in steps])
        # The curvature adds length^2 / 2 to each change.
        gradient: Array = (changes / length - 0.5 * length) @ images
        return gradient

    def line_minimum(self, point: Model, reach: Array) -> Model:
        """The lowest point of the floor that Brent's method finds within `reach` on either side."""
        seen = [point]

        def height(share: float) -> float:
            seen.append(self.minimize_stiff(self.sample(point.x + share * reach))[0])
            return math.inf if math.isnan(seen[-1].value) else self.height(seen[-1])

        minimize_scalar(height, bounds=(-1.0, 1.0), options={"maxiter": MAX_VALUES, "xatol": LINE_TOLERANCE})
        return min(seen, key=self.height)

    def grows_from_x(self, point: Model) -> bool:
        """Whether the floor grows by about one factor, of at least 3, over each of the last two doublings."""
        heights = [self.height(point)]
        for share in (0.5, 0.25):
            nearer = self.minimize_stiff(self.sample(self.x + share * (point.x - self.x)))[0]
            if not self.noise < self.height(nearer) < heights[-1] / 3.0:
                return False
            heights.append(self.height(nearer))
        return 0.5 < heights[0] / heights[1] * heights[2] / heights[1] < 2.0

    def is_ripple_towards(self, point: Model, *, after_level: bool) -> bool:
        """Whether the rise to this point is only rounding, by the floor's heights over at least a stride.

        That stride begins at x, or at the point itself if the floor was level before it.
        """
        if RIPPLE * self.scales.gain(self.model) < self.height(point):
            return False
        stride = max(FIRST_STRIDE / self.distance(point.x), 1.0) * (point.x - self.x)
        starts = [self.sample((point.x if after_level else self.x) + share * stride) for share in OFFSETS[1:]]
        points = [self.minimize_stiff(each)[0] for each in starts]
        heights = [self.height(each) for each in points]
        # A real rise that begins so close to x is far higher a whole stride away.
        if CLEAR * self.distance(point.x) < FIRST_STRIDE and max(heights) < CLEAR * self.height(point):
            return True
        # Where the valley bends, its floor is found only to a share of the way down to it.
        drop = max(start.value - end.value for start, end in zip(starts, points, strict=True))
        blur = self.tolerance(point) + FIRST_STRIDE**2 * drop
        return max(heights, default=0.0) > blur and self.scales.is_ripple(self.model, heights, blur)

    def is_level_at(self, x: Array, count: int, hessians: int = MAX_STEPS) -> bool:
        """Whether the floor below a distant point is level. That needs Hessians taken over there.

        `count` of their directions are soft.
        """
        limit = MARGIN * self.noise + LEAST_PROMISE * self.height(point := self.model.probe(x))
        for _ in range(hessians):
            if not point.can_be_iterate():
                break
            split = Split(self.scales, point, self.noise, count)
            before, point = self.height(point), self.minimize_stiff(point, split)[0]
            # Another Hessian is worth its cost only while the height keeps falling.
            if not limit < self.height(point) < (1.0 - FIRST_STRIDE) * before:
                break
        return abs(self.height(point)) <= limit
