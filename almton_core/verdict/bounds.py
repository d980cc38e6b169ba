"""The test at the bounds: f must rise off each one.

    a bound is firm if the gradient pushes x against it and f rises off it in proportion to the distance;
    otherwise it is weak (its multiplier is zero), and curvature must decide

x is strict at its weak bounds if it passes the strict test with those bounds removed. If it does not, each
set of weak bounds is released in turn, in search of a lower point. If none is found, x can be a singular
minimizer.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.spectrum import absolute_product
from almton_core.linalg.vectors import generic_direction, largest
from almton_core.models.model import FaceModel, Model
from almton_core.verdict.curvature import is_confirmed
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import CLEARLY, CLOSE, FIRST_STRIDE, Scales, term_size
from almton_core.verdict.spectrum import SOFT, Split
from almton_core.verdict.walk import fall_along

# At most this many sets of weak bounds are tried, which is all of them for up to six bounds. For more, no
# test is both complete and fast.
FEW_BOUNDS = 6
MOST_FACES = 2**FEW_BOUNDS
# At twice the distance a slope gives twice the rise, and curvature four times. This lies between.
STEEP = 2.5


class ActiveBounds:
    """The bounds that x is on. `inward` leads off each. `weak` marks the weak ones, and `free`
    the variables on none. The rest are on firm bounds.
    """

    def __init__(self, scales: Scales, model: Model) -> None:
        box, x, size = model.box, model.x, scales.size(model.x)
        assert box is not None
        self._scales, self._model = scales, model
        below, above = x - box.lower, box.upper - x
        room = np.minimum(size, np.maximum(above, below))
        # A variable is as good as on its bound if f could not tell the difference.
        gap, curvatures = np.minimum(below, above), np.abs(model.whole_hessian.diagonal())
        # Where f is zero it has no rounding. The last term then stands in: what a move of 1e-9 of x changes,
        # but at most 1e-18 of the run's gain.
        unseen = CLEARLY * scales.rounding(model) + min(
            term_size(model, CLOSE**1.5 * size), CLOSE**3 * scales.gain(model)
        )
        is_near = (gap <= CLOSE * room) & ~(gap * (np.abs(model.whole_gradient) + gap * curvatures) > unseen)
        self.inward: Array = np.where(below <= above, room, -room) * is_near
        bend = np.nan_to_num(absolute_product(model.whole_hessian, room), posinf=0.0)
        slight = (CLOSE + scales.accuracy**0.5) * bend * room + CLEARLY * scales.rounding(model)
        # A slope is slight if the curvature would undo it over a move of CLOSE, or if it is lost in rounding.
        self.weak: Mask = (self.inward != 0.0) & (np.abs(model.whole_gradient) * room <= slight)
        if model.free is not None:
            # Values of f decide where the slope is slight beside the curvature, or comes from differences.
            is_differenced = scales.evaluator.oracle.by_values
            doubtful = np.flatnonzero(~model.free & (self.inward != 0.0) & (self.weak | is_differenced))
            for i in doubtful if is_differenced else doubtful[:MOST_FACES]:
                self.weak[i] = not self._rises_steeply(i)
        self.free: Mask = ~self.weak if model.free is None else model.free & ~self.weak

    def _rises_steeply(self, i: int) -> bool:
        """Whether f rises off this variable's bound with a slope, and not only by curvature."""
        scales, model = self._scales, self._model
        step = CLOSE * self.inward * (np.arange(model.x.size) == i)
        near, far = (model.probe(model.x + k * step).value - model.value for k in (1.0, 2.0))
        return scales.rounding(model) < near < far < STEEP * near

    def contradicts_gradient(self) -> bool:
        """Whether f falls off some firm bound, although the gradient says that it rises.

        One step off them all clears them, if each adds the same to its rise and less than that is missing.
        """
        scales, model = self._scales, self._model
        steps = CLOSE * self.inward * ~(self.free | self.weak)
        if not (firm := np.flatnonzero(steps)).size:
            return False
        rises = np.abs(model.whole_gradient * steps)[firm]
        if firm.size > 1 and scales.evaluator.oracle.has_users_gradient:
            least = float(rises.min())
            equal = np.zeros(steps.size)
            equal[firm] = steps[firm] * least / rises
            rise = model.probe(model.x + equal).value - model.value
            if least > CLEARLY * scales.rounding(model) and rise > (firm.size - 0.5) * least:
                return False
            groups = np.array_split(firm[np.argsort(rises)], min(firm.size, MOST_FACES))
        else:
            groups = [firm]
        return any(
            self._falls_after(np.where(np.isin(np.arange(steps.size), each), steps, 0.0)) for each in groups
        )

    def _falls_after(self, step: Array) -> bool:
        scales, model = self._scales, self._model
        fall = model.value - model.probe(model.x + step).value
        return fall > scales.rounding(model) and fall > scales.noise(model)

    def is_strict(self, within_gtol: bool) -> bool:
        """Whether x would be a strict minimizer even without the weak bounds."""
        scales, loose = self._scales, FaceModel(self._model, self.free | self.weak)
        return not self.weak.any() or is_confirmed(
            scales, loose, loose.hessian_solver, scales.rounding(loose), within_gtol=within_gtol
        )

    def lower_point(self) -> Model | None:
        """A lower point off some of the weak bounds, or None.

        If the Hessian curves down in a direction that stays inside the box, then so does the lowest
        eigenvector on some face of the box. So the faces are tried one by one.
        """
        scales = self._scales
        model, noise, is_convex = self._model, scales.noise(self._model), False
        for released in islice(self._sets(), MOST_FACES):
            # Straight off these bounds, for a fall that the Hessian does not show.
            off = self.inward * released * np.abs(generic_direction(released.size))
            for point in (model.probe(model.x + share * off) for share in (FIRST_STRIDE, FIRST_STRIDE**3)):
                if point.value < model.value - CLEARLY * noise and point.can_be_iterate():
                    return point
            if is_convex:
                continue
            split = Split(scales, FaceModel(model, self.free | released), noise)
            # If the Hessian is convex with all weak bounds released, it is so on every smaller face too.
            is_convex = released.sum() > FEW_BOUNDS and split.values[0] > -SOFT - scales.accuracy
            mixture = split.soft_part(off)
            for way in (split.soft[0], -split.soft[0], mixture):
                way = np.where(way * self.inward < 0.0, 0.0, way)
                if largest(way * released) > 0.0:
                    lower = fall_along(ReducedFunction(scales, split, noise), way)
                    if lower is not None and lower.can_be_iterate():
                        return lower
        return None

    def _sets(self) -> Iterator[Mask]:
        """The sets of weak bounds to release: all together, then each one, each pair and so on."""
        yield self.weak
        curvatures = self._model.whole_hessian.diagonal() * self.inward**2
        places = sorted(np.flatnonzero(self.weak), key=curvatures.__getitem__)
        for count in range(1, len(places)):
            for chosen in combinations(places, count):
                yield np.isin(np.arange(self.weak.size), chosen)
