"""What the bundled oracles share: the user's own derivatives come first, and pickling rebuilds."""

from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.once import once
from almton_core.models.costs import FEW, STEP_MATRICES, by_calls
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope
from almton_core.taylor.costs import Costs
from almton_core.taylor.extended import ExtendedOracle
from almton_core.taylor.oracle import TaylorOracle

# Up to this size a whole third derivative costs less than the few products that a step needs.
WHOLE_THIRD = 8


class ObjectiveOracle(ExtendedOracle):
    """Uses each derivative that the user supplied, and a subclass's `derive_*` for the others."""

    objective: Objective

    def __init__(self, objective: Objective, **parameters: Any) -> None:
        self.objective, self.is_automatic = objective, objective.automatic
        self._arguments = objective, parameters

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), *self._arguments), {"note": self.note}

    def value(self, x: Array) -> float:
        return self.objective.value(x)

    def gradient(self, x: Array) -> Array:
        return self.derive_gradient(x) if self.objective.jac is None else self.objective.gradient(x)

    def hessian(self, x: Array) -> Any:
        return self.objective.hessian(x) if self.objective.has_hessian else self.derive_hessian(x)

    def third(self, x: Array) -> Any:
        return self.derive_third(x) if self.objective.third is None else self.objective.third_derivative(x)

    def replacement(self, x: Array) -> TaylorOracle | None:
        self.objective.forget()
        return None

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        return self.objective.product_at(x) if self.objective.has_hessian else self.derive_product(x)

    def costs(self) -> Costs | None:
        objective, n = self.objective, self.objective.x0.size
        if not objective.has_hessian:
            return self.derived_costs()
        # A matrix that the user has formed is there to be factorized.
        return by_calls(n, 1, n, 2 * n * STEP_MATRICES, 1) if self._gives_products else None

    @property
    def has_own_hessian(self) -> bool:
        objective = self.objective
        return (
            objective.jac is not None
            and objective.has_hessian
            and objective.third is None
            and not self.costs()
        )

    @once
    def _gives_products(self) -> bool:
        # Finding out what `hess` returns costs a call, which only a large problem repays.
        objective = self.objective
        return objective.hess is None or (objective.x0.size > FEW and objective.gives_products())

    def leave_at(self, x: Array) -> None:
        if (last := current_scope().last) is not None and last is not x:
            self.objective.forget()
            self.objective.probe(x)

    def derived_costs(self) -> Costs | None:
        return None

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        product: Callable[[Array], Array] = self.derive_hessian(x).__matmul__
        return product

    def derive_gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def derive_hessian(self, x: Array) -> Any:
        raise NotImplementedError

    def derive_third(self, x: Array) -> Any:
        raise NotImplementedError


def _rebuild(source: Any, objective: Objective, parameters: dict[str, Any]) -> Any:
    return source(objective, **parameters)


def unsuited(objective: Objective, reason: str) -> UnsupportedObjectiveError:
    """The refusal of a source that is not meant for this kind of function: no news to "auto"."""
    return UnsupportedObjectiveError("" if objective.automatic else reason)


def require_function(objective: Objective) -> None:
    """Refuse a SymPy expression, which cannot be called."""
    if not callable(objective.fun):
        raise unsuited(objective, 'fun must be a function. For an expression, use derivatives="sympy".')


def leave_to_differences(objective: Objective) -> None:
    """Under "auto", decline when only the third derivative is missing.

    It only steers the steps, so differences of the user's Hessian serve as well and need no build.
    """
    if objective.automatic and objective.jac is not None and objective.has_hessian:
        raise UnsupportedObjectiveError


def summary(error: BaseException) -> str:
    """An exception in one short line, for a note."""
    first_line = next(iter(str(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {first_line:.160}".rstrip(". ")
