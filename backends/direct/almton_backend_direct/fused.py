"""The usual solve in one compiled call: shift, Newton's method, and the core's certificate.

On a small cubic, passing between those three takes longer than all of their arithmetic.
"""

import math

import numpy as np

from almton_backend_direct.newton import FOUND, NEWTON_TOLERANCE, NONE, inner_newton
from almton_core import Array, Indices, TaylorModel, Trial
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import Packed, add_to, dot, shifted, times
from almton_core.linalg.compiled.library import Factor, kernel_arguments
from almton_core.linalg.compiled.stationarity import inner_check

UNCERTIFIED = -1


@inner
def inner_solve(
    model: Packed, g: Array, sigma: float, weights: Array, tolerance: float, step: Array, factor: Array
) -> tuple[int, float, float]:
    """Adds to `step` and `factor`, which are zero. Returns the outcome, the decrease and the sigma term."""
    _, n, stride, width, slices, slots, k, values = model
    cubic = Packed(shifted(model, 2.0 * sigma, weights), n, stride, width, slices, slots, k, values)
    outcome, s, _ = inner_newton(cubic, g, step, -math.inf, NEWTON_TOLERANCE)
    if outcome != FOUND:
        return outcome, 0.0, 0.0
    passed, decrease, found = inner_check(cubic, g, s, tolerance)
    add_to(step, 1.0, s)
    add_to(factor, 1.0, found)
    return FOUND if passed else UNCERTIFIED, decrease, sigma * dot(s, times(weights, s)) if sigma else 0.0


@compiled
def _solve(
    H: Array, stride: int, width: int, slices: Array, slots: Indices, k: Indices, values: Array,
    g: Array, sigma: float, weights: Array, tolerance: float, step: Array, factor: Array,
) -> tuple[int, float, float]:  # fmt: skip
    model = Packed(H, g.size, stride, width, slices, slots, k, values)
    return inner_solve(model, g, sigma, weights, tolerance, step, factor)


def trial(
    model: TaylorModel, sigma: float, weights: Array | None, decide: bool, tolerance: float
) -> Trial | None:
    """None if the question is left open, or the cubic is not for the compiled kernels."""
    H, g, T = model.hessian, model.gradient, model.third
    if T.accuracy or (arguments := kernel_arguments(H, T)) is None:
        return None
    step, factor = np.zeros(g.size), np.zeros(H.data.size)
    if not sigma:
        weights = step
    elif weights is None:
        weights = step + 1.0
    elif not (type(weights) is np.ndarray and weights.dtype == g.dtype and weights.shape == g.shape):
        return None
    outcome, decrease, penalty = _solve(*arguments, g, float(sigma), weights, tolerance, step, factor)
    if outcome == FOUND:
        return Trial(sigma, "found", step, decrease, decrease + penalty, Factor(factor, g.size, arguments))
    if outcome == UNCERTIFIED or (decide and outcome != NONE):
        return None
    return Trial(sigma, "none" if outcome == NONE else "undecided")
