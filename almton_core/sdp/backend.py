"""The base class of the SDP backends: up to three solves of one SDP, and what their answers show."""

import logging
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np

from almton_core.arrays import Array
from almton_core.calls.arguments import non_negative
from almton_core.errors import PluginUnavailableError
from almton_core.linalg.memory import require_memory
from almton_core.linalg.vectors import all_finite, norm
from almton_core.plugins.registry import require_available
from almton_core.sdp.polish import polish
from almton_core.sdp.scaling import Scaled, equilibrated, whitened
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.certificate import certify
from almton_core.taylor.cubic import Cubic, CubicSolution

SdpStatus: TypeAlias = Literal["optimal", "inaccurate", "infeasible", "failed"]

# A run keeps no `info`, so this is where its physical solves can be audited.
_LOGGER = logging.getLogger("almton.sdp")

# A solver's residuals move the value by up to their size times that of X = x x^T. A value or a proof of
# infeasibility counts once it stands this many times above that.
PROOF_MARGIN = 10.0
# Nothing bounds a minimizer when Q is not positive definite. A proof must then cover this many times the
# least length that one could have.
ASSUMED_REACH = 100.0
# A scaled value below this suggests a minimizer near the SDP's point, which is worth rescaling around.
PROMISING_VALUE = 1e-3


class SdpAnswer(NamedTuple):
    """One physical solve. `x` and `value` are needed only when it is "optimal" or "inaccurate".

    `accuracy` is the relative residual that the status vouches for, and `detail` the solver's own word.
    Report "unbounded" as "infeasible": the objective is never negative, so an improving ray proves that.
    """

    status: SdpStatus
    detail: str
    accuracy: float = math.inf
    x: Array | None = None
    value: float = math.nan


class SdpOptions(TypedDict, total=False):
    """The keywords of `SdpBackend`, for subclasses that pass them on."""

    tolerance: float
    refinement: float | None
    rescale: bool
    max_polish: float
    options: Mapping[str, Any] | None


class SdpBackend(CubicLocalMinOracle):
    """Finds the minimizer from the paper's SDP. A subclass only hands that SDP to its solver.

    Parameters
    ----------
    tolerance
        The solver's feasibility and gap tolerance. The default is MOSEK's and Clarabel's own.
    refinement
        The tolerance of one more solve if the first settles nothing. None turns that off.
    rescale
        Whether to try once more after that, in other variables.
    max_polish
        How far Newton steps may move the SDP's point, relative to its length. 0 turns them off.
    options
        Further settings, by the solver's own names.
    """

    def __init__(
        self,
        *,
        tolerance: float = 1e-8,
        refinement: float | None = 1e-9,
        rescale: bool = True,
        max_polish: float = 0.01,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.tolerance = _tolerance(tolerance, "tolerance")
        self.refinement = None if refinement is None else _tolerance(refinement, "refinement")
        self.rescale = bool(rescale)
        self.max_polish = non_negative(max_polish, "max_polish")
        if not (options is None or isinstance(options, Mapping)):
            raise TypeError(f"options must be a dict of the solver's settings, not {options!r}.")
        self.options = dict(options or {})
        require_available(self)
        if self.options:
            self.try_solver()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"

    @abstractmethod
    def solve_sdp(self, g: Array, Q: Array, T: Array, tolerance: float) -> SdpAnswer:
        """Solve the SDP for these finite, scaled data, exactly once. An exception counts as "failed"."""

    @abstractmethod
    def memory_needed(self, n: int) -> float:
        """About the most bytes that `solve_sdp` holds at once."""

    def check_size(self, n: int) -> None:
        require_memory(
            self.memory_needed(n),
            f"The SDP of backend={self.name!r} in {n:,} variables",
            'Use backend="direct", which finds the same steps without an SDP.',
        )

    def try_solver(self) -> None:
        """Solve one tiny SDP, so that a mistaken setting is an error now and not "undecided" ever after."""
        try:
            self.solve_sdp(np.array([-1.0]), np.eye(1), np.ones((1, 1, 1)), self.tolerance)
        except PluginUnavailableError:
            raise
        except Exception as error:
            raise ValueError(
                f"{self!r} cannot solve an SDP. Check `solver` and `options`: {error}"
            ) from error

    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        """As `CubicLocalMinOracle.solve`. `info["solves"]` lists every physical solve."""
        self.check_size(cubic.n)
        solves: list[dict[str, Any]] = []
        with np.errstate(all="ignore"):
            solution = self._search(cubic, self._attempts(decide), solves)
        for record in solves:
            _LOGGER.debug("%s: %s", self.name, record, extra={"solve": record})
        solution.info = {"solves": solves}
        return solution

    def _attempts(self, decide: bool) -> dict[str, float]:
        attempts = {"primary": self.tolerance}
        if decide and self.refinement is not None and self.refinement < self.tolerance:
            attempts["refinement"] = self.refinement
        if decide and self.rescale:
            attempts["rescaled"] = self.tolerance
        return attempts

    def _search(
        self, cubic: Cubic, attempts: dict[str, float], solves: list[dict[str, Any]]
    ) -> CubicSolution:
        # The certificate is relative, so no step but an exact zero would pass.
        if not cubic.g.any() and cubic.Q.factorize() is not None:
            return CubicSolution("found", np.zeros(cubic.n))
        scaled, guess, exists = equilibrated(*cubic.toarrays()), None, False
        for attempt, tolerance in attempts.items():
            if attempt == "rescaled":
                scaled = whitened(scaled, guess)
            # Clarabel would call NaN data infeasible.
            if not all(map(all_finite, scaled)):
                break
            answer = self._guarded(scaled, tolerance)
            record: dict[str, Any] = {"attempt": attempt, "tolerance": tolerance, "status": answer.status}
            record |= {"detail": answer.detail, "value": answer.value, "point": None, "polish": None}
            solves.append(record)
            if (z := answer.x) is not None:
                point = scaled.basis @ z
                step = polish(cubic, point) if self.max_polish else point
                moved = norm(scaled.inverse @ (step - point)) / (norm(z) or 1.0)
                record |= {"point": point, "polish": moved}
                if certify(cubic, step) is not None:
                    if moved <= self.max_polish:
                        return CubicSolution("found", step)
                    # Too far to be the SDP's answer, but it refutes any proof that there is none.
                    exists = True
                guess = z if exists or answer.value < PROMISING_VALUE else guess
            if not exists and _shows_none(scaled, answer):
                return CubicSolution("none")
        return CubicSolution("undecided")

    def _guarded(self, scaled: Scaled, tolerance: float) -> SdpAnswer:
        try:
            answer = self.solve_sdp(scaled.g, scaled.Q, scaled.T, tolerance)
        except (PluginUnavailableError, ImportError):
            raise
        except BaseException as error:
            # A panic in a Rust solver is not an Exception, and its class cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            return SdpAnswer("failed", f"{type(error).__name__}: {error}")
        if answer.status not in ("optimal", "inaccurate"):
            return answer._replace(x=None, value=math.nan)
        if answer.x is None or not all_finite(answer.x):
            return SdpAnswer("failed", f"{answer.detail}, without a finite point")
        return answer


def _shows_none(scaled: Scaled, answer: SdpAnswer) -> bool:
    if answer.status not in ("optimal", "infeasible"):
        return False
    reach = scaled.reach()
    reach = reach if reach < math.inf else ASSUMED_REACH
    doubt = PROOF_MARGIN * answer.accuracy * (1.0 + reach * reach) * max(1.0, scaled.size())
    return doubt < (1.0 if answer.status == "infeasible" else answer.value)


def _tolerance(value: float, name: str) -> float:
    if not 0.0 < non_negative(value, name) < 1.0:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return float(value)
