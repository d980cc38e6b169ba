"""The oracle for plain NumPy code."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.vectors import all_finite
from almton_core.oracles.base import ObjectiveOracle, leave_to_differences, require_function, summary
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.oracles.imported import require_casadi
from almton_core.oracles.tracing.verification import disagreement
from almton_core.taylor.objective import Objective
from almton_core.taylor.oracle import TaylorOracle


class TracedOracle(ObjectiveOracle):
    """Exact derivatives from a trace of fun. Values always come from fun itself."""

    name = "traced"
    priority = 50

    @np.errstate(all="ignore")
    def __init__(self, objective: Objective) -> None:
        require_function(objective)
        leave_to_differences(objective)
        super().__init__(objective)
        f = objective.value(objective.x0)
        if not math.isfinite(f):
            raise UnsupportedObjectiveError(f"fun(x0) is {f}.")
        self._derivatives, self.precision = _differentiate(objective)
        if problem := self._problem(objective.x0, f):
            raise UnsupportedObjectiveError(f"at x0, {problem}.")

    def derive_gradient(self, x: Array) -> Array:
        return np.asarray(self._derivatives.gradient(x))

    def derive_hessian(self, x: Array) -> Any:
        return self._derivatives.hessian(x)

    def derive_third(self, x: Array) -> Any:
        return self._derivatives.third(x)

    @np.errstate(all="ignore")
    def replacement(self, x: Array) -> TaylorOracle | None:
        f = self.objective.value_or_nan(x)
        problem = "" if math.isnan(f) else self._problem(x, f)
        self.objective.forget()
        if not problem:
            return None
        # A new trace mends the usual cause, which is that the data behind fun have changed.
        moved = replace(self.objective, x0=x.copy(), automatic=False)
        try:
            return TracedOracle(moved)
        except UnsupportedObjectiveError:
            fallback = FiniteDifferenceOracle(moved)
            fallback.note = f"Not {self.name}: away from the point of the trace, {problem}."
            return fallback

    def _problem(self, x: Array, f: float) -> str:
        problem = disagreement(self.objective, self._derivatives.value_and_gradient, x, f, self.precision)
        if problem or self.objective.has_hessian:
            return problem
        hessian = self._derivatives.hessian(x)
        finite = all_finite(hessian if isinstance(hessian, np.ndarray) else hessian.data)
        return "" if finite else "the traced Hessian is not finite"


def _differentiate(objective: Objective) -> tuple[Any, float]:
    """The derivatives of a trace of fun, and the precision in which fun computes."""
    from almton_core.oracles.tracing.recording import record

    tape, output = record(objective)

    # Only now, so that a function that cannot be traced does not wait for CasADi to load.
    require_casadi()
    from almton_core.oracles.casadi_calls import BUILDING
    from almton_core.oracles.tracing.elements import NotElementalError, split
    from almton_core.oracles.tracing.sums import SumDerivatives
    from almton_core.oracles.tracing.translation import graph_derivatives

    with BUILDING:
        try:
            try:
                return SumDerivatives(objective.x0.size, split(output)), tape.precision
            except (NotElementalError, RecursionError):
                return graph_derivatives(tape, output), tape.precision
        except MemoryError:
            raise
        # Differences can still serve.
        except Exception as error:
            raise UnsupportedObjectiveError(
                f"the trace could not be differentiated ({summary(error)})."
            ) from error
