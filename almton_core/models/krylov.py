"""The model of a large problem: a cubic in a few directions, found from products with the Hessian alone."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.limited_memory import Pairs, balancing_units
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.linalg.once import once
from almton_core.linalg.products import Descent, ProductMatrix, conjugate_gradients
from almton_core.linalg.third import DenseThird
from almton_core.linalg.vectors import TINY, all_finite, dot, norm, typical_size
from almton_core.models.limited import LimitedSecantModel, Turn, even_sizes
from almton_core.models.model import Curvature, GivenModel, Model
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel, Trial

# Newton's direction, the gradient, and the last step or negative curvature.
DIMENSION = 3
# The loosest relative residual of Newton's equation, and the tightest that rounding lets be of use.
LOOSEST, TIGHTEST = 0.3, 1e-6
# Products for one direction, at most, for each variable.
PRODUCTS_PER_VARIABLE = 2
# The final tests may each take this many products, or this share of all that the run has taken.
TEST_PRODUCTS, TEST_SHARE = 30, 0.08
# A direction is dropped if less than this share of it lies outside the ones before.
INDEPENDENT = 1e-5
# Halvings of a direction whose projection onto the box does not lower the model.
MAX_HALVINGS = 30
# The iterations of the first turn of estimates, and the products of the first solve. Each time that one of
# these limits is reached, it grows by the last figure.
FIRST_TURN, FIRST_SOLVE, GROWTH = 100, 50, 2
# No run has this many iterations. Without it, a thousand turns that end early would overflow the length.
LONGEST_TURN = 10**9
# After a turn of estimates, a solve may take this share of the iterations of the next turn.
SOLVE_SHARE = 0.25
# Products do not pay after this many steps in a row that were regularized, or over which f fell by less than
# this share of what its slope says.
MOST_MISSES, LEAST_FALL = 2, 0.25
# On a quadratic, each new solve would have to learn again what the last one knew. So once f has fallen as one
# does, to this share, the next solve goes on to that residual, and may take this many times the products.
EXACT, LONGER = 1e-4, 16
# The work of a step apart from its products, in products.
STEP_WORK = 5


def progress(before: float, after: float) -> float:
    """A fall in f on a logarithmic scale, which serves both while f falls by decades and as it levels."""
    return math.log1p((before - after) / (abs(after) + TINY)) if after < before else 0.0


class LargeRun:
    """What the models of one large run share, and the turns that they take.

    If it `may_estimate`, it goes over to the limited-memory model whenever f is far from a convex quadratic.
    Once it has taken `most_products`, `factorizing` makes the model that takes over for good.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        gtol: float | None,
        most_products: float,
        factorizing: Callable[[Evaluator, Array, float], Model],
        *,
        may_estimate: bool,
    ) -> None:
        self._evaluator, self.gtol, self.may_estimate = evaluator, gtol, may_estimate
        self.most_products, self.factorizing = most_products, factorizing
        # Units that balance the Hessian, if its rows differ much in size. They precondition it.
        self.balance: Array | None = None
        self.first_gradient, self.solve_limit, self._turn_length = 0.0, FIRST_SOLVE, FIRST_TURN
        self._next_balancing = evaluator.products + FIRST_SOLVE
        # The last turn of estimates, and its progress for each gradient over its second half.
        self._turn: Turn | None = None
        self.estimates_rate = math.inf

    def true_at(self, x: Array, value: float, gradient: Array | None = None) -> Model:
        return KrylovModel(self._evaluator, x, value, self, gradient)

    def estimates(self, x: Array, value: float, gradient: Array | None = None) -> Model:
        """A turn of the limited-memory model. Each is longer than the last, so that few turns are taken."""
        units, is_given = self.units_at(x), self._evaluator.x_scale is not None
        scale = np.array([math.sqrt(x.size) if is_given else norm(typical_size(x))])
        turn = Turn(
            self._turn_length,
            self.gtol is not None,
            units,
            scale,
            Pairs(x.size, units),
            self.true_at,
            self._after_estimates,
        )
        self._turn_length = min(GROWTH * self._turn_length, LONGEST_TURN)
        self._turn = turn
        return LimitedSecantModel(self._evaluator, x, value, turn, gradient=gradient)

    def _after_estimates(self, model: Model) -> Model:
        self.solve_limit = max(FIRST_SOLVE, int(SOLVE_SHARE * self._turn_length))
        if self._turn is not None and model.is_exhausted:
            self._next_balancing = 0
            self.estimates_rate = progress(self._turn.halfway_value, model.value) / (0.5 * self._turn.length)
        return model.true()

    def units_at(self, x: Array) -> Array | None:
        """Those in which steps are measured: `x_scale`, or else the balancing ones if there are any."""
        if self._evaluator.x_scale is not None or self.balance is None:
            return self._evaluator.x_scale
        # A variable with next to no curvature must not get to move further than the largest is from zero.
        size = typical_size(x)
        units: Array = np.minimum(self.balance, size.max() * math.sqrt(size.size) / norm(size / self.balance))
        # x keeps its length, so that the strategy's radius keeps its meaning.
        units *= norm(size / units) / norm(size)
        return units

    def keep_balanced(self, hessian: SymmetricMatrix) -> None:
        """Look at the Hessian's rows again, once the products since the last look have paid for it."""
        evaluator = self._evaluator
        if evaluator.x_scale is None and evaluator.products >= self._next_balancing:
            before, self.balance = (
                evaluator.products,
                balancing_units(hessian.__matmul__, self.balance, hessian.shape[0]),
            )
            wait = evaluator.products if self.balance is None else evaluator.products - before
            self._next_balancing = evaluator.products + max(wait, FIRST_SOLVE * (self.balance is None))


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
    """No matrix is formed.

    `last` is the step that led here, and `shift` what regularized it. `misses` counts the steps in a row
    over which f was far from a convex quadratic, and fell more slowly than under estimates. The model
    `is_exact` if f was a quadratic over the last step.
    """

    by_products = True

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        run: LargeRun,
        gradient: Array | None = None,
        last: Array | None = None,
        shift: float = 0.0,
        misses: int = 0,
        is_exact: bool = False,
    ) -> None:
        super().__init__(evaluator, x, value, gradient)
        self._run, self._last, self._shift, self._misses = run, last, shift, misses
        self._products_before, self._is_exact = evaluator.products, is_exact

    @once
    def _units(self) -> Array | None:
        self._run.keep_balanced(self.hessian)
        return self._run.units_at(self.x)

    @once
    def curvature(self) -> Curvature:
        evaluator, x = self._evaluator, self.x
        made: list[Solve] = []

        def product(v: Array) -> Array:
            if not made:
                made.append(evaluator.hessian_product(x))
            return made[0](v)

        def limit() -> int:
            return max(TEST_PRODUCTS, int(TEST_SHARE * (evaluator.products + evaluator.njev)))

        return Curvature(
            ProductMatrix(x.size, product, limit, self._run.balance if self.x_scale is None else self.x_scale)
        )

    @once
    def typical_size(self) -> Array:
        return even_sizes(self.x) if self.x_scale is None else self.x_scale

    def _in_units(self, vector: Array) -> Array:
        return vector if self._units is None else self._units * vector

    def _per_unit(self, vector: Array) -> Array:
        return vector if self._units is None else vector / self._units

    @property
    def _extent(self) -> float:
        """The length of x."""
        return norm(self._per_unit(typical_size(self.x) if self.x_scale is None else self.x_scale))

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
        residual, limit = (
            min(LOOSEST, math.sqrt(self.gradient_norm / (run.first_gradient or 1.0))),
            run.solve_limit,
        )
        if self._is_exact:
            residual, limit = min(residual, EXACT), LONGER * limit
        residual, limit = (
            min(LOOSEST, max(residual, enough, TIGHTEST)),
            min(PRODUCTS_PER_VARIABLE * g.size, limit),
        )
        downhill, inverse = g / -length, None
        if run.balance is not None and self._units is not None:
            inverse = 1.0 / ((self._units / run.balance) ** 2 + self._shift)
        before = self._evaluator.products
        descent = conjugate_gradients(self._product, downhill, self._shift, residual, limit, inverse)
        if self._evaluator.products - before >= limit:
            run.solve_limit = GROWTH * limit
        return descent, downhill, length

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
            step = length * descent.step if descent.step.any() else self._extent * downhill
            for halvings in range(MAX_HALVINGS):
                wanted = self._in_units(step * 0.5**halvings)
                inside = np.clip(wanted, self.box.lower - self.x, self.box.upper - self.x)
                if not halvings and np.array_equal(inside, wanted):
                    break
                inside = self._per_unit(inside)
                # Only its projection is sure to stay inside.
                if dot(inside, 0.5 * (image := self._product(inside)) - length * downhill) < 0.0:
                    return [(inside, image)]
        others: list[tuple[Array, Array | None]] = [descent.down] if descent.down else []
        if not others and self._last is not None:
            last = self._per_unit(self._last)
            others = [(last if self.free is None else last * self.free, None)]
        return [(descent.step, descent.image), descent.first, *others]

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
        g = basis @ self._in_units(self.gradient)
        return Subspace(self._evaluator, self.value, g, H, T, self._extent / math.sqrt(DIMENSION))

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
        run = self._run
        return self._evaluator.products > run.most_products or (
            run.may_estimate and self._misses >= MOST_MISSES
        )

    def successor(self, x: Array, value: float) -> Model:
        shift, step = self.view.shift, x - self.x
        # Over Newton's step, a quadratic falls by half of what its slope says.
        fall, slope = self.value - value, -dot(self.gradient, step)
        is_quadratic = not shift and fall > LEAST_FALL * slope
        is_exact = is_quadratic and abs(2.0 * fall - slope) < EXACT * slope
        work = self._evaluator.products - self._products_before + STEP_WORK
        pays = is_quadratic or progress(self.value, value) > self._run.estimates_rate * work
        misses = 0 if pays else self._misses + 1
        return KrylovModel(self._evaluator, x, value, self._run, None, step, shift, misses, is_exact)

    def true_at(self, x: Array, value: float) -> Model:
        return self._run.true_at(x, value)

    def true(self) -> Model:
        """With so few variables, the whole Hessian takes no more products than a test without it."""
        if self.x.size > TEST_PRODUCTS:
            return self
        matrix = as_symmetric(np.array([self.whole_hessian @ unit for unit in np.eye(self.x.size)]))
        model = GivenModel(self, self.x, self.value, self.whole_gradient, Curvature(matrix))
        return model if model.is_smooth() else self

    def replacement(self) -> Model | None:
        run, products = self._run, self._evaluator.products
        if products > run.most_products:
            return run.factorizing(self._evaluator, self.x, self.value)
        return run.estimates(self.x, self.value, self.whole_gradient) if self.is_exhausted else None
