"""Every question that the core asks of an oracle, and the adapter that answers them for a plugin's."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.problem.objective import Objective, as_derivative, as_hessian, as_third
from almton_core.taylor.costs import Costs
from almton_core.taylor.oracle import TaylorOracle


class ExtendedOracle(TaylorOracle):
    """An oracle that can also serve the cheaper models. What it returns is checked, and is its own copy."""

    by_values: bool = False
    """Whether even the gradient comes from differences."""

    calls_jac: bool = False
    """Whether the gradient is the user's, and a Hessian costs n calls: of `jac` or of `hessp`."""

    is_automatic: bool = False
    """Whether it was chosen by `derivatives="auto"`. One that was asked for by name is used in full."""

    warning: str = ""
    """A fault in the user's derivatives, which the result's message repeats."""

    jumps: float = 0.0
    """The size of the jumps in f, for an oracle from `above_jumps`."""

    objective: Objective | None = None
    """The user's functions, if the oracle calls them."""

    @property
    def is_differenced(self) -> bool:
        """Whether the Hessian has an error beyond rounding, as one from differences has."""
        return self.hessian_accuracy > 0.0

    @property
    def has_users_gradient(self) -> bool:
        return self.objective is not None and self.objective.jac is not None

    @property
    def has_own_hessian(self) -> bool:
        """Whether the user forms the Hessian, and the third derivative would be differences of it."""
        return False

    def costs(self) -> Costs | None:
        """None if the full model is the one to use."""
        return None

    @abstractmethod
    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        """The function from v to H v."""

    def third_along(self, x: Array, d: Array) -> Array:
        """T[d, d], in memory for a few vectors."""
        return as_third(self.third(x), x.shape, "The oracle's third").vector(d, d)

    def first_slopes(self, x: Array, value: float) -> tuple[Array, Array] | None:
        """If `by_values`: a gradient and the Hessian's diagonal in 2n calls, or None if f is too rough."""
        return None

    def shape_at(self, x: Array) -> tuple[Array | float, float, Array | None]:
        """Just after the Hessian at x: what its differences showed. See `models.model.Curvature`."""
        return math.inf, 0.0, None

    def rough_gradient(self, x: Array, value: float, curvatures: Array, *, central: bool) -> Array:
        """A cheaper gradient, given f(x) and about the Hessian's diagonal."""
        return self.gradient(x)

    def rough_hessian(self, x: Array, value: float, gradient: Array) -> tuple[Array, Array] | None:
        """A cheaper Hessian from the user's gradient, and the errors of its diagonal; or None."""
        return None

    def own_model(self, evaluator: Any, x: Array, value: float) -> tuple[str, Any] | None:
        """The name and first model of a kind that suits this f, if it has one."""
        return None

    def above_jumps(self, x: Array, value: float) -> "ExtendedOracle | None":
        """If `by_values` and f has small jumps near x: an oracle whose differences are wide enough."""
        return None

    def leave_at(self, x: Array) -> None:
        """Make the last call of the user's function at x, for objects that keep their parameters."""


def extended(oracle: TaylorOracle) -> ExtendedOracle:
    return oracle if isinstance(oracle, ExtendedOracle) else _PluginOracle(oracle)


def _forwarded(name: str) -> Any:
    """A plugin may change these attributes during a run."""
    return property(lambda self: getattr(self._plugin, name))


class _PluginOracle(ExtendedOracle):
    """Checks and copies what a plugin's oracle returns. Every other question gets the default answer."""

    name, note = _forwarded("name"), _forwarded("note")
    precision, hessian_accuracy = _forwarded("precision"), _forwarded("hessian_accuracy")

    def __init__(self, plugin: TaylorOracle) -> None:
        self._plugin = plugin

    def value(self, x: Array) -> float:
        return self._plugin.value(x)

    def gradient(self, x: Array) -> Array:
        return as_derivative(self._plugin.gradient(x), x.shape, 1, "The oracle's gradient")

    def hessian(self, x: Array) -> Any:
        matrix = self._plugin.hessian(x)
        is_own_kind = isinstance(matrix, SymmetricMatrix) and matrix.shape == (x.size, x.size)
        return matrix if is_own_kind else as_hessian(matrix, x.shape, "The oracle's hessian")

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        return as_symmetric(self.hessian(x)).__matmul__

    def third(self, x: Array) -> Any:
        return self._plugin.third(x)

    def replacement(self, x: Array) -> TaylorOracle | None:
        return self._plugin.replacement(x)

    def inner_calls(self) -> tuple[int, int, int]:
        return self._plugin.inner_calls()
