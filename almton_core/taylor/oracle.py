"""The interface of a source of derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS
from almton_core.taylor.costs import Costs
from almton_core.taylor.objective import as_third
from almton_core.taylor.plugin import Plugin


class TaylorOracle(Plugin, ABC):
    """The value and first three derivatives of one function.

    Each method takes a flat float64 vector, which it must neither change nor keep. A run asks for each
    quantity at most once per point. Outside the domain of f, `value` returns NaN or raises ValueError
    or ArithmeticError. An oracle may serve many runs and threads.

    A registered oracle is built as `cls(objective, **parameters)` from an `Objective`, and raises
    `UnsupportedObjectiveError` if it cannot differentiate that function.
    """

    priority: ClassVar[float | None] = None
    """`derivatives="auto"` tries registered oracles from the highest priority down. None: never."""

    precision: float = EPS
    """The relative rounding error of `value`."""

    hessian_accuracy: float = 0.0
    """The relative error of `hessian` beyond rounding. Zero for exact derivatives."""

    note: str = ""
    """For the result: why a better source of derivatives was not used."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """f(x)."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient, of shape (n,)."""

    @abstractmethod
    def hessian(self, x: Array) -> Any:
        """The Hessian: an (n, n) array or a SciPy sparse array."""

    @abstractmethod
    def third(self, x: Array) -> Any:
        """The third derivative: a symmetric (n, n, n) array or a `ThirdDerivative`."""

    def replacement(self, x: Array) -> "TaylorOracle | None":
        """Another oracle to go on with, if this one turns out to be wrong at x.

        A run asks before it reports x as its answer.
        """
        return None

    def inner_calls(self) -> tuple[int, int, int]:
        """This thread's running totals of calls to the user's fun, jac and hess that served only to
        build a higher derivative. The result adds them to its counts."""
        return 0, 0, 0


class FlexibleOracle(TaylorOracle):
    """The bundled oracles, which can also serve a run that buys less than the full model."""

    by_values: bool = False
    """Whether even the gradient comes from differences."""

    is_automatic: bool = False
    """Whether it was chosen by `derivatives="auto"`. One that was asked for by name is used in full."""

    warning: str = ""
    """A fault in the user's derivatives, which the result's message repeats."""

    jumps: float = 0.0
    """The size of the jumps in f, for an oracle from `above_jumps`."""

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

    def shape_at(self, x: Array) -> tuple[Array | float, float]:
        """Just after differences at x: how far each variable moves before f changes shape, and f's noise."""
        return math.inf, 0.0

    def rough_gradient(self, x: Array, value: float, curvatures: Array, *, central: bool) -> Array:
        """A cheaper gradient, given f(x) and about the Hessian's diagonal."""
        return self.gradient(x)

    def own_model(self, evaluator: Any, x: Array, value: float) -> tuple[str, Any] | None:
        """The name and first model of a kind that suits this f. It sets `evaluator.true_model`."""
        return None

    def above_jumps(self, x: Array, value: float) -> "FlexibleOracle | None":
        """If `by_values` and f has small jumps near x: an oracle whose differences are wide enough."""
        return None

    def leave_at(self, x: Array) -> None:
        """Make the last call of the user's function at x, for objects that keep their parameters."""
