"""The oracle for plain NumPy code."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadReturnError, UnsupportedObjectiveError
from almton_core.linalg.once import once
from almton_core.linalg.vectors import all_finite, typical_size
from almton_core.oracles.base import ObjectiveOracle, leave_to_differences, require_function, summary
from almton_core.oracles.differences.oracle import EXTRAPOLATED, FiniteDifferenceOracle
from almton_core.oracles.tracing.verification import WRONG_HESSIAN, disagreement, has_wrong_hessian
from almton_core.taylor.costs import Costs
from almton_core.taylor.objective import Objective
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.scope import current_scope, generic_step

if TYPE_CHECKING:
    from almton_core.oracles.tracing.trace import Trace

# The traces that are kept, for a run that goes back and forth between branches.
KEPT_TRACES = 4
# A run may go on using a Hessian from within this relative distance.
CARRIED = 1e-6
MOVED_OFF = "The traced derivatives were not finite at some point, and were taken from around it."


class TracedOracle(ObjectiveOracle):
    """Exact derivatives from traces of fun, one for each way that its branches go. Values come from fun."""

    name = "traced"
    priority = 50

    @np.errstate(all="ignore")
    def __init__(self, objective: Objective) -> None:
        require_function(objective)
        leave_to_differences(objective)
        super().__init__(objective)
        if not math.isfinite(f := objective.value(x0 := objective.x0)):
            raise UnsupportedObjectiveError(f"fun(x0) is {f}.")
        # Replaced as a whole, so that threads can share them.
        self._traces: tuple[Trace, ...] = ()
        self._last_hessian: tuple[Array, Callable[[Array], Array]] | None = None
        trace = self._record(x0, objective.automatic and current_scope().saves_calls)
        self.precision = trace.precision
        try:
            problem = self._disagreement(x0, f, may_kink=False)
        except (MemoryError, BadReturnError, UnsupportedObjectiveError):
            raise
        # Differences can still serve.
        except Exception as error:
            problem = f"the trace could not be differentiated ({summary(error)})"
        if problem:
            raise UnsupportedObjectiveError(f"at x0, {problem}.")

    def _record(self, x: Array, saves_calls: bool) -> "Trace":
        from almton_core.oracles.graph.derivatives import TIE_DISTANCE
        from almton_core.oracles.tracing.recording import record
        from almton_core.oracles.tracing.trace import Trace

        rebound = any(trace.rebound for trace in self._traces)
        trace = Trace(*record(self.objective, x, saves_calls=saves_calls, rebound_first=rebound), x.copy())
        # At a tie, fun took the branch for that point alone.
        if not trace.holds_at(x):
            nearby = x + generic_step(x, TIE_DISTANCE * typical_size(x))
            trace = Trace(
                *record(self.objective, nearby, saves_calls=saves_calls, rebound_first=trace.rebound),
                x.copy(),
            )
        self._traces = (trace, *self._traces[: KEPT_TRACES - 1])
        return trace

    def _at(self, x: Array) -> "Trace | None":
        """The trace that holds at x. None if the branch there cannot be traced."""
        for trace in self._traces:
            if trace.holds_at(x):
                return trace
        try:
            return self._record(x, False)
        except UnsupportedObjectiveError:
            return None

    @once
    def _differences(self) -> FiniteDifferenceOracle:
        return FiniteDifferenceOracle(self.objective)

    def _derivative(self, trace: "Trace", name: str, x: Array) -> Any:
        found = trace.derivative(name, x)
        if trace.moved_off and MOVED_OFF not in self.note:
            self.note = f"{self.note} {MOVED_OFF}".strip()
        return found

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if (trace := self._at(x)) is None:
            return self.objective.probe(x), self._differences.gradient(x)
        pair: tuple[float, Array] = self._derivative(trace, "value_and_gradient", x)
        return pair

    def derive_gradient(self, x: Array) -> Array:
        trace = self._at(x)
        return (
            self._differences.gradient(x)
            if trace is None
            else np.asarray(self._derivative(trace, "gradient", x))
        )

    def derive_hessian(self, x: Array) -> Any:
        if (trace := self._at(x)) is None:
            return self._differences.hessian(x)
        hessian = self._derivative(trace, "hessian", x)
        self._last_hessian = x.copy(), hessian.__matmul__
        return hessian

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        if (trace := self._at(x)) is None:
            return self._differences.hessian_product(x)
        self._last_hessian = None
        self._last_hessian = x.copy(), (product := trace.hessian_product(x))
        return product

    def derived_costs(self) -> Costs | None:
        return self._traces[0].costs()

    def derive_third(self, x: Array) -> Any:
        return (self._at(x) or self._differences).third(x)

    @np.errstate(all="ignore")
    def replacement(self, x: Array) -> TaylorOracle | None:
        problem = self._problem(x)
        self.objective.forget()
        if not problem:
            return None
        moved = replace(self.objective, x0=x.copy())
        # The gradient may suffer from the same cancellation, so it is kept only where values would be dear.
        if problem is WRONG_HESSIAN and x.size > EXTRAPOLATED:
            moved = replace(moved, jac=moved.jac or (lambda y, *_: self.derive_gradient(y.ravel())))
        elif problem is not WRONG_HESSIAN and self._at(x) is not None:
            # A new trace mends the usual cause, which is that the data behind fun have changed.
            try:
                fresh = TracedOracle(moved)
                if (
                    not fresh._problem(x)
                    and fresh._traces[0].derivative("value_and_gradient", x)[0]
                    != self._value_and_gradient(x)[0]
                ):
                    return fresh
            except UnsupportedObjectiveError:
                pass
        fallback = FiniteDifferenceOracle(moved)
        fallback.note = f"Not {self.name}: away from the point of the trace, {problem}."
        return fallback

    def _disagreement(self, x: Array, f: float, *, may_kink: bool) -> str:
        """At x, or a little inside the box if a slope on its bound is infinite."""
        box = current_scope().box
        if box is not None and box.touches(x) and not all_finite(self.derive_gradient(x)):
            f = self.objective.probe(x := box.well_inside(x))
        return disagreement(self.objective, self._value_and_gradient, x, f, self.precision, may_kink)

    def _problem(self, x: Array) -> str:
        if math.isnan(f := self.objective.probe(x)):
            return ""
        if (trace := self._at(x)) is None:
            return "fun takes a branch that cannot be traced"
        may_kink = trace.scalars is None or trace.guard_count > 0
        problem = self._disagreement(x, f, may_kink=may_kink)
        last = self._last_hessian
        if problem or last is None or not np.allclose(last[0], x, rtol=CARRIED, atol=0.0):
            return problem
        return (
            WRONG_HESSIAN if has_wrong_hessian(self.objective, self.derive_gradient, last[1], last[0]) else ""
        )
