"""The oracle for plain NumPy code."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.once import once
from almton_core.linalg.vectors import all_finite
from almton_core.oracles.base import ObjectiveOracle, leave_to_differences, require_function, summary
from almton_core.oracles.differences.from_values import EXTRAPOLATED
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.oracles.verification import WRONG_HESSIAN, disagreement, has_wrong_hessian, sample_points
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope
from almton_core.taylor.costs import Costs
from almton_core.taylor.oracle import TaylorOracle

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
        self._latest: tuple[bytes, Trace | None] = b"", None
        self._last_hessian: tuple[Array, Callable[[Array], Array]] | None = None
        # The error that building a derivative ended in, if any did; and whether fun as it is has failed.
        self._fault, self._needs_rebinding = "", False
        self.precision = self._record(x0, objective.automatic and current_scope().saves_calls).precision
        if problem := self._disagreement(x0, f, may_kink=False):
            raise UnsupportedObjectiveError(f"at x0, {problem}.")

    def _record(self, x: Array, saves_calls: bool) -> "Trace":
        try:
            from almton_core.oracles.graph.points import beside
            from almton_core.oracles.tracing.recording import record
            from almton_core.oracles.tracing.trace import Trace

            recorded = partial(record, self.objective, saves_calls=saves_calls)
            trace = Trace(*recorded(x, rebound_first=self._needs_rebinding), x.copy())
            self._needs_rebinding = trace.rebound
            # At a tie, fun took the branch for that point alone. At the start, one more call must decide.
            if not trace.holds_at(x):
                trace = Trace(*recorded(beside(x), rebound_first=trace.rebound or not self._traces), x.copy())
        except UnsupportedObjectiveError:
            raise
        # The tracer leans on details of Python, NumPy and SciPy that may change. Differences do not.
        except Exception as error:
            raise UnsupportedObjectiveError(f"the tracer failed ({summary(error)}).") from error
        self._traces, self._latest = (trace, *self._traces[: KEPT_TRACES - 1]), (x.tobytes(), trace)
        return trace

    def _at(self, x: Array) -> "Trace | None":
        """The trace that holds at x. None if the branch there cannot be traced."""
        if (latest := self._latest)[0] == (key := x.tobytes()):
            return latest[1]
        if (found := next((trace for trace in self._traces if trace.holds_at(x)), None)) is None:
            with suppress(UnsupportedObjectiveError):
                found = self._record(x, False)
        self._latest = key, found
        return found

    @once
    def _differences(self) -> FiniteDifferenceOracle:
        return FiniteDifferenceOracle(self.objective)

    def _derivative(self, name: str, x: Array) -> Any:
        """From the trace at x, or else by differences."""
        try:
            if (trace := self._at(x)) is not None:
                found = trace.derivative(name, x)
                if trace.moved_off and MOVED_OFF not in self.note:
                    self.note = f"{self.note} {MOVED_OFF}".strip()
                return found
        except MemoryError:
            raise
        except Exception as error:
            self._fault = f"the trace could not be differentiated ({summary(error)})"
        if name == "value_and_gradient":
            return self.objective.probe(x), self._differences.gradient(x)
        return getattr(self._differences, name)(x)

    def derive_gradient(self, x: Array) -> Array:
        return np.asarray(self._derivative("gradient", x))

    def derive_hessian(self, x: Array) -> Any:
        self._last_hessian = x.copy(), (hessian := self._derivative("hessian", x)).__matmul__
        return hessian

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        self._last_hessian = None
        self._last_hessian = last = x.copy(), self._derivative("hessian_product", x)
        return last[1]  # type: ignore[no-any-return]

    def derived_costs(self) -> Costs | None:
        return self._traces[0].costs()

    def derive_third(self, x: Array) -> Any:
        return self._derivative("third", x)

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
        elif problem is not WRONG_HESSIAN and not self._fault and self._at(x) is not None:
            # A new trace mends the usual cause, which is that the data behind fun have changed.
            with suppress(UnsupportedObjectiveError):
                if not (fresh := TracedOracle(moved))._problem(x) and self._differs_from(fresh, x):
                    return fresh
        fallback = FiniteDifferenceOracle(moved)
        fallback.note = f"Not {self.name}: away from the point of the trace, {problem}."
        return fallback

    def _differs_from(self, other: "TracedOracle", x: Array) -> bool:
        """Not judged at x alone, where the change may vanish, as that of a penalty does at zero."""
        for point in (x, *sample_points(self.objective, x)):
            own, others = (
                np.append(*each._derivative("value_and_gradient", point)) for each in (self, other)
            )
            if not np.array_equal(own, others, equal_nan=True):
                return True
        return False

    def _disagreement(self, x: Array, f: float, *, may_kink: bool) -> str:
        """At x, or a little inside the box if a slope on its bound is infinite."""
        box = current_scope().box
        if box is not None and box.touches(x) and not all_finite(self.derive_gradient(x)):
            f = self.objective.probe(x := box.well_inside(x))
        traced = partial(self._derivative, "value_and_gradient")
        problem = disagreement(self.objective, traced, x, f, self.precision, may_kink)
        return self._fault or problem

    def _problem(self, x: Array) -> str:
        if math.isnan(f := self.objective.probe(x)):
            return ""
        if (trace := self._at(x)) is None:
            return "fun takes a branch that cannot be traced"
        problem = self._fault or self._disagreement(x, f, may_kink=not trace.program or trace.guard_count > 0)
        last = self._last_hessian
        if problem or last is None or not np.allclose(last[0], x, rtol=CARRIED, atol=0.0):
            return problem
        is_wrong = has_wrong_hessian(self.objective, self.derive_gradient, *last, self.precision)
        return WRONG_HESSIAN if is_wrong else ""
