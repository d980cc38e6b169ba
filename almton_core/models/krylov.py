"""The model of a large problem: a cubic in a few directions, found from products with the Hessian alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.once import once
from almton_core.linalg.products import Descent, ProductMatrix, conjugate_gradients
from almton_core.linalg.third import DenseThird
from almton_core.linalg.vectors import all_finite, dot, norm, typical_size
from almton_core.models.model import Curvature, GivenModel, Model
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel, Trial

# Newton's direction, the gradient, and the last step or negative curvature.
DIMENSION = 3
# The loosest relative residual of Newton's equation, and the tightest that rounding lets be of use.
LOOSEST, TIGHTEST = 0.3, 1e-6
# Products for one direction, at most: this many for each variable, and this many in all.
PRODUCTS_PER_VARIABLE, MOST_PRODUCTS = 2, 2000
# The final tests may each take this many products, or this share of all that the run has taken.
TEST_PRODUCTS, TEST_SHARE = 30, 0.15
# A direction is dropped if less than this share of it lies outside the ones before.
INDEPENDENT = 1e-5
# Halvings of a direction whose projection onto the box does not lower the model.
MAX_HALVINGS = 30


@dataclass
class KrylovRun:
    """What one run's models share. After `most_products`, `factorizing` makes the model that takes over."""

    gtol: float | None
    most_products: float
    factorizing: Callable[[Evaluator, Array, float], Model]
    first_gradient: float = 0.0


class Subspace(TaylorModel):
    """The model at zero in coordinates along an orthonormal basis. Unused ones have nothing to gain."""

    is_subspace = True

    def __init__(
        self, evaluator: Evaluator, value: float, g: Array, H: Array, T: Array, scale: float
    ) -> None:
        super().__init__(evaluator, np.zeros(g.size), value, None)
        self.gradient, self.hessian, self.third = g, as_symmetric(H), DenseThird(T)
        self.order, self.shift, self._scale = 3 if T.any() else 2, 0.0, np.full(g.size, scale)

    @property
    def x_scale(self) -> Array:
        return self._scale

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        self.shift = 2.0 * sigma * (1.0 if weights is None else float(weights[0]))
        return super().solve(sigma, weights=weights, decide=decide)


class KrylovModel(Model):
    """No matrix is formed. With `x_scale`, lengths and the conjugate gradients are in those units."""

    by_products = True

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        run: KrylovRun,
        last: Array | None = None,
        shift: float = 0.0,
    ) -> None:
        super().__init__(evaluator, x, value)
        self._run, self._last, self._shift = run, last, shift

    @once
    def curvature(self) -> Curvature:
        evaluator, x = self._evaluator, self.x
        made: list[Solve] = []

        def product(v: Array) -> Array:
            if not made:
                made.append(evaluator.hessian_product(x))
            return made[0](v)

        return Curvature(
            ProductMatrix(x.size, product, lambda: max(TEST_PRODUCTS, int(TEST_SHARE * evaluator.products)))
        )

    @once
    def typical_size(self) -> Array:
        return (
            np.full(self.x.size, norm(typical_size(self.x)) / math.sqrt(self.x.size))
            if self.x_scale is None
            else self.x_scale
        )

    def _in_units(self, vector: Array) -> Array:
        return vector if self.x_scale is None else self.x_scale * vector

    def _product(self, vector: Array) -> Array:
        return self._in_units(self.hessian @ self._in_units(vector))

    @once
    def _descent(self) -> tuple[Descent, Array, float]:
        """For the downhill direction of length 1, which follows, and the gradient's length."""
        run, g = self._run, self._in_units(self.gradient)
        run.first_gradient = run.first_gradient or self.gradient_norm
        length = norm(g) or 1.0
        # There is no need to go far beyond gtol.
        enough = 0.5 * (run.gtol or 0.0) / (self.gradient_norm or 1.0)
        residual = min(
            LOOSEST, max(math.sqrt(self.gradient_norm / (run.first_gradient or 1.0)), enough, TIGHTEST)
        )
        limit, downhill = min(PRODUCTS_PER_VARIABLE * g.size, MOST_PRODUCTS), g / -length
        return conjugate_gradients(self._product, downhill, self._shift, residual, limit), downhill, length

    @property
    def newton_step(self) -> Array | None:
        descent, _, length = self._descent
        return (
            None
            if self._shift or descent.down or not descent.step.any()
            else self._in_units(length * descent.step)
        )

    def _directions(self) -> list[tuple[Array, Array | None]]:
        """Each with its image under the Hessian, where that is known."""
        descent, downhill, length = self._descent
        if self.box is not None:
            step = length * descent.step if descent.step.any() else norm(self.typical_size) * downhill
            for halvings in range(MAX_HALVINGS):
                wanted = self._in_units(step * 0.5**halvings)
                inside = np.clip(wanted, self.box.lower - self.x, self.box.upper - self.x)
                if not halvings and np.array_equal(inside, wanted):
                    break
                inside = inside if self.x_scale is None else inside / self.x_scale
                # Only its projection is sure to stay inside.
                if dot(inside, 0.5 * (image := self._product(inside)) - length * downhill) < 0.0:
                    return [(inside, image)]
        others: list[tuple[Array, Array | None]] = [descent.down] if descent.down else []
        if not others and self._last is not None:
            last = self._last if self.x_scale is None else self._last / self.x_scale
            others = [(last if self.free is None else last * self.free, None)]
        return [(descent.step, descent.image), (downhill, descent.first_image), *others]

    @once
    def _basis(self) -> tuple[Array, Array]:
        """Orthonormal rows, and the Hessian in them."""
        basis, H, used = np.zeros((DIMENSION, self.x.size)), np.zeros((DIMENSION, DIMENSION)), 0
        for direction, image in self._directions():
            known = basis[:used]
            own = direction - (shares := known @ direction) @ known
            if not (length := norm(own)) > INDEPENDENT * norm(direction):
                continue
            basis[used] = own / length
            if not all_finite(
                column := basis[: used + 1] @ (self._product(direction) if image is None else image)
            ):
                basis[used] = 0.0
                continue
            H[:used, used] = H[used, :used] = (column[:used] - H[:used, :used] @ shares) / length
            H[used, used] = (column[used] - H[used, :used] @ shares) / length
            used += 1
        H[used:, used:] = np.eye(DIMENSION - used) * (np.abs(H).max() or 1.0)
        return basis, H

    @once
    def view(self) -> Subspace:
        (basis, H), T = self._basis, np.zeros((DIMENSION,) * 3)
        if self.order == 3:
            # One product gives every entry with two indices along Newton's direction, which matters most.
            newton = self._in_units(basis[0])
            bend = basis @ self._in_units(self._evaluator.third_along(self.x, newton))
            T[0, 0] = T[0, :, 0] = T[:, 0, 0] = bend if all_finite(bend) else 0.0
        extent = norm(self.typical_size) if self.x_scale is None else math.sqrt(self.x.size)
        g = basis @ self._in_units(self.gradient)
        return Subspace(self._evaluator, self.value, g, H, T, extent / math.sqrt(DIMENSION))

    def lifted(self, trial: Trial) -> Trial:
        return (
            trial
            if trial.step is None
            else replace(trial, step=self._in_units(trial.step @ self._basis[0]), solve=None)
        )

    def after(self, step: Array) -> Model:
        return super().after(self._in_units(step @ self._basis[0]))

    def can_correct(self, reached: Model) -> bool:
        return False

    @property
    def is_exhausted(self) -> bool:
        return self._evaluator.products > self._run.most_products

    def successor(self, x: Array, value: float) -> Model:
        return KrylovModel(self._evaluator, x, value, self._run, x - self.x, self.view.shift)

    def true_at(self, x: Array, value: float) -> Model:
        return KrylovModel(self._evaluator, x, value, self._run)

    def true(self) -> Model:
        """With so few variables, the whole Hessian takes no more products than a test without it."""
        if self.x.size > TEST_PRODUCTS:
            return self
        matrix = as_symmetric(np.array([self.whole_hessian @ unit for unit in np.eye(self.x.size)]))
        model = GivenModel(self, self.x, self.value, self.whole_gradient, Curvature(matrix))
        return model if model.is_smooth() else self

    def replacement(self) -> Model | None:
        return self._run.factorizing(self._evaluator, self.x, self.value) if self.is_exhausted else None
