"""Judging a point that derivatives alone cannot: a saddle, a flat minimum or a plateau."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.linalg.spectrum import absolute_product, lowest_eigenpairs, shifted_solver
from almton_core.linalg.vectors import EPS, SEED, TINY, all_finite, dot, largest, norm
from almton_core.result import Status
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.probes import End, Walk, walk
from almton_core.verdict.terrain import ROUNDING_MARGIN, Terrain
from almton_core.verdict.verdict import Verdict

# An eigenvalue of the Hessian with unit diagonal below this marks a direction to walk.
SOFT = 1e-6
# A variable is soft too if changing it by its whole size moves f by fewer noise levels than this.
FAINT = 1e4
# Second-order test: the most negative curvature allowed, relative to the largest.
NEGATIVE_CURVATURE = 1e-8
# Eigenvectors walked, at least and at most, and random mixtures of the soft ones.
FEWEST_WALKED, MOST_WALKED, MIXTURES = 2, 12, 6
POWER_ITERATIONS = 3
# The relative step of a second difference of gradients, near the fourth root of the rounding error.
BEND_STEP = 1e-3
# A rise within this distance, opposite a walk that stays level 64 times as far, is no rounding error.
NEAR_RISE = 16.0
# A path that is level beyond this relative distance follows a valley of minima, not a quartic's floor.
LEVEL_FLOOR = 1e-4
# Relative distances of the outposts along such a valley: short of zero, and past it.
FAR_OUTPOSTS = (0.7, -0.7, 1.5, -1.5)
# Those along any other soft direction, whose valley may bend in a way that no parabola follows.
NEAR_OUTPOSTS = (0.01, -0.01)
# Soft directions beyond the walked ones are sampled at these distances alone, up to this many of them.
GLANCES, MOST_GLANCED = (1e-3, -1e-3, 0.05, -0.05), 1000
# More rounding errors than this in f are too many to call a level direction a minimum.
BLURRED = 1e3
# The edge of the domain is at x if it is within this relative distance.
AT_EDGE = 1e-6


class Neighbourhood:
    """The directions in which f may still fall, in variables that give the Hessian a unit diagonal."""

    def __init__(self, terrain: Terrain, model: TaylorModel, noise: float) -> None:
        self.terrain, self.model, self.noise = terrain, model, noise
        self.size = terrain.size(model.x)
        self.accuracy = terrain.accuracy
        self.stiffest = float((absolute_product(model.hessian, self.size) * self.size).max())
        self.units = self._units(max(FAINT / SOFT * noise, EPS * self.stiffest))
        scaled = self._scaled(self.units)
        values, self.vectors = lowest_eigenpairs(scaled, MOST_WALKED)
        self.lowest = float(values[0])
        self.soft = self.vectors[values <= SOFT + self.accuracy]
        self.solve = shifted_solver(scaled, max(-2.0 * self.lowest, self.accuracy))
        self.newton = -self.units * self.solve(self.units * model.gradient)

    def explore(self, within_gtol: bool) -> Verdict:
        """Walk each direction both ways. A fall gives a lower point; otherwise the tests decide."""
        stationary = self.terrain.is_stationary(self.model, self.newton, self.noise)
        one_sided = at_edge = False
        outposts: list[Array] = []
        level_everywhere = self.stiffest <= FAINT * self.noise
        for direction, bend, is_soft in self._paths():
            pair = [self._walk(sign * direction, None) for sign in (1.0, -1.0)]
            ends = {each.end for each in pair}
            lopsided = ends == {End.RISE, End.NOTHING} and min(each.distance for each in pair) <= NEAR_RISE
            one_sided |= lopsided or any(each.lowest and each.end is End.NOTHING for each in pair)
            level_everywhere &= End.RISE not in ends
            level = min(each.distance for each in pair)
            if End.RISE in ends and (curve := bend()) is not None:
                pair += [self._walk(sign * direction, curve) for sign in (1.0, -1.0)]
                level = max(level, min(each.distance for each in pair[2:]))
            lower = [each.lowest for each in pair if each.lowest and self._refutes(each.lowest, within_gtol)]
            if lower:
                status = Status.SADDLE if within_gtol or stationary else Status.STALLED
                return Verdict(status, min(lower, key=lambda point: point.value))
            at_edge |= any(each.end is End.BOUNDARY and each.distance <= AT_EDGE for each in pair)
            if level > LEVEL_FLOOR:
                outposts += [self.model.x + t * direction for t in FAR_OUTPOSTS]
            elif is_soft and len(self.soft) < direction.size:
                outposts += [self.model.x + t * direction for t in NEAR_OUTPOSTS]
        if at_edge or not (within_gtol or stationary):
            return Verdict(Status.STALLED)
        if one_sided or level_everywhere:
            return Verdict(Status.FLAT)
        if (down := self._way_down()) is not None:
            # The Hessian vouches for this fall, which may be far below what rounding other variables does.
            rounding = self.terrain.rounding(self.model)
            walks = (
                walk(self.terrain, self.model, rounding, partial(np.multiply, side)) for side in (down, -down)
            )
            return Verdict(Status.SADDLE, next((each.lowest for each in walks if each.lowest), None))
        strict = not len(self.soft) and self.model.newton_step is not None
        if not strict and self._is_blurred():
            return Verdict(Status.NOISY, noise=self.noise)
        return Verdict(Status.CONVERGED, None, strict, self.noise, () if within_gtol else outposts)

    def _walk(self, direction: Array, bend: Array | None) -> Walk:
        if bend is None:
            return walk(self.terrain, self.model, self.noise, lambda t: t * direction)
        return walk(self.terrain, self.model, self.noise, lambda t: t * direction + t * t * bend)

    def _refutes(self, lower: TaylorModel, within_gtol: bool) -> bool:
        """Within gtol, a fall counts only if it is steeper than the gradient explains."""
        tangent = min(0.0, dot(self.model.gradient, lower.x - self.model.x))
        return not within_gtol or lower.value - self.model.value < 2.0 * tangent - self.noise

    def _way_down(self) -> Array | None:
        """A direction whose curvature is negative beyond the error of the Hessian."""
        model, terrain = self.model, self.terrain
        direction = self._stretched(self.units * self.vectors[0])
        scale = max(self.stiffest, terrain.start_value - model.value)
        if dot(direction, model.hessian @ direction) < -(NEGATIVE_CURVATURE + self.accuracy) * scale:
            return direction
        if terrain.evaluator.oracle.hessian_accuracy or model.newton_step is not None or not self.stiffest:
            return None
        # An exact Hessian is exact in its small entries too, but for the error in x.
        units = self._units(EPS**4 * self.stiffest)
        values, vectors = lowest_eigenpairs(self._scaled(units), 1)
        direction = self._stretched(units * vectors[0])
        error = ROUNDING_MARGIN * (EPS * self.size + np.abs(self.newton))
        doubt = dot(np.abs(self._third(direction)), error)
        return direction if values[0] < -SOFT and dot(direction, model.hessian @ direction) < -doubt else None

    def _units(self, floor: float) -> Array:
        """Lengths that give the Hessian a unit diagonal, but for entries below the floor."""
        stiffness = np.abs(self.model.hessian.diagonal()) * self.size**2
        units: Array = self.size / np.sqrt(np.maximum(stiffness, max(floor, TINY / EPS)))
        return units

    def _scaled(self, units: Array) -> SymmetricMatrix:
        scaling = sparse.diags_array(units)
        return as_symmetric(scaling @ self.model.hessian.export() @ scaling)

    def _is_blurred(self) -> bool:
        """Whether directions look level only because f has far more noise than its terms explain."""
        terrain, model = self.terrain, self.model
        fall = min(self.stiffest, terrain.start_value - model.value)
        terms = abs(model.value) + terrain.granularity(model, 1.0) + max(fall, 0.0)
        explained = BLURRED * terrain.evaluator.oracle.precision * terms + terrain.negligible(model)
        return terms > 0.0 and terrain.noise(model) > explained + 2.0 * TINY

    def _stretched(self, direction: Array) -> Array:
        result: Array = direction / largest(direction / self.size)
        return result

    def _paths(self) -> Iterator[tuple[Array, Callable[[], Array | None], bool]]:
        """Each direction, a function for the bend of its valley, and whether it is a soft one."""
        for number, vector in enumerate(self._scaled_directions()):
            direction = self._stretched(self.units * vector)
            yield direction, partial(self._bend, vector, direction), number < len(self.soft)
        # The way that the run came is the way on, if it was heading for infinity.
        travelled = self.model.x - self.terrain.start
        descents = self.newton, -self.units * (self.units * self.model.gradient), travelled
        for descent in chain(descents, filter(self._falls, islice(self._left_over(), MOST_GLANCED))):
            if descent.any() and all_finite(direction := self._stretched(descent)):
                yield direction, lambda: None, False

    def _bend(self, vector: Array, direction: Array) -> Array | None:
        """The second-order term of the parabola that follows the floor of the valley."""
        if len(self.soft) == direction.size:
            return None
        pull = self._across(vector, self.units * self._third(direction))
        bend = -0.5 * self.units * self._across(vector, self.solve(pull))
        return bend if all_finite(bend) and self.terrain.relative_length(bend, self.model.x) > SOFT else None

    def _left_over(self) -> Iterator[Array]:
        """The soft directions that are too many to walk: eigenvectors, or axes if those are not known."""
        n = self.size.size
        if len(self.vectors) == n:
            yield from self.units * self.soft[MOST_WALKED:]
        elif len(self.soft) >= MOST_WALKED:
            for index in np.flatnonzero(np.abs(self.model.hessian.diagonal()) * self.units**2 <= SOFT):
                yield np.eye(1, n, int(index))[0]

    def _falls(self, direction: Array) -> bool:
        direction, bar = self._stretched(direction), self.model.value - self.noise
        return any(self.terrain.value(self.model.x + t * direction) < bar for t in GLANCES)

    def _third(self, direction: Array) -> Array:
        """T[direction, direction]. Differences at a degenerate point itself have no length to go by."""
        model, terrain = self.model, self.terrain
        if not terrain.evaluator.oracle.hessian_accuracy:
            return model.third.vector(direction, direction)
        total = -2.0 * model.gradient
        for x in (model.x + BEND_STEP * direction, model.x - BEND_STEP * direction):
            side = terrain.model_at(x, terrain.value(x))
            total += math.nan if math.isnan(side.value) else side.gradient
        return total / BEND_STEP**2

    def _soft_part(self, vector: Array) -> Array:
        result: Array = self.soft.T @ (self.soft @ vector)
        return result

    def _across(self, direction: Array, vector: Array) -> Array:
        """The part of a vector that lies neither in the soft directions nor along this one."""
        vector = vector - self._soft_part(vector)
        result: Array = vector - direction * (direction.dot(vector) / direction.dot(direction))
        return result

    def _scaled_directions(self) -> Iterator[Array]:
        yield from self.vectors[: min(max(len(self.soft), FEWEST_WALKED), MOST_WALKED)]
        if len(self.soft) < 2:
            return
        mixtures = np.random.default_rng(SEED).standard_normal((MIXTURES, len(self.soft))) @ self.soft
        yield self._steepest_cubic(mixtures[0])
        yield self.soft[0] + self.soft[1]
        yield self.soft[0] - self.soft[1]
        yield from mixtures

    def _steepest_cubic(self, vector: Array) -> Array:
        """Power iteration towards the soft direction in which the third derivative is largest."""
        for _ in range(POWER_ITERATIONS):
            direction = self._stretched(self.units * vector)
            image = self._soft_part(self.units * self._third(direction))
            if not 0.0 < norm(image) < math.inf:
                break
            vector = image / norm(image)
        return vector
