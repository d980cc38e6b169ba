"""The interface of a source of derivatives."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS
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
