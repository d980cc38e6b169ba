"""What the loop and the verdict ask of every kind of model, and the full cubic model."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import unless_undefined
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.once import once
from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.third import ThirdDerivative, zero_third
from almton_core.linalg.vectors import EPS, all_finite
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel, Trial
from almton_core.taylor.pinning import restricted

# The relative error of an exact Hessian: it comes from long sums.
HESSIAN_ROUNDING = 1e3 * EPS


class Curvature(NamedTuple):
    """A Hessian in all the variables, and what its differences showed, if it came from any.

    `lengths` say how far each variable moves before f changes shape, and `noise` is the noise level of f.
    `errors` estimates the error of each diagonal entry. It `is_rough` if it is from one-sided differences.
    """

    hessian: SymmetricMatrix
    lengths: Array | float = math.inf
    noise: float = 0.0
    errors: Array | None = None
    is_rough: bool = False


class Model(TaylorModel, ABC):
    """A model at an iterate. A `gradient` or `curvature` that is known there is not computed again.

    `whole_gradient` and `whole_hessian` keep the variables that a bound holds.
    """

    is_estimate = False
    """Whether the Hessian is only an estimate, so that the verdict needs `true()`."""

    by_products = False
    """Whether the Hessian is known only by its products with vectors."""

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        gradient: Array | None = None,
        curvature: Curvature | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, evaluator.box)
        self.reuses_hessian = curvature is not None
        if gradient is not None:
            self.whole_gradient = gradient
        if curvature is not None:
            self.curvature = curvature

    # The derivatives.

    @once
    def whole_gradient(self) -> Array:
        gradient, box = self._evaluator.gradient(self.x), self.box
        if box is None or all_finite(gradient) or not (sides := box.sides(self.x)).any():
            return gradient
        # An infinite slope spoils the other entries too. Its limit serves, if it holds x on the bound.
        limit = self._evaluator.gradient(box.just_inside(self.x))
        return limit if box.held(self.x, limit)[np.isinf(gradient) & (sides != 0)].all() else gradient

    @once
    def curvature(self) -> Curvature:
        return self._exact_curvature()

    def _exact_curvature(self) -> Curvature:
        evaluator, x, box = self._evaluator, self.x, self.box
        found = Curvature(evaluator.hessian(x), *evaluator.oracle.shape_at(x))
        if box is None or found.hessian.is_finite() or not box.touches(x):
            return found
        # The limit of an infinite curvature would freeze a variable that is free to leave its bound.
        leaves = ~np.isfinite(found.hessian.diagonal()) & ~box.held(x, self.whole_gradient)
        inside = np.where(leaves, box.well_inside(x), box.just_inside(x))
        return found._replace(hessian=evaluator.hessian(inside))

    @property
    def whole_hessian(self) -> SymmetricMatrix:
        return self.curvature.hessian

    @once
    def hessian_errors(self) -> Array:
        """The estimated error of each diagonal entry. That of entry (i, j) is the root of their product."""
        errors, sizes = self.curvature.errors, np.abs(self.hessian.diagonal())
        return self.stated_error * sizes if errors is None else HESSIAN_ROUNDING * sizes + errors

    @property
    def stated_error(self) -> float:
        """The relative error of a Hessian that has no estimate of its own."""
        return self._evaluator.oracle.hessian_accuracy + HESSIAN_ROUNDING

    @once
    def free(self) -> Mask | None:
        """The variables that are not held, or None if that is all of them."""
        held = None if self.box is None else self.box.held(self.x, self.whole_gradient)
        return ~held if held is not None and held.any() else None

    @once
    def gradient(self) -> Array:  # type: ignore[override]
        if self.box is None or self.free is None:
            return self.whole_gradient
        return np.where(self.free, self.whole_gradient, 0.0)

    @once
    def hessian(self) -> SymmetricMatrix:  # type: ignore[override]
        if self.box is None or self.free is None:
            return self.curvature.hessian
        return restricted(self.curvature.hessian, self.free, self.whole_gradient, self.x)

    @once
    def third(self) -> ThirdDerivative:  # type: ignore[override]
        if self.order < 3:
            return zero_third(self.x.size)
        third = self._evaluator.third(self.x)
        return third if self.box is None or self.free is None else third.restricted(self.free)

    @property
    def hessian_solver(self) -> Solve | None:
        return self.hessian.factorize() if self.by_products else super().hessian_solver

    def is_smooth(self) -> bool:
        """Whether the gradient and Hessian exist here, as every iterate needs."""
        return unless_undefined(type(self)._is_finite, self, False, self._evaluator.note_domain_error)

    def _is_finite(self) -> bool:
        if all_finite(self.gradient) and self.hessian.is_finite():
            return True
        self._evaluator.not_finite = "Hessian" if all_finite(self.gradient) else "gradient"
        return False

    def can_be_iterate(self) -> bool:
        """The same for a point from `probe`, where any error in the user's code marks an edge."""
        return not math.isnan(self.value) and bool(self._evaluator.attempt(Model.is_smooth, self))

    # Steps from here.

    @property
    def view(self) -> TaylorModel:
        """The model in which the strategy works."""
        return self

    def lifted(self, trial: Trial) -> Trial:
        """A trial in `view`, as one in all the variables."""
        return trial

    def after(self, step: Array) -> "Model":
        """The model at the end of a step in `view`. Its value is NaN where f is undefined."""
        return self.successor(*self._end_of(step))

    def can_correct(self, reached: "Model") -> bool:
        """Whether a correction from the point just reached would save a Hessian like this model's."""
        return not self.is_estimate and reached.order == self.order

    def corrected(self, step: Array) -> "Model":
        """Like `after`, for a step that was found from the gradient alone, without the Hessian here."""
        return self.after(step)

    def _end_of(self, step: Array) -> tuple[Array, float]:
        x = self.x + step if self.box is None else self.box.after(self.x, step)
        return x, self._evaluator.value_or_nan(x)

    def probe(self, x: Array) -> "Model":
        """The true model at a point that the run did not need. Where f fails in any way, its value is NaN."""
        x = x if self.box is None else self.box.clip(x)
        return self.true_at(x, self._evaluator.probe(x))

    # Which model comes next.

    @property
    def is_exhausted(self) -> bool:
        """Whether this kind of model has given all that it can, so that the loop should stop."""
        return False

    @property
    def is_stalled(self) -> bool:
        """Whether f has refused the steps of this estimate in a way that jumps in f would explain."""
        return False

    @abstractmethod
    def successor(self, x: Array, value: float) -> "Model":
        """The model with which the run goes on, if it moves to x."""

    @abstractmethod
    def true_at(self, x: Array, value: float) -> "Model":
        """The model of this run with the true Hessian at x."""

    def translated(self, x: Array, value: float) -> "Model":
        """The true model at x, where f is known to look just as it does here."""
        return self.true_at(x, value)

    def true(self) -> "Model":
        """The model at this point that the verdict judges."""
        return self

    def replacement(self) -> "Model | None":
        """The model of another kind that takes over at this point, if this one is too slow."""
        return None


class FullModel(Model):
    """The gradient, the Hessian and the third derivative at every point."""

    def successor(self, x: Array, value: float) -> Model:
        return FullModel(self._evaluator, x, value)

    true_at = successor


class GivenModel(Model):
    """Derivatives that were worked out from those of `source`, which answers for all other points."""

    def __init__(self, source: Model, x: Array, value: float, gradient: Array, curvature: Curvature) -> None:
        super().__init__(source._evaluator, x, value, gradient, curvature)
        self._source, self.order, self.is_estimate = source, source.order, source.is_estimate
        self.by_products = isinstance(curvature.hessian, ProductMatrix)

    def successor(self, x: Array, value: float) -> Model:
        return self._source.successor(x, value)

    def true_at(self, x: Array, value: float) -> Model:
        return self._source.true_at(x, value)


class FaceModel(GivenModel):
    """A model on one face of the box: just these variables are free to move."""

    def __init__(self, source: Model, free: Mask) -> None:
        super().__init__(source, source.x, source.value, source.whole_gradient, source.curvature)
        self.free = None if free.all() else free
