"""What a run returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from almton_core.arrays import Array
from almton_core.linalg.covariance import inverse_of
from almton_core.result_text import history_text, result_html, result_text


class Status(IntEnum):
    """Why a run ended. Only CONVERGED is a success."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_TIME = 2
    STOPPED = 3
    INTERRUPTED = 4
    UNBOUNDED = 5
    SADDLE = 6
    FLAT = 7
    STALLED = 8
    NOISY = 9
    PRECISION_LIMIT = 10
    WRONG_DERIVATIVES = 11
    ERROR = 12
    NOT_SMOOTH = 13


class Iteration(NamedTuple):
    """One row of a run's history. Row 0 is the start; row k is the state after iteration k.

    `outcome` is the subproblem's ("found", "none" or "undecided"), or "skipped" when the strategy
    rejected the model unsolved, "escape" for a move that the stopping tests found, and "start".
    """

    iteration: int
    fun: float
    gradient_norm: float
    sigma: float
    rho: float
    step_length: float
    outcome: str
    accepted: bool
    x: Array


class History(list[Iteration]):
    """A list of rows that prints as a short table, also inside another of SciPy's results."""

    def __repr__(self) -> str:
        return history_text(self)


class Result(OptimizeResult):  # type: ignore[misc]
    """A `scipy.optimize.OptimizeResult`. docs/results.md describes its fields."""

    def defer(self, name: str, compute: Callable[[], Any]) -> None:
        """Add a field that is computed when it is first used."""
        self.__dict__.setdefault("deferred", {})[name] = compute

    def __missing__(self, name: str) -> Any:
        if name == "hess_inv" and "hess" in self:
            return inverse_of(self["hess"], self.get("active_mask"))
        value = self[name] = vars(self).get("deferred", {})[name]()
        del vars(self)["deferred"][name]
        return value

    def __contains__(self, name: object) -> bool:
        name = "hess" if name == "hess_inv" else name
        return super().__contains__(name) or name in vars(self).get("deferred", ())

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # A Hessian that is known only by its products would take the user's function along.
        for name in [*vars(self).get("deferred", ())]:
            self[name]
        return type(self), (
            {name: None if hasattr(value, "matvec") else value for name, value in self.items()},
        )

    def __repr__(self) -> str:
        return result_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return result_html(self)
