"""Programs for the models of fits, each checked against the user's function before it is believed.

It must give the function's values, and slopes that match its own values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fitting.curve import Curve
from almton_core.fitting.engine import MOST_PROFILED
from almton_core.fitting.functions import Functions
from almton_core.fitting.traced import LeftBranchError, TracedResiduals
from almton_core.fitting.traced_counts import TracedCounts
from almton_core.linalg.vectors import EPS, agree, typical_size
from almton_core.oracles.base import summary
from almton_core.oracles.model_program import ModelProgram, model_program

__all__ = [
    "Check",
    "ModelProgram",
    "curve_program",
    "residuals_of_curve",
    "residuals_on",
    "residuals_program",
    "verify",
]

# The relative steps of the differences that check a slope; the share of them by which it may be off; and the
# share of the values that is their rounding.
SLOPE_STEPS = 1e-4, 1e-6, 1e-8
SLOPE_AGREEMENT = 1e-3
SLOPE_ROUNDING = 16.0 * EPS

# A point, a problem's own xdata or None, and the function's values there if they are known.
Check = tuple[Array, Array | None, Array | None]


def curve_program(
    model: Callable[..., Any],
    xdata: Any,
    x: Array,
    points: int,
    *,
    is_shared: bool,
    fixed: Mask | None = None,
    from_own: Callable[[Any], Any] = lambda own: own,
) -> ModelProgram:
    """Shared xdata becomes part of the program. Any other is an array that each problem replaces.

    `from_own` makes the model's argument of that.
    """

    def arrange(parameters: list[Any], own: Any, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
        return rebind(xdata) if is_shared else from_own(own), *parameters

    if is_shared:
        return _built(model, (xdata,), arrange, x, None, points, fixed)
    return _built(model, (), arrange, x, xdata, points, fixed)


def residuals_on(program: ModelProgram, whitening: Array | None, *, is_counts: bool) -> TracedResiduals:
    return TracedCounts(program) if is_counts else TracedResiduals(program, whitening)


def residuals_of_curve(program: ModelProgram, curve: Curve) -> TracedResiduals:
    if curve.is_complex or (curve.is_correlated and curve.kept is not None):
        raise UnsupportedObjectiveError("the data are complex, or are masked beside a covariance.")
    residuals = residuals_on(
        program, curve.weights if curve.is_correlated else None, is_counts=curve.is_counts
    )
    weights = np.ones(curve.y.size)
    if curve.weights is not None and not curve.is_correlated:
        weights[slice(None) if curve.kept is None else curve.kept] = curve.weights
    residuals.load(None, curve.y, weights, curve.kept)
    return residuals


def residuals_program(functions: Functions, x: Array) -> ModelProgram:
    def arrange(parameters: list[Any], own: Any, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
        return np.stack(parameters).reshape(functions.shape), *map(rebind, functions.args)

    return _built(functions.given, functions.args, arrange, x, None, functions.size, None)


def _built(
    fun: Any, args: tuple[Any, ...], arrange: Any, x: Array, data: Any, points: int, fixed: Mask | None
) -> ModelProgram:
    # Beyond that the engine may need the general loop, which calls the function.
    if x.size > MOST_PROFILED:
        raise UnsupportedObjectiveError(f"it has more than {MOST_PROFILED} parameters.")
    try:
        return model_program(fun, args, arrange, x, data, points, fixed)
    except UnsupportedObjectiveError:
        raise
    # The tracer leans on details of Python, NumPy and SciPy that may change. A plain call does not.
    except Exception as error:
        raise UnsupportedObjectiveError(f"the tracer failed ({summary(error)}).") from error


def verify(program: ModelProgram, checks: list[Check], fixed: Mask | None = None) -> None:
    """Raise unless the values are true at each point on the traced branch, and each slope at one of them.

    Kinks may spoil a slope at the others.
    """
    residuals = TracedResiduals(program, None)
    doubted = set(range(len(program.parameters) if program.columns else 0))
    doubted -= set() if fixed is None else set(np.flatnonzero(fixed).tolist())
    was_tried = False
    for x, data, wanted in checks:
        residuals.load(data, np.zeros(program.points), None)
        try:
            values = residuals.values_at(x)
            if wanted is not None and not agree(values, wanted):
                raise UnsupportedObjectiveError("its values differ from those of single calls.")
            if doubted:
                jacobian = residuals.jacobian_at(x)
                doubted = {j for j in doubted if not _is_slope(residuals, x, j, values, jacobian[j])}
                was_tried = True
        except LeftBranchError:
            continue
    if doubted and was_tried:
        raise UnsupportedObjectiveError("its slopes differ from those of its values.")


def _is_slope(residuals: TracedResiduals, x: Array, j: int, values: Array, column: Array) -> bool:
    for share in SLOPE_STEPS:
        step = np.zeros(x.size)
        step[j] = (x[j] + share * typical_size(x)[j]) - x[j]
        change = residuals.values_at(x + step) - residuals.values_at(x - step)
        miss = np.fmax.reduce(np.abs(change - 2.0 * step[j] * column), initial=0.0)
        if miss <= np.fmax.reduce(
            SLOPE_AGREEMENT * np.abs(change) + SLOPE_ROUNDING * np.abs(values), initial=0.0
        ):
            return True
    return False
