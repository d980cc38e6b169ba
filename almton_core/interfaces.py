"""The three interfaces that plugins implement."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

from almton_core.arrays import EPS, Array

if TYPE_CHECKING:
    from almton_core.cubic import Cubic, CubicSolution
    from almton_core.model import TaylorModel, Trial


class Plugin:
    """What the three interfaces share."""

    name: str = ""
    """The name by which users choose the plugin, and by which results cite it."""

    def __init_subclass__(cls) -> None:
        # A subclass that kept its parent's name would pass for it in results.
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @classmethod
    def unavailable_reason(cls) -> str | None:
        """Why the plugin cannot run here (a missing package or licence) and the mend, or None."""
        return None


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


class CubicLocalMinOracle(Plugin, ABC):
    """A backend: finds the strict local minimizer of a cubic. It may serve many runs and threads."""

    @abstractmethod
    def solve(self, cubic: "Cubic", *, decide: bool = True) -> "CubicSolution":
        """The strict local minimizer of `cubic`. The core certifies every step before it is used.

        With `decide=False` the caller is content with "undecided" wherever settling the question
        would be costly.
        """

    def check_size(self, n: int) -> None:
        """Raise MemoryError if cubics in n variables are too large for this backend."""


class Strategy(Plugin, ABC):
    """The model phase and the update of sigma (Steps 2 and 4 of the paper's Algorithm 1).

    An instance holds only parameters. What changes during a run lives in the state that `start`
    returns, so one instance may serve many runs and threads.
    """

    eta: float = 0.1
    """A trial is accepted when rho >= eta."""

    leaves_saddles: bool = False
    """Whether the run goes on from a lower point found near a saddle, or ends with status SADDLE."""

    @abstractmethod
    def start(self, model: "TaylorModel") -> Any:
        """The state for a run that begins, or begins again after a saddle, at `model.x`."""

    @abstractmethod
    def propose(self, state: Any, model: "TaylorModel") -> "Trial":
        """The model phase: a trial from `model.solve(sigma)`. One without a step is rejected."""

    @abstractmethod
    def update(self, state: Any, model: "TaylorModel", trial: "Trial", rho: float) -> Any:
        """The state for the next iteration. `model` is the one from which `trial` was made."""

    def expected_decrease(self, trial: "Trial") -> float:
        """The denominator of rho. By default, the decrease of the regularized model."""
        return trial.decrease

    def extensions(self, state: Any, model: "TaylorModel", trial: "Trial", rho: float) -> Iterable[Array]:
        """Further steps from `model.x` to try after an accepted one, for as long as f keeps falling."""
        return ()

    def correction(self, state: Any, trial: "Trial", reached: "TaylorModel") -> Array | None:
        """A step from the point just reached, to save a Hessian there; or None to go on from that point.

        It is asked for again after each one that does not raise f. Use only `reached.gradient`.
        """
        return None
