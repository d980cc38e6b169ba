"""Splitting the directions at a point into stiff ones, where values of f confirm the Hessian, and soft."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.spectrum import absolute_product, lowest_eigenpairs, shifted_solver
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction, largest
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.terrain import CLOSE, Terrain, energy, free_part

# A point is stationary if Newton's step promises no more than this many noise levels. A probe confirms the
# Hessian if f rises by as many, and misses the prediction by less than this share.
NOISE_LEVELS, MISMATCH = 50.0, 0.5
# A quadratic is back at its first value after two Newton steps, and above it after three.
OVERSHOOT = 3.0
# A share of the size of x over which a quadratic model cannot be taken on trust.
LONG_STEP = 0.05
# Soft from the outset: an eigenvalue below this, once the Hessian has a unit diagonal; and a variable that
# moves f by fewer noise levels than FAINT when it changes by its whole size.
SOFT, FAINT = 1e-8, 1e4
# The soft directions that are told apart. Further ones count only through the mixtures that these are.
MOST_SOFT = 12


def is_confirmed(
    terrain: Terrain, model: TaylorModel, solve: Solve | None, noise: float, *, within_gtol: bool
) -> bool:
    """Whether x is stationary in the directions that `solve` covers, and f rises there as predicted."""
    if solve is None:
        return False
    x, size, H, uphill = model.x, terrain.size(model.x), model.hessian, solve(model.gradient)
    if not (within_gtol or is_stationary(terrain, model, solve, noise)):
        return False
    # A long step that gains nothing lies along a soft direction.
    if not within_gtol and largest(uphill / size) > LONG_STEP:
        return False
    # Where f only levels off, or has an inflection, it is still falling beyond Newton's point. The rounding
    # of the variables that have converged can hide that.
    if dot(model.gradient, uphill) > noise:
        is_moving = np.abs(uphill) > CLOSE * size
        for step in (uphill, uphill * is_moving)[: 1 + (is_moving.any() and not is_moving.all())]:
            if not terrain.probe(x - OVERSHOOT * step).value > model.value - noise:
                return False
    # Each further solve would cost as many products as the search for negative curvature has.
    if isinstance(H, ProductMatrix):
        way = uphill if uphill.any() else free_part(model, size * generic_direction(x.size))
        return _rises_as_predicted(terrain, model, way / largest(way / size), noise)
    # One inverse iteration leans towards the softest direction, where a false minimum gives way.
    roots = np.sqrt(np.abs(H.diagonal()))
    soft = solve(free_part(model, generic_direction(x.size) * roots))
    if not terrain.accuracy * dot(scaled := roots * soft, scaled) < dot(soft, H @ soft) < math.inf:
        return False
    # A second leans towards the variables that have the least effect for their size.
    directions = [solve((shares := soft / size) / (largest(shares) * size))]
    # Differences can be wrong in one variable alone: if f is noisy, or seems to bend soon in it.
    if terrain.evaluator.oracle.hessian_accuracy:
        is_noisy = noise > FAINT * terrain.rounding(model) > FAINT * TINY
        doubtful = np.flatnonzero(is_noisy | (model.lengths < LONG_STEP * size))
        directions += [solve(free_part(model, np.eye(1, x.size, i)[0] / size)) for i in doubtful.tolist()]
    for direction in directions:
        if (length := largest(direction / size)) and not _rises_as_predicted(
            terrain, model, direction / length, noise
        ):
            return False
    return True


def _rises_as_predicted(terrain: Terrain, model: TaylorModel, direction: Array, noise: float) -> bool:
    if not 0.0 < (curvature := dot(direction, model.hessian @ direction)) < math.inf:
        return False
    # The later probes are for an f that bends sooner, as when x is a date or lies near the domain's edge.
    shortest, slope = math.sqrt(2.0 * NOISE_LEVELS * noise / curvature), dot(model.gradient, direction)

    def agrees(t: float) -> bool:
        point = terrain.probe(x := model.x + t * direction)
        linear, rise = t * slope, 0.5 * curvature * t * t
        if model.box is not None and not model.box.contains(x):
            step = point.x - model.x
            linear, rise = dot(model.gradient, step), 0.5 * dot(step, model.hessian @ step)
        return abs(point.value - model.value - linear - rise) <= max(MISMATCH * rise, noise)

    for t in (CLOSE, CLOSE**1.5, CLOSE**2):
        if (passed := agrees(max(t, shortest)) and agrees(-max(t, shortest))) or t <= shortest:
            break
    # Curvature that holds only so near x may come from the error in x, as beside a degenerate saddle.
    if passed and t < CLOSE and not _keeps_curvature(terrain, model, direction, curvature):
        return False
    # Over about their own step, differences agree with an f that has no curvature at all.
    is_long = shortest > CLOSE and terrain.evaluator.oracle.hessian_accuracy > SOFT
    return passed and (not is_long or agrees(OVERSHOOT * shortest))


def _keeps_curvature(terrain: Terrain, model: TaylorModel, direction: Array, curvature: float) -> bool:
    """Whether the Hessian is much the same on the far side of Newton's point, and of the rounding of x."""
    step = -model.gradient if model.newton_step is None else model.newton_step
    reach = OVERSHOOT * np.maximum(
        0.0 if model.newton_step is None else np.abs(step), np.spacing(np.abs(model.x))
    )
    point = terrain.probe(model.x + free_part(model, np.copysign(reach, step)))
    if not terrain.is_sound(point):
        return False
    return abs(dot(direction, point.whole_hessian @ direction) - curvature) <= MISMATCH * curvature


def is_stationary(terrain: Terrain, model: TaylorModel, solve: Solve, noise: float) -> bool:
    """The first-order test without gtol. Differences place a minimizer only to their accuracy."""
    promise = dot(model.gradient, step := solve(model.gradient))
    if promise <= NOISE_LEVELS * noise or (np.abs(step) <= CLOSE * CLOSE * np.abs(model.x)).all():
        return True
    share = terrain.accuracy / NOISE_LEVELS + EPS
    return promise <= NOISE_LEVELS * (energy(model, share * model.x) + terrain.negligible(model, share))


class Split:
    """The Hessian's eigenvectors in scaled variables, from the lowest up. The first `count` are soft."""

    def __init__(self, terrain: Terrain, model: TaylorModel, noise: float) -> None:
        size, H = terrain.size(model.x), model.hessian
        self.stiffest = largest(absolute_product(H, size) * size)
        floor = max(
            FAINT / SOFT * noise, math.sqrt(TINY) * self.stiffest, TINY / EPS * max(1.0, largest(size)) ** 2
        )
        self.units = size / np.sqrt(np.maximum(np.abs(H.diagonal()) * size**2, floor))
        scaled = H.scaled(self.units)
        self._moves, self._n = free_part(model, self.units), size.size
        if model.free is not None:
            # No eigenvalue of the free variables is as large as those that the others are given.
            self._n = int(model.free.sum())
            scaled = scaled.restricted(model.free, np.full(size.size, 2.0 * self._n))
        values, vectors = lowest_eigenpairs(scaled, min(MOST_SOFT, self._n))
        self.values, self.vectors = values[: self._n], vectors[: self._n]
        # Around a redundancy, errors scatter the zero eigenvalues to both sides.
        blur = SOFT + terrain.accuracy + min(NOISE_LEVELS * max(0.0, -self.values[0]), SOFT**0.5)
        self.count, self.is_singular = int(np.count_nonzero(self.values <= blur)), abs(self.values[0]) <= blur
        # The lowest is soft in any case, and its vector cannot be told from those of others near it.
        self.count = self.count or max(
            1, int(np.count_nonzero(self.values[:MOST_SOFT] <= 2.0 * self.values[0]))
        )
        self._solve = shifted_solver(scaled, max(-2.0 * self.values[0], terrain.accuracy * SOFT**0.25))

    @property
    def has_stiff(self) -> bool:
        return self.count < self._n

    @property
    def soft(self) -> Array:
        """The soft directions, as rows in the units of x."""
        return self._moves * self.vectors[: self.count]

    def soft_part(self, step: Array) -> Array:
        part: Array = self.vectors[: self.count].dot(step / self.units).dot(self.soft)
        return part

    def across(self, gradient: Array) -> Array:
        """The inverse of the Hessian in the stiff directions, times a vector."""
        soft, pull = self.vectors[: self.count], self._moves * gradient
        step = self._solve(pull - soft.dot(pull).dot(soft))
        return self._moves * (step - soft.dot(step).dot(soft)) if self.has_stiff else 0.0 * step

    def widen_until(self, is_enough: Callable[[], bool]) -> None:
        """Count ever more directions as soft, up to all that are known."""
        more = 1
        while self.count < len(self.vectors) and not is_enough():
            self.count, more = min(self.count + more, len(self.vectors)), 2 * more
