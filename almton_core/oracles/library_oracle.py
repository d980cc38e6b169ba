"""What the oracles for JAX, PyTorch and SymPy share: differences stand in for what the library cannot do."""

from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.models.costs import FEW, STEP_MATRICES, by_calls
from almton_core.oracles.base import ObjectiveOracle
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.problem.objective import Objective
from almton_core.taylor.costs import Costs

ORDERS = {1: "gradient", 2: "Hessian", 3: "third derivative"}
# A column of a Hessian costs this many times less than a gradient on its own.
BATCHING = 2


class LibraryOracle(ObjectiveOracle):
    """Each derivative is the user's, or else the library's, or else a difference of the one below.

    The differences are taken here and not by the next source, which would call `fun` on NumPy arrays
    and outside the library's double precision.
    """

    _differences: FiniteDifferenceOracle | None = None
    _differenced: frozenset[int] = frozenset()

    def library_value(self, x: Array) -> float:
        return self.objective.value(x)

    def difference_from(self, order: int, reason: str) -> None:
        """Take differences for this order and the higher ones, but for those that the user supplied."""
        given = self.objective
        supplied = {1: given.jac is not None, 2: given.has_hessian, 3: given.third is not None}
        lacking = [each for each in ORDERS if each >= order and not supplied[each]]
        if not lacking:
            return
        if 1 in lacking and not given.automatic:
            raise UnsupportedObjectiveError(f'{reason}. Supply jac, or use derivatives="auto".')
        jac, hess = None if 1 in lacking else self.gradient, None if 2 in lacking else self.hessian
        differences = FiniteDifferenceOracle(
            Objective(self.library_value, given.x0, given.x0.shape, jac=jac, hess=hess)
        )
        self._differences, self._differenced = differences, frozenset(lacking)
        self.precision = max(self.precision, differences.precision)
        self.hessian_accuracy = differences.hessian_accuracy
        self.note = (
            f"Finite differences give the {', the '.join(map(ORDERS.__getitem__, lacking))}: {reason}."
        )
        if order == 1:
            self.name = differences.name

    def value(self, x: Array) -> float:
        return self.library_value(x) if self._differences is None else self._differences.value(x)

    def gradient(self, x: Array) -> Array:
        if self._differences is not None and 1 in self._differenced:
            return self._differences.gradient(x)
        return super().gradient(x)

    def hessian(self, x: Array) -> Any:
        if self._differences is not None and 2 in self._differenced:
            return self._differences.hessian(x)
        return super().hessian(x)

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        if self._differences is not None and 2 in self._differenced:
            return self._differences.hessian_product(x)
        return super().hessian_product(x)

    def derived_costs(self) -> Costs | None:
        n = self.objective.x0.size
        if n <= FEW or 1 in self._differenced:
            return None
        return by_calls(n, 2, n / BATCHING, 3 * STEP_MATRICES * n / BATCHING, 3)

    def third(self, x: Array) -> Any:
        if self._differences is not None and 3 in self._differenced:
            return self._differences.third(x)
        return super().third(x)

    def inner_calls(self) -> tuple[int, int, int]:
        return (0, 0, 0) if self._differences is None else self._differences.inner_calls()
