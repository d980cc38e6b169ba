"""Splitting the directions at a point into stiff ones, where values of f confirm the Hessian, and soft."""

import math
from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.spectrum import absolute_product, lowest_eigenpairs, shifted_solver
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction, largest
from almton_core.models.model import Model
from almton_core.verdict.sampler import CLOSE, GRAIN, Sampler, diagonal_form, free_part

# A point is stationary if Newton's step promises no more than this many noise levels. A probe confirms the
# Hessian if f rises by as many, and misses the prediction by less than this share.
NOISE_LEVELS, MISMATCH = 50.0, 0.5
# A probe of many variables at once is held to less, as their errors may partly cancel.
SCREEN = 0.01
# A probe goes this many times as far as Newton's step, where a mere inflection or asymptote shows itself.
OVERSHOOT = 4.0
# A share of the size of x over which a quadratic model cannot be taken on trust. Walks begin there.
FIRST = 0.05
# Soft from the outset: an eigenvalue below this, once the Hessian has a unit diagonal; and a variable that
# moves f by fewer noise levels than FAINT when it changes by its whole size.
SOFT, FAINT = 1e-8, 1e4
# The soft directions that are told apart. Further ones count only through the mixtures that these are.
MOST_SOFT = 12


def is_confirmed(
    sampler: Sampler, model: Model, solve: Solve | None, noise: float, *, within_gtol: bool
) -> bool:
    """Whether x is stationary in the directions that `solve` covers, and f rises there as predicted."""
    if solve is None or not (within_gtol or is_stationary(sampler, model, solve, noise)):
        return False
    x, size, H, uphill = model.x, sampler.size(model.x), model.hessian, solve(model.gradient)
    promise, roots = dot(model.gradient, uphill), np.sqrt(np.abs(H.diagonal()))
    # A Hessian that overstates some curvature shortens Newton's step there, but not to the last digits of x.
    is_moving = promise > noise or (not within_gtol and promise > diagonal_form(model, GRAIN * x))
    directions = [uphill] if is_moving else []
    if model.by_products:
        # Each further solve would cost as many products as the search for negative curvature has.
        directions = [uphill if uphill.any() else free_part(model, size * generic_direction(x.size))]
    else:
        # One inverse iteration leans towards the softest direction, where a false minimum gives way.
        soft = solve(free_part(model, generic_direction(x.size) * roots))
        if not sampler.accuracy * dot(scaled := roots * soft, scaled) < dot(soft, H @ soft) < math.inf:
            return False
        # A second leans towards the variables that have the least effect for their size.
        directions.append(solve((shares := soft / size) / (largest(shares) * size)))
        directions += [solve(H @ (np.eye(1, x.size, i)[0] * size)) for i in _doubtful(sampler, model, noise)]

    def agrees(step: Array) -> bool:
        miss, rise = _miss(sampler, model, step)
        return abs(miss) <= max(MISMATCH * rise, noise)

    def holds_over(step: Array) -> bool:
        # With unequal lengths, a rise as the fourth power cannot pass for a parabola.
        return agrees(step) and agrees(-2.0 * step)

    for direction in (each / length for each in directions if (length := largest(each / size))):
        if not 0.0 < (curvature := dot(direction, H @ direction)) < math.inf:
            return False
        blur = noise + diagonal_form(model, EPS * x * direction * roots / largest(direction * roots))
        least = OVERSHOOT * math.sqrt((NOISE_LEVELS * blur + abs(promise)) / curvature)
        if least <= 1.0 and holds_over(max(least, CLOSE) * direction):
            continue
        # f may bend sooner, as when x is a date or lies near an edge. So does one tooth of its rounding.
        if least > CLOSE or not holds_over(least * direction):
            return False
        if sampler.is_sawtooth(model, sampler.changes_along(model, CLOSE * direction), noise):
            return False
    return True


def _doubtful(sampler: Sampler, model: Model, noise: float) -> list[int]:
    """The variables whose curvature may be an artefact of differences, and needs a probe of its own."""
    if not (sampler.evaluator.oracle.hessian_accuracy or sampler.evaluator.oracle.by_values):
        return []
    x, size, H = model.x, sampler.size(model.x), model.hessian
    is_noisy = noise > FAINT * sampler.rounding(model) > FAINT * TINY
    is_smooth = np.isfinite(model.curvature.lengths) & (model.curvature.lengths >= FIRST * size)
    doubtful = np.flatnonzero(free_part(model, np.ones(x.size) * (is_noisy | ~is_smooth)))
    if doubtful.size > 1:
        # One probe clears them all, if each adds the same to its rise and next to nothing is missing.
        roots, step = np.sqrt(np.abs(H.diagonal()[doubtful])) + TINY, np.zeros(x.size)
        height = max(CLOSE * largest(roots * size[doubtful]), OVERSHOOT * math.sqrt(NOISE_LEVELS * noise))
        step[doubtful] = np.copysign(height / roots, generic_direction(doubtful.size))
        if largest(step / size) <= FIRST and abs(_miss(sampler, model, step)[0]) <= SCREEN * height**2:
            return []
    return [int(i) for i in doubtful]


def _miss(sampler: Sampler, model: Model, step: Array) -> tuple[float, float]:
    """By how much f misses the quadratic model after this step, and the rise that curvature adds to that."""
    step = (point := model.probe(model.x + step)).x - model.x
    rise = 0.5 * dot(step, model.hessian @ step)
    return point.value - model.value - dot(model.gradient, step) - rise, rise


def is_stationary(sampler: Sampler, model: Model, solve: Solve, noise: float) -> bool:
    """The first-order test without gtol. Differences place a minimizer only to their accuracy."""
    error = (sampler.accuracy / NOISE_LEVELS + EPS) * model.x
    return dot(model.gradient, solve(model.gradient)) <= NOISE_LEVELS * (noise + diagonal_form(model, error))


class Split:
    """The Hessian's eigenvectors in scaled variables, from the lowest up. The first `count` are soft."""

    def __init__(self, sampler: Sampler, model: Model, noise: float) -> None:
        self.model, size, H = model, sampler.size(model.x), model.hessian
        self.stiffest, fall = largest(absolute_product(H, size) * size), sampler.fall(model)
        # A variable with less effect than this is not scaled up: its row of the Hessian is all error.
        underflow = TINY / EPS * max(1.0, largest(size)) ** 2
        reduced = max(FAINT / SOFT * noise, sampler.accuracy * min(self.stiffest, fall), underflow)
        self.units = size / np.sqrt(np.maximum(np.abs(H.diagonal()) * size**2, reduced))
        scaled = H.scaled(self.units)
        self._moves, self._n = free_part(model, self.units), size.size
        if model.free is not None:
            # No eigenvalue of the free variables is as large as those that the others are given.
            self._n = int(model.free.sum())
            scaled = scaled.restricted(model.free, np.full(size.size, 2.0 * self._n))
        values, vectors = lowest_eigenpairs(scaled, min(MOST_SOFT, self._n))
        self.values, self.vectors = values[: self._n], vectors[: self._n]
        # Around a redundancy, errors scatter the zero eigenvalues to both sides.
        blur = SOFT + sampler.accuracy + min(NOISE_LEVELS * max(0.0, -self.values[0]), SOFT**0.5)
        self.count, self.is_singular = int(np.count_nonzero(self.values <= blur)), abs(self.values[0]) <= blur
        # The lowest is soft in any case, and its vector cannot be told from those of others near it.
        self.count = self.count or max(1, int(np.count_nonzero(self.values <= 2.0 * self.values[0])))
        # Whether some curvature is negative beyond the errors of the Hessian, and of x.
        lowest = self.soft[0] / sampler.relative_length(self.soft[0], model.x)
        self.curves_down = dot(lowest, H @ lowest) < -(SOFT + sampler.accuracy) * max(self.stiffest, fall)
        self._solve = shifted_solver(scaled, max(-2.0 * self.values[0], sampler.accuracy * SOFT**0.25))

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

    def widen_until(self, is_enough: Callable[[Solve], bool]) -> None:
        """Count ever more directions as soft, for as long as more are known."""
        while self.count < len(self.vectors):
            self.count = min(self.count + 1 + self.count // 4, len(self.vectors))
            if is_enough(self.across):
                break
