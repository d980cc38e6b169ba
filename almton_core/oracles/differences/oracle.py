"""The finite-difference oracle: it keeps track of f's precision, and picks the differences that fit."""

import math
import numbers
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import zero_third
from almton_core.linalg.vectors import EPS, TINY, norm, typical_size
from almton_core.models.costs import STEP_MATRICES, by_calls
from almton_core.oracles.base import ObjectiveOracle, require_function
from almton_core.oracles.differences import from_gradients, third
from almton_core.oracles.differences.accuracy import WORST_ACCURACY, Accuracy
from almton_core.oracles.differences.from_values import Stencils
from almton_core.oracles.differences.jumps import measure_roughness
from almton_core.oracles.differences.rough import first_slopes, rough_gradient
from almton_core.oracles.differences.samples import Samples, own_copy
from almton_core.oracles.differences.steps import TRUNCATION_SLACK, WIDE_SLACK
from almton_core.oracles.precision import (
    DEVIATIONS,
    OFFSET,
    WRONG_HESSIAN,
    derivative_precision,
    inspect_hessian,
    local_noise,
    ordinary_rounding,
    value_precision,
)
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope, generic_step
from almton_core.taylor.costs import Costs
from almton_core.taylor.oracle import TaylorOracle

# Over this relative distance a smooth f is nearly a cubic, and an adaptive solver changes its steps.
JUMP_SPREAD = 1e-3


class _LastNoise(threading.local):
    """The noise level that this thread last measured, and the same as a share of f.

    `curvatures` is the latest estimate of the Hessian's diagonal, which says how much rounding to expect.
    """

    level = share = 0.0
    curvatures: Array | float = 0.0


class FiniteDifferenceOracle(ObjectiveOracle):
    """Differences, central where they fit. `precision` is the relative error of f, measured if not given."""

    name = "finite-differences"
    priority = 0

    def __init__(self, objective: Objective, *, precision: float | None = None) -> None:
        require_function(objective)
        if precision is not None and not (isinstance(precision, numbers.Real) and 0.0 < precision < 1.0):
            raise ValueError(f"precision must be a number between 0 and 1, not {precision!r}.")
        super().__init__(objective, precision=precision)
        self.by_values = objective.jac is None
        self.calls_jac = not self.by_values and (not objective.has_hessian or self._gives_products)
        if self.by_values and not objective.has_hessian:
            dense_layout(objective.x0.size)
        self._samples, self._last_noise = Samples(objective), _LastNoise()
        self._typical = typical_size(objective.x0)
        # A run that saves calls measures the precision only if its first true Hessian meets noise.
        self._saves_calls = objective.automatic and current_scope().saves_calls and not objective.has_hessian
        self._is_measured = precision is not None or not (self._saves_calls and self.by_values)
        if precision is not None or not self._is_measured:
            self._take_precision(*[max(float(precision or 0.0), EPS)] * 2)
        else:
            self._take_precision(
                *(value_precision(objective) if self.by_values else [derivative_precision(objective)] * 2)
            )
        self._drops_third = self._was_rough = False
        self._narrow: FiniteDifferenceOracle | None = None
        if (
            objective.automatic
            and objective.hess is not None
            and objective.jac is not None
            and self.has_own_hessian
        ):
            noise, self.note = inspect_hessian(objective, objective.x0)
            self.warning = self.note if self.note == WRONG_HESSIAN else ""
            # Its differences would be noise, and it is likely to be dear.
            self.hessian_accuracy, self._drops_third = min(noise, WORST_ACCURACY), noise > 0.0

    def _take_precision(self, precision: float, blur: float) -> None:
        self._accuracy = Accuracy(self.objective, precision, blur)
        self.precision, self.hessian_accuracy = precision, self._accuracy.hessian

    def derived_costs(self) -> Costs:
        n = self._typical.size
        if self.by_values:
            return by_calls(n, n, n * n + 3 * n, min(n**3 / 3, 2 * STEP_MATRICES * n * n), math.inf)
        return by_calls(n, 1, 2 * n, min(n * n, 4 * STEP_MATRICES * n), 1)

    @np.errstate(all="ignore")
    def first_slopes(self, x: Array, value: float) -> tuple[Array, Array] | None:
        if not self.by_values or self.precision > EPS:
            return None
        # If x is the answer already, the final Hessian uses these values again.
        self._samples.keep(x, value)
        if (slopes := first_slopes(self._samples.kept_values, x, value)) is not None:
            self._last_noise.curvatures = slopes[1]
        return slopes

    def shape_at(self, x: Array) -> tuple[Array | float, float, Array | None]:
        if self.objective.has_hessian or not self._samples.is_latest(x):
            return super().shape_at(x)
        if not self.by_values:
            columns = self._samples.found(x).get("columns")
            return math.inf, 0.0, None if columns is None else columns.errors
        stencils = self._stencils(x)
        return stencils.lengths(), stencils.noise, stencils.errors()

    def rough_gradient(self, x: Array, value: float, curvatures: Array, *, central: bool) -> Array:
        if not self.by_values:
            return self.gradient(x)
        samples, last = self._samples, self._last_noise
        last.curvatures = curvatures
        noise = max(self.precision * abs(value), min(last.level, last.share * abs(value)))
        return rough_gradient(
            samples.values, x, value, curvatures, samples.size(x), noise, central or bool(self.jumps)
        )

    @np.errstate(all="ignore")
    def rough_hessian(self, x: Array, value: float, gradient: Array) -> tuple[Array, Array] | None:
        if self.by_values or not self._saves_calls:
            return None
        return from_gradients.forward_hessian(self._samples, x, value, gradient, self.precision)

    def above_jumps(self, x: Array, value: float) -> "FiniteDifferenceOracle | None":
        if self.jumps or not (self.by_values and self._saves_calls) or not (jumps := self._roughness(x)):
            return None
        wide = FiniteDifferenceOracle(
            self.objective, precision=min(jumps / (abs(value) + TINY), WORST_ACCURACY)
        )
        wide.jumps, wide.note, wide._narrow = jumps, self.note, None if self._was_rough else self
        self._was_rough = True
        return wide

    def replacement(self, x: Array) -> TaylorOracle | None:
        """Short steps get a second chance, if the jumps lay only on the way."""
        super().replacement(x)
        return self._narrow if self._narrow is not None and not self._roughness(x) else None

    def _roughness(self, x: Array) -> float:
        return DEVIATIONS * measure_roughness(
            self._samples.value, x, generic_step(x, JUMP_SPREAD * np.minimum(self._samples.size(x), OFFSET))
        )

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        reach = self.precision ** (1 / 3 if self.by_values else 1 / 2) * norm(self._samples.size(x))
        return from_gradients.hessian_product(self._counted_gradient, x, reach)

    def third_along(self, x: Array, d: Array) -> Array:
        if self.objective.third is not None:
            return super().third_along(x, d)
        reach = self.precision ** (1 / 6 if self.by_values else 1 / 4) * norm(self._samples.size(x))
        return from_gradients.third_along(self._counted_gradient, x, d, reach)

    def _counted_gradient(self, x: Array) -> Array:
        return self.gradient(x) if self.by_values else self._samples.gradient(x)

    def inner_calls(self) -> tuple[int, int, int]:
        fun, jac, hess = self._samples.calls
        return fun + jac * (self.objective.jac is True), jac, hess

    def value(self, x: Array) -> float:
        # A run asks for the value first, so nothing found here outlives a change in the user's data.
        self._samples.forget(x)
        return self.objective.value(x)

    def hessian(self, x: Array) -> Any:
        if not self.objective.has_hessian:
            return self.derive_hessian(x)
        matrix = self.objective.hessian(x)
        self._samples.calls[2] += 0 if self.objective.hess is not None else x.size - 1
        self._samples.found(x)["hessian"] = own_copy(matrix)
        return matrix

    def derive_gradient(self, x: Array) -> Array:
        return self._stencils(x).gradient()

    @np.errstate(all="ignore")
    def derive_hessian(self, x: Array) -> Array:
        if self.by_values:
            return self._stencils(x).hessian(saves_calls=self._saves_calls)
        return self._columns(x).hessian.copy()

    @np.errstate(all="ignore")
    def derive_third(self, x: Array) -> Any:
        x, samples = x.copy(), self._samples
        if self._drops_third:
            return zero_third(x.size)
        if self.objective.has_hessian:
            return third.from_hessians(samples, x, self._accuracy)
        if self.by_values:
            return third.from_values(samples, x, self._stencils(x), self._accuracy)
        return third.from_gradients(samples, x, self._columns(x), self._accuracy)

    def _columns(self, x: Array) -> from_gradients.Columns:
        if "columns" not in (found := self._samples.found(x)):
            found["columns"] = from_gradients.central_columns(self._samples, x, self.precision)
        columns: from_gradients.Columns = found["columns"]
        return columns

    def _stencils(self, x: Array) -> Stencils:
        if "stencils" not in (found := self._samples.found(x)):
            noise = self._measure_noise(x, f := self._samples.kept_value(x))
            slack = WIDE_SLACK if self._saves_calls else TRUNCATION_SLACK
            found["stencils"] = Stencils(self._samples, x, f, noise, self.precision, self.jumps, slack)
        stencils: Stencils = found["stencils"]
        return stencils

    @np.errstate(all="ignore")
    def _measure_noise(self, x: Array, f: float) -> float:
        """The noise level at x. It may show that the precision of f is not what was assumed."""
        terms = float(np.sum(np.abs(self._last_noise.curvatures) * np.minimum(np.abs(x), OFFSET) ** 2))
        terms = terms if self._saves_calls and math.isfinite(terms) else 0.0
        noise = self.jumps or local_noise(self._samples.value, x, f, self._typical, terms)
        if not self._is_measured and not 0.0 < noise <= ordinary_rounding(f, terms):
            self._is_measured = True
            self._take_precision(*value_precision(self.objective))
        # A start at a zero of f can make its precision look far worse than it is.
        if self._saves_calls and not self.jumps and 0.0 < noise < EPS**0.25 * self.precision * abs(f):
            self._take_precision(*[max(EPS, noise / abs(f))] * 2)
        noise = max(self.precision * abs(f), noise)
        self._last_noise.level, self._last_noise.share = noise, noise / (abs(f) + TINY)
        return noise
