"""The finite-difference oracle."""

import math
import numbers
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.errors import unless_undefined
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import MatrixFreeThird, SparseThird, zero_third
from almton_core.linalg.vectors import EPS, TINY, all_finite, norm, symmetrized, typical_size
from almton_core.models.costs import STEP_MATRICES, by_calls
from almton_core.oracles.base import ObjectiveOracle, require_function
from almton_core.oracles.differences.edges import inside_domain, one_sided_rows, walled
from almton_core.oracles.differences.jumps import measure_roughness
from almton_core.oracles.differences.rough import first_slopes, rough_gradient
from almton_core.oracles.differences.stencils import (
    Sampler,
    along,
    axis_differences,
    moved,
    second_differences,
    third_differences,
)
from almton_core.oracles.differences.steps import (
    RESOLVED,
    SWAMPED,
    Stencil,
    across_jumps,
    chord,
    find_stencil,
    first_step,
    power_of_two,
)
from almton_core.oracles.differences.supplied import first_difference
from almton_core.oracles.precision import (
    DEVIATIONS,
    OFFSET,
    ORDINARY_ROUNDING,
    WRONG_HESSIAN,
    derivative_precision,
    inspect_hessian,
    local_noise,
    value_precision,
)
from almton_core.taylor.costs import Costs
from almton_core.taylor.objective import Objective
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.scope import current_scope, generic_step

# Up to these sizes all of T costs no more calls than the products that one step asks for.
WHOLE_FROM_HESSIANS, WHOLE_FROM_LOWER = 6, 24
# Up to this size a Hessian from values is taken at two steps and extrapolated, at twice the cost.
EXTRAPOLATED = 30
# The step search accepts errors this many times the least that the precision allows.
ERROR_FACTOR = 8.0
# Extrapolating to an edge magnifies the rounding errors in T, which longer steps make up for.
ONE_SIDED_WIDENING = 4.0
# So does a step of the Hessian that only just cleared the rounding errors in the gradient.
FAINT_WIDENING = 16.0
# A step of so few ulps was already longer than the search wanted, and is not widened.
FEW_ULPS = 8.0
# No accuracy is stated as worse than this: it would excuse any mismatch.
WORST_ACCURACY = 1e-2
# Over this relative distance a smooth f is nearly a cubic, and an adaptive solver changes its steps.
JUMP_SPREAD = 1e-3
# What f does along a variable that cannot move.
FIXED = Stencil(1.0, 0.0, 0.0, 0.0, 0.0)


class _ThreadState(threading.local):
    """One thread's counts, and what it found at its latest point, which the next derivative reuses."""

    def __init__(self) -> None:
        self.calls = [0, 0, 0]
        self.point = b""
        self.found: dict[str, Any] = {}
        # Values at points near the latest one, and the noise that was last measured.
        self.known: dict[bytes, float] = {}
        self.noise = self.noise_share = 0.0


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
        if self.by_values and not objective.has_hessian:
            dense_layout(objective.x0.size)
        self._state = _ThreadState()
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
            and not self.costs()
        ):
            noise, self.note = inspect_hessian(objective, objective.x0)
            self.warning = self.note if self.note == WRONG_HESSIAN else ""
            # Its differences would be noise, and it is likely to be dear.
            self.hessian_accuracy, self._drops_third = min(noise, WORST_ACCURACY), noise > 0.0

    def _take_precision(self, precision: float, blur: float) -> None:
        """`blur` is the error of f relative to how much f varies."""
        self.precision = self._derivative_precision = precision
        # A central difference of order k, at its best step, keeps 2 / (k + 2) of the digits.
        differenced = 0 if self.objective.has_hessian else 2 if self.by_values else 1
        if differenced:
            self.hessian_accuracy = min(ERROR_FACTOR * blur ** (2 / (differenced + 2)), WORST_ACCURACY)
        # T from a Hessian has a step search of its own. Otherwise it borrows the Hessian's steps.
        factor = (1.0 / ERROR_FACTOR, 1.0, ERROR_FACTOR)[differenced]
        self._third_accuracy = min(factor * blur ** (1 / 3), WORST_ACCURACY)

    def derived_costs(self) -> Costs:
        n = self._typical.size
        if self.by_values:
            return by_calls(n, n, n * n + 3 * n, min(n**3 / 3, 2 * STEP_MATRICES * n * n), math.inf)
        return by_calls(n, 1, 2 * n, min(n * n, 4 * STEP_MATRICES * n), 1)

    @np.errstate(all="ignore")
    def first_slopes(self, x: Array, value: float) -> tuple[Array, Array] | None:
        if not self.by_values or self.precision > EPS:
            return None
        return first_slopes(self._values, x, value)

    def shape_at(self, x: Array) -> tuple[Array | float, float]:
        if not self.by_values or self._state.point != x.tobytes():
            return super().shape_at(x)
        unit, stencils, noise = first_step(1.0, self.precision), self._stencils(x), self._found(x)["noise"]
        # Where a step shows no clear parabola, nothing is known beyond it.
        is_clear = [abs(s.even) > SWAMPED * noise and s.roughness(noise) < RESOLVED for s in stencils]
        return np.array([each.step for each in stencils]) / np.where(is_clear, unit, 1.0), noise

    def rough_gradient(self, x: Array, value: float, curvatures: Array, *, central: bool) -> Array:
        noise = max(self.precision * abs(value), min(self._state.noise, self._state.noise_share * abs(value)))
        return rough_gradient(
            self._values, x, value, curvatures, self._size(x), noise, central or bool(self.jumps)
        )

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
            self._value, x, generic_step(x, JUMP_SPREAD * np.minimum(self._size(x), OFFSET))
        )

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        """Differences of the gradient on one side."""
        gradient = self.gradient if self.by_values else self._gradient
        centre, box = gradient(x), current_scope().box
        reach = self.precision ** (1 / 3 if self.by_values else 1 / 2) * norm(self._size(x))

        def product(v: Array) -> Array:
            if not all_finite(v):
                return v * math.nan
            t = reach / (norm(v) or 1.0)
            # What would leave the box is taken from the other side.
            back = np.zeros(x.size) if box is None else v * (box.clip(x + t * v) != x + t * v)
            ends = x + t * (v - back), x - t * back
            ahead, behind = (
                gradient(y if box is None else box.clip(y)) if (y != x).any() else centre for y in ends
            )
            return np.asarray((ahead - behind) / t)

        return product

    def third_along(self, x: Array, d: Array) -> Array:
        """A second difference of the gradient. NaN where that would leave the domain."""
        if self.objective.third is not None:
            return super().third_along(x, d)
        gradient = self.gradient if self.by_values else self._gradient
        t = self.precision ** (1 / 6 if self.by_values else 1 / 4) * norm(self._size(x)) / (norm(d) or 1.0)
        box = current_scope().box
        if box is not None and not (box.contains(x + t * d) and box.contains(x - t * d)):
            return np.full(x.size, math.nan)
        return np.asarray((gradient(x + t * d) - 2.0 * gradient(x) + gradient(x - t * d)) / (t * t))

    def inner_calls(self) -> tuple[int, int, int]:
        fun, jac, hess = self._state.calls
        return fun + jac * (self.objective.jac is True), jac, hess

    def value(self, x: Array) -> float:
        # A run asks for the value first, so nothing found here outlives a change in the user's data.
        if self._state.point == x.tobytes():
            self._state.point, self._state.known = b"", {}
        return self.objective.value(x)

    def hessian(self, x: Array) -> Any:
        if not self.objective.has_hessian:
            return self.derive_hessian(x)
        matrix = self.objective.hessian(x)
        self._state.calls[2] += 0 if self.objective.hess is not None else x.size - 1
        self._found(x)["hessian"] = _own(matrix)
        return matrix

    def derive_gradient(self, x: Array) -> Array:
        return np.array([stencil.slope for stencil in self._stencils(x)])

    @np.errstate(all="ignore")
    def derive_hessian(self, x: Array) -> Array:
        if self.objective.jac is not None:
            return self._gradient_differences(x)[0].copy()
        if not all(math.isfinite(stencil.slope) for stencil in self._stencils(x)):
            return np.full((x.size, x.size), math.nan)
        value, steps, sides = self._sampling(x)

        def hessian(y: Array, h: Array) -> Array:
            near = self._side_by_side(second_differences, value, y, h)
            if x.size > EXTRAPOLATED or (self._saves_calls and not sides.any()):
                return near
            return (4.0 * near - self._side_by_side(second_differences, value, y, 2.0 * h)) / 3.0

        whole = inside_domain(hessian, x, steps, sides)
        if (held := self._held(x)).any():
            inward = [each.step * (each.side or 1.0) for each in self._stencils(x)]
            whole[held] = one_sided_rows(_along_movable(self._known_value, x), x, np.array(inward), held)
            whole[:, held] = whole[held].T
        return whole

    @np.errstate(all="ignore")
    def derive_third(self, x: Array) -> Any:
        x = x.copy()
        if self._drops_third:
            return zero_third(x.size)
        return self._third_from_hessians(x) if self.objective.has_hessian else self._third_from_lower(x)

    def _third_from_hessians(self, x: Array) -> Any:
        """Differences of the user's Hessian along directions. They stay sparse if it is."""
        objective, size = self.objective, self._size(x)
        calls = 1 if objective.hess is not None else x.size
        centre = self._found(x).get("hessian")
        if centre is None and (centre := self._sample(2, objective.hessian, x, calls)) is None:
            return SparseThird(x.size, [(0, 0, 0)], [math.nan])

        def derivative(function: Sampler, middle: Any, cost: int, d: Array) -> Any:
            sample = _along_movable(partial(self._sample, 2, function, calls=cost), x)
            found = first_difference(sample, x, middle, d, size, self._derivative_precision, None).derivative
            return middle * math.nan if found is None else found

        def vector(u: Array, v: Array) -> Array:
            return np.asarray(derivative(lambda y: objective.hessian_product(y, v), centre @ v, 1, u))

        matrix = partial(derivative, objective.hessian, centre, calls)
        if x.size > WHOLE_FROM_HESSIANS:
            return self._products(matrix, vector if objective.hess is None else None)
        slices = map(matrix, np.eye(x.size))
        return symmetrized(np.array([each.toarray() if sparse.issparse(each) else each for each in slices]))

    def _third_from_lower(self, x: Array) -> Any:
        """Differences of values or gradients, with the Hessian's steps widened for one more order."""
        if self.objective.jac is None:
            value, steps, sides = self._sampling(x)
            steps = 2.0 * steps
            whole = partial(self._side_by_side, third_differences, value)
            hessian: Any = partial(self._side_by_side, second_differences, value)
            gradient: Any = partial(axis_differences, value)
        else:
            _, steps, sides = self._gradient_differences(x)
            wider = steps * self._derivative_precision ** (1 / 4 - 1 / 3)
            wider = np.where(steps <= FEW_ULPS * np.spacing(np.abs(x)), steps, wider)
            steps = np.array([power_of_two(step) for step in wider])
            slope = _along_movable(self._gradient, x)
            whole = partial(second_differences, slope)
            hessian, gradient = partial(axis_differences, slope), lambda y, _: slope(y)
        if sides.any():
            steps = ONE_SIDED_WIDENING * steps
        if x.size <= WHOLE_FROM_LOWER:
            return symmetrized(inside_domain(whole, x, steps, sides))

        def matrix(d: Array) -> Array:
            def once(centre: Array, h: Array) -> Array:
                return along(lambda y: hessian(y, h), centre, d, h)

            return symmetrized(inside_domain(once, x, steps, sides))

        def vector(u: Array, v: Array) -> Array:
            def twice(centre: Array, h: Array) -> Array:
                return along(lambda y: along(lambda z: gradient(z, h), y, v, h), centre, u, h)

            return inside_domain(twice, x, steps, sides)

        return self._products(matrix, vector)

    def _products(self, matrix: Sampler, vector: Callable[[Array, Array], Array] | None) -> MatrixFreeThird:
        quiet = np.errstate(all="ignore")
        cheap = None if vector is None else quiet(vector)
        return MatrixFreeThird(self._typical.size, quiet(matrix), cheap, accuracy=self._third_accuracy)

    @np.errstate(all="ignore")
    def _stencils(self, x: Array) -> list[Stencil]:
        found = self._found(x)
        if "stencils" not in found:
            f, size = self._kept(x), self._size(x).tolist()
            noise = self.jumps or local_noise(self._value, x, f, self._typical)
            if not self._is_measured and not 0.0 < noise <= ORDINARY_ROUNDING * EPS * abs(f):
                self._is_measured = True
                self._take_precision(*value_precision(self.objective))
            # A start at a zero of f can make its precision look far worse than it is.
            if self._saves_calls and not self.jumps and 0.0 < noise < EPS**0.25 * self.precision * abs(f):
                self._take_precision(*[max(EPS, noise / abs(f))] * 2)
            noise = self._state.noise = max(self.precision * abs(f), noise)
            self._state.noise_share = noise / (abs(f) + TINY)

            def change(i: int, t: float) -> float:
                return self._kept(moved(x, i, t)) - f

            found["value"], found["noise"] = f, noise
            fixed = np.zeros(x.size, bool) if (box := current_scope().box) is None else box.fixed
            if current_scope().map is not None:
                firsts = [first_step(each, self.precision) for each in size]
                self._fetch(
                    [
                        moved(x, i, k * firsts[i])
                        for i in np.flatnonzero(~fixed).tolist()
                        for k in (1, -1, 2, -2)
                    ]
                )
            found["stencils"] = [
                FIXED
                if fixed[i]
                else (self.jumps and across_jumps(partial(change, i), size[i], self.jumps))
                or find_stencil(partial(change, i), position, size[i], noise, self.precision)
                for i, position in enumerate(x.tolist())
            ]
            for i, side in enumerate([] if box is None else box.sides(x).tolist()):
                if side and not math.isfinite(found["stencils"][i].slope):
                    found["stencils"][i] = chord(partial(change, i), -side, size[i])
        return list(found["stencils"])

    def _sampling(self, x: Array) -> tuple[Sampler, Array, Array]:
        """f with NaN beyond any wall near x, and each variable's step and side. Held ones do not move."""
        stencils, found = self._stencils(x), self._found(x)
        usual = found["noise"] + sum(abs(each.far_odd) + abs(each.far_even) for each in stencils)
        steps, sides = np.array([(each.step, each.side) for each in stencils]).T
        value, held = walled(self._known_value, x, found["value"], usual), self._held(x)
        return _along_movable(value, x, held), steps, np.where(held, 0.0, sides)

    def _held(self, x: Array) -> Mask:
        """The variables that their slope holds on a bound. Differences in the others need not leave it."""
        if (box := current_scope().box) is None:
            return np.zeros(x.size, bool)
        return np.where(box.fixed, False, box.held(x, self.derive_gradient(x)))

    def _gradient_differences(self, x: Array) -> tuple[Array, Array, Array]:
        """The Hessian from the user's gradient, and each variable's step and side for T to borrow."""
        found = self._found(x)
        if "columns" not in found:
            centre, size = self._gradient(x), self._size(x)
            dense_layout(x.size)
            sample = _along_movable(partial(self._sample, 1, self.objective.gradient), x)
            columns, steps, sides = np.full((x.size, x.size), math.nan), np.empty(x.size), np.empty(x.size)
            faint = np.empty(x.size, bool)
            for i, unit in enumerate(np.eye(x.size)):
                column, _, steps[i], sides[i], faint[i] = first_difference(
                    sample, x, centre, unit, size, self._derivative_precision, size
                )
                if column is not None:
                    columns[i] = column
            # Of the two estimates of an entry, trust more the one with the smaller rounding error.
            shares = steps / size
            trusted = columns / (1.0 + np.square(shares / shares[:, None]))
            found["columns"] = trusted + trusted.T, np.where(faint, FAINT_WIDENING * steps, steps), sides
        hessian, steps, sides = found["columns"]
        return hessian, steps, sides

    def _size(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self._typical)

    def _found(self, x: Array) -> dict[str, Any]:
        state, key = self._state, x.tobytes()
        if state.point != key:
            state.point, state.found, state.known = key, {}, {}
        return state.found

    def _value(self, x: Array) -> float:
        self._state.calls[0] += 1
        return self.objective.value_or_nan(x)

    def _kept(self, x: Array) -> float:
        """The same, remembered for the Hessian at the latest point."""
        if (value := self._state.known.get(key := x.tobytes())) is None:
            value = self._state.known[key] = self._value(x)
        return value

    def _known_value(self, x: Array) -> float:
        value = self._state.known.get(x.tobytes())
        return self._value(x) if value is None else value

    def _values(self, points: list[Array]) -> Array:
        if current_scope().map is None or len(points) < 2:
            return np.array([self._value(point) for point in points])
        self._state.calls[0] += len(points)
        return self.objective.values_side_by_side(points)

    def _fetch(self, points: list[Array]) -> None:
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._state.known}
        self._state.known.update(zip(new, self._values(list(new.values())).tolist(), strict=True))

    def _side_by_side(self, formula: Callable[..., Array], value: Sampler, x: Array, steps: Array) -> Array:
        """A difference formula. With workers, a dry run first lists its points."""
        if current_scope().map is not None:
            points: list[Array] = []
            formula(_along_movable(lambda point: points.append(point) or 0.0, x), x, steps)  # type: ignore[func-returns-value]
            self._fetch(points)
        return formula(value, x, steps)

    def _gradient(self, x: Array) -> Array:
        gradient = self._sample(1, self.objective.gradient, x)
        return np.full(x.size, math.nan) if gradient is None else np.asarray(gradient)

    def _sample(self, order: int, function: Sampler, x: Array, calls: int = 1) -> Any:
        """A supplied derivative at x, or None outside its domain."""
        self._state.calls[order] += calls
        if (result := unless_undefined(function, x, None)) is None:
            return None
        result = _own(result)
        return result if all_finite(result if isinstance(result, np.ndarray) else result.data) else None


def _along_movable(function: Sampler, x: Array, held: Mask | bool = False) -> Sampler:
    """The function as if it did not depend on these variables, or on those that equal bounds fix."""
    if (box := current_scope().box) is None or not (still := box.fixed | held).any():
        return function
    return lambda y: function(np.where(still, x, y))


def _own(array: Any) -> Any:
    """A copy that can be added and compared, whatever sparse format it came in."""
    return array.copy() if isinstance(array, np.ndarray) else sparse.csr_array(array, dtype=float, copy=True)
