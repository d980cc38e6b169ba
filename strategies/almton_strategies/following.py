"""Where `valley` looks beyond an accepted step. Each point costs one value of f."""

from typing import Any

import numpy as np

from almton_core import Array, Indices, TaylorModel
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import Packed, combine, contract_twice, dot, scaled, solve, times
from almton_core.linalg.compiled.library import Factor, Unpacked, interpreted
from almton_core.linalg.layouts import Solve
from almton_core.linalg.vectors import generic_direction

# Multiples of the step by which to go on along a valley.
STRIDES = np.array([1.0, 3.0, 7.0, 15.0, 31.0, 63.0])
PARABOLA = np.column_stack([np.ones_like(STRIDES), STRIDES, -0.5 * STRIDES**2])
# Shares of the radius to go along negative curvature that the gradient misses.
CURVATURE_STRIDES = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0)
INVERSE_ITERATIONS = 3
# Negative curvature below this share of the diagonal's may be an error in the Hessian.
CURVATURE_ROUNDING = 1e-8


def _floor(cubic: Any, factor: Any, step: Array, sigma: float, weights: Array) -> tuple[Array, Array]:
    """The step's part p along the soft direction, and -2w, where w across it minimizes w.Mw + T[p, p, w]."""
    # The factor sigma gives the soft direction the units of x, whatever those of f.
    soft = scaled(sigma, solve(cubic, factor, times(weights, step)))
    normal = times(weights, soft)
    along = scaled(dot(normal, step) / dot(normal, soft), soft)
    bend, correction = solve(cubic, factor, contract_twice(cubic, along)), solve(cubic, factor, normal)
    return along, combine(bend, -dot(normal, bend) / dot(normal, correction), correction)


inner_floor, _library_floor = inner(_floor), interpreted(_floor)


@compiled
def _compiled_floor(
    Q: Array, stride: int, width: int, slices: Array, slots: Indices, k: Indices, values: Array,
    factor: Array, step: Array, sigma: float, weights: Array,
) -> tuple[Array, Array]:  # fmt: skip
    cubic = Packed(Q, step.size, stride, width, slices, slots, k, values)
    return inner_floor(cubic, factor, step, sigma, weights)


def along_valley(model: TaylorModel, step: Array, sigma: float, solver: Solve, weights: Array) -> Array:
    """Steps on the parabola that the third derivative predicts for the floor of the valley."""
    if isinstance(solver, Factor):
        along, bend = _compiled_floor(*solver.arguments, solver.data, step, sigma, weights)
    else:
        cubic = Unpacked(model.hessian.data, model.hessian.layout, model.third)
        along, bend = _library_floor(cubic, solver, step, sigma, weights)
    steps: Array = PARABOLA.dot(np.array((step, along, bend)))
    return steps


def down_curvature(
    model: TaylorModel, step: Array, solver: Solve, sizes: Array, radius: float
) -> list[Array]:
    """Steps along negative curvature, if inverse iteration with the nearly singular model finds any."""
    direction = sizes * generic_direction(sizes.size)
    for _ in range(INVERSE_ITERATIONS):
        direction = solver(direction / sizes / sizes)
        direction /= np.abs(direction / sizes).max()
    rounding = CURVATURE_ROUNDING * direction.dot(np.abs(model.hessian.diagonal()) * direction)
    if not direction.dot(model.hessian @ direction) < -rounding:
        return []
    direction *= (-radius if model.gradient.dot(direction) > 0.0 else radius) / np.linalg.norm(
        direction / sizes
    )
    return [step + share * direction for share in CURVATURE_STRIDES]
