"""Newton's step for H = J'J + S: from all of S in a few axes, or else from Lanczos steps on (J'J)^-1 S."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.fitting.axes import CLEAR, Survey
from almton_core.fitting.problem import Point, Problem, Slopes
from almton_core.linalg.compiled.fit_axes import (
    LEFT_OF_SQUARES,
    after_gauss_newton,
    newton_in_axes,
    pair_points,
)
from almton_core.linalg.vectors import TINY, dot, generic_direction, largest, norm
from almton_core.models.gauss_newton import GaussNewton
from almton_core.verdict.fits import ACCURACY, NOISE_LEVELS, STEADY, is_definite, is_negligible

# Up to this many parameters all pairs cost no more calls than the Lanczos steps. They must fit in memory.
FEW, MOST_ENTRIES = 16, 2e7
# Lanczos steps for the test of curvature, and for Newton's step, which ends at this share of its gradient.
MAX_LANCZOS, NEWTON_LANCZOS, SOLVED = 60, 20, 1e-3
# A product with S changes r by this share of a standard error, and no parameter by more than this share.
PRODUCT_CHANGE, PRODUCT_MOVE = 1e-4, 1e-4
# Without J at its end, the last step may be this many standard errors long.
LAST_STEP = 1e-5
# An asymptote shows itself at this many times Newton's step.
OVERSHOOT = 4.0


class Newton(NamedTuple):
    """`promise` is twice the step's fall. If the step `is_last`, H has been shown to be definite.

    `direction` is then generic, with d'Hd = 1. `slopes` hold at the step's end. S is F' `curvature` F, where
    F is `frame`, as far as it was measured.
    """

    step: Array
    promise: float
    is_last: bool
    direction: Array
    slopes: Slopes
    curvature: Array
    frame: Array


def is_small(count: int, size: int) -> bool:
    return count <= FEW and count * count * size <= MOST_ENTRIES


def from_pairs(problem: Problem, point: Point, found: Survey, noise: float) -> Newton | None:
    """In one call for each pair of axes. None unless H is definite."""
    samples, (pull, weights) = found.samples, problem.derivatives(point.r)
    pairs, mix = (
        problem.residuals.rows(pair_points(point.x, samples.axes)),
        generic_direction(found.free.size),
    )
    left = after_gauss_newton(samples.first, samples.second, pull, weights) if found.is_turned else pull
    definite, step, promise, drift, curvature, moved, direction = newton_in_axes(
        samples.first, samples.second, pairs, point.r, pull, left, weights, mix, found.error
    )
    if not definite:
        return None
    # An axis that the bounds or a bend have cut short gives a less accurate gradient.
    error = found.error * (1.0 + math.sqrt(dot(pull, pull) / pull.size) * norm(direction) * mix.size**0.5)
    is_last = is_negligible(math.sqrt(promise), drift, problem.scatter(point, noise), error)
    slopes = found.slopes
    if not slopes.nullity:
        slopes = slopes._replace(matrix=slopes.matrix + found.inverse @ (moved - samples.first))
    return Newton(
        step @ samples.axes, promise, is_last, direction @ samples.axes, slopes, curvature, found.inverse.T
    )


def from_products(
    problem: Problem, point: Point, slopes: Slopes, found: Survey | None, noise: float
) -> Newton | None:
    """In one Jacobian for each Lanczos step. None unless J has full rank, and H looks definite."""
    x, (model, _) = point.x, problem.model(point, slopes, LEFT_OF_SQUARES**2)
    free, scatter = problem.off_bounds(x), problem.scatter(point, noise)
    if not model.has_full_rank(free):
        return None
    plain = model.step(free, np.zeros(x.size), problem.typical, math.inf)
    product, count = _curvature_product(problem, point, slopes, found, noise), int(free.sum())
    step, length = plain.step, norm(plain.step @ model.jacobian)
    blur = noise + norm(point.r) * (
        found.error / (norm(found.samples.sizes[0]) + TINY) if found else slopes.accuracy
    )
    enough = max(LAST_STEP * scatter, NOISE_LEVELS * blur)
    if length > max(ACCURACY * scatter, blur) or largest(step / problem.sizes(x)) > STEADY**2:
        basis, matrix = _lanczos(model, plain.solve, product, step, min(count, NEWTON_LANCZOS), _is_solved)
        if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > LEFT_OF_SQUARES - 1.0):
            return None
        step = length * np.linalg.solve(matrix + np.eye(len(matrix)), np.eye(len(matrix))[0]) @ basis
    promise = max(-dot(model.gradient, step), 0.0)
    if promise > enough**2 or largest(step / problem.sizes(x)) > STEADY:
        return Newton(step, promise, False, step, slopes, np.empty((0, 0)), np.empty((0, x.size)))

    def decides(matrix: Array, left: float) -> bool:
        low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
        return not low > LEFT_OF_SQUARES - 1.0 or is_definite(low, high, len(matrix), count, LEFT_OF_SQUARES)

    start = plain.solve(model.jacobian @ generic_direction(point.r.size))
    basis, matrix = _lanczos(model, plain.solve, product, start, min(count, MAX_LANCZOS), decides)
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    if not is_definite(values[0], values[-1], len(values), count, LEFT_OF_SQUARES):
        return None
    if _is_asymptote(problem, point, step, promise, noise):
        return None
    direction = vectors @ (1.0 / np.sqrt(values.size * (1.0 + values))) @ basis
    return Newton(
        step, promise, True, direction, slopes, matrix, (model.jacobian @ (basis @ model.jacobian).T).T
    )


def _is_solved(matrix: Array, left: float) -> bool:
    shifted = matrix + np.eye(len(matrix))
    return bool(np.linalg.eigvalsh(shifted)[0] <= 0.0 or left * abs(np.linalg.inv(shifted)[-1, 0]) <= SOLVED)


def _is_asymptote(problem: Problem, point: Point, step: Array, promise: float, noise: float) -> bool:
    """Whether the cost fails to rise again beyond the step, though it should by far more than its noise."""
    blur = NOISE_LEVELS * problem.cost_noise(point, noise)
    if promise <= blur:
        return False
    beyond = problem.residuals.probes((point.x + OVERSHOOT * step)[None])[0]
    return problem.residuals.cost(beyond) <= point.cost


def _lanczos(
    model: GaussNewton,
    solve: Callable[[Array], Array],
    product: Callable[[Array], Array],
    start: Array,
    most: int,
    is_enough: Callable[[Array, float], bool],
) -> tuple[Array, Array]:
    """Rows V with V J'J V' = I, and V S V'."""
    jacobian, v, count = model.jacobian, start, 0
    basis, products = np.zeros((2, most, start.size))
    images = np.zeros((most, jacobian.shape[1]))
    while count < most:
        for _ in range(2):
            v = v - images[:count] @ (v @ jacobian) @ basis[:count]
        left = norm(image := v @ jacobian)
        if count and is_enough(_symmetric(basis[:count] @ products[:count].T), left):
            break
        if not left > ACCURACY * bool(count):
            # The subspace is invariant, so the search goes on from another generic direction.
            v = solve(jacobian @ np.random.default_rng(count).normal(size=image.size))
            v = v - images[:count] @ (v @ jacobian) @ basis[:count]
            left = norm(image := v @ jacobian) + TINY
        basis[count], images[count] = v / left, image / left
        products[count] = product(basis[count])
        v, count = solve(products[count]), count + 1
        if not np.isfinite(products[count - 1]).all():
            break
    return basis[:count], _symmetric(basis[:count] @ products[:count].T)


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)


def _curvature_product(
    problem: Problem, point: Point, slopes: Slopes, found: Survey | None, noise: float
) -> Callable[[Array], Array]:
    """The function from v, with |J v| = 1, to S v. It is NaN if the Jacobian is not finite nearby."""
    x, (pull, _), scatter = point.x, problem.derivatives(point.r), problem.scatter(point, noise)
    room = np.minimum(
        PRODUCT_MOVE * problem.sizes(x), 0.25 * np.minimum(problem.upper - x, x - problem.lower)
    )
    change, free = max(PRODUCT_CHANGE * scatter, CLEAR * noise), problem.off_bounds(x)
    # What the model has changed of the loss's curvature belongs to S.
    model_weights = problem.model(point, slopes, LEFT_OF_SQUARES**2)[1] if problem.residuals.loss else None
    excess = None if model_weights is None else problem.derivatives(point.r)[1] - model_weights**2

    def product(v: Array) -> Array:
        length = min(change, 1.0 / largest(v / (room + TINY)))
        moved = _slope_change(problem, point, slopes.matrix, found, length * v, pull, free) / length
        return moved if excess is None else moved + slopes.matrix @ (excess * (v @ slopes.matrix))

    return product


def _slope_change(
    problem: Problem, point: Point, jacobian: Any, found: Survey | None, move: Array, pull: Array, free: Mask
) -> Array:
    if found is None:
        there = problem.supplied(point.x + move)
        return np.full(move.size, math.nan) if there is None else (there.matrix - jacobian) @ pull * free
    samples = found.samples
    values = problem.residuals.rows(point.x + move + np.vstack([samples.axes, np.zeros(move.size)]))
    return np.asarray(
        found.inverse @ ((values[:-1] - values[-1] - samples.first - 0.5 * samples.second) @ pull)
    )
