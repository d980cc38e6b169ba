"""What a run returns."""

from collections.abc import Callable
from copy import copy
from enum import IntEnum
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from almton_core.arrays import Array
from almton_core.linalg.covariance import EXACT, inverse_of
from almton_core.linalg.operators import DenseOnRequest
from almton_core.result_text import history_text, result_html, result_text

# What a result holds beside its fields that may lead to the user's function.
UNSTORED = "deferred", "_fitted"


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
    SKIPPED = 14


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

    def unlist(self, name: str) -> None:
        """Keep a field readable but out of `keys()`, for libraries that copy each key onto themselves."""
        self.__dict__.setdefault("unlisted", {})[name] = self.pop(name)

    def invert_as_operator(self) -> None:
        """Make `hess_inv` a LinearOperator with `todense`, as L-BFGS-B's is."""
        self.__dict__["as_operator"] = True

    def note_hessian_error(self, error: float) -> None:
        """An eigenvalue of `hess` with unit diagonal that is below this counts as zero in `hess_inv`."""
        self.__dict__["hessian_error"] = error

    def __missing__(self, name: str) -> Any:
        own = vars(self)
        if name == "hess_inv" and "hess" in self:
            inverse = inverse_of(
                self["hess"], self.get("active_mask"), max(own.get("hessian_error", 0.0), EXACT)
            )
            return DenseOnRequest(inverse) if own.get("as_operator") and inverse is not None else inverse
        if name in own.get("unlisted", ()):
            return own["unlisted"][name]
        value = self[name] = own.get("deferred", {})[name]()
        del own["deferred"][name]
        return value

    def __contains__(self, name: object) -> bool:
        name, own = "hess" if name == "hess_inv" else name, vars(self)
        return (
            super().__contains__(name) or name in own.get("deferred", ()) or name in own.get("unlisted", ())
        )

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        for name in [*vars(self).get("deferred", ())]:
            self[name]
        # A Hessian that is known only by its products would take the user's function along.
        fields = {name: None if hasattr(value, "matvec") else value for name, value in self.items()}
        state = {name: copy(value) for name, value in vars(self).items() if name not in UNSTORED}
        return type(self), (fields,), state or None

    def __repr__(self) -> str:
        return result_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return result_html(self)
