"""The source "traced", which decides when to trace.

With `jac`, a trace buys only higher derivatives. So it waits until their differences would cost as much.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.oracles.tracing.oracle import TracedOracle
from almton_core.plugins.registry import registry
from almton_core.problem.objective import Objective
from almton_core.problem.scope import current_scope
from almton_core.taylor.oracle import TaylorOracle

# To record a function, check the record and build its Hessian takes about as long as this many calls of jac.
TRACE_CALLS = 100
WAITING = "Not traced: differences of jac cost less than a trace would."


class TracedSource(TracedOracle):
    """What is registered. It is never an instance itself."""

    name = TracedOracle.name

    def __new__(cls, objective: Objective) -> Any:
        return DeferredTrace(objective) if _can_wait(objective) else TracedOracle(objective)


def _can_wait(objective: Objective) -> bool:
    """Every verdict needs a Hessian, so in many variables there is nothing to wait for."""
    if not (objective.automatic and current_scope().saves_calls and callable(objective.fun)):
        return False
    if objective.jac is None or objective.has_hessian or objective.x0.size >= TRACE_CALLS:
        return False
    # A plugin that ranks below tracing must get its turn if the trace fails.
    sources = list(registry().automatic_sources)
    return sources[sources.index(TracedSource) + 1] is FiniteDifferenceOracle


class DeferredTrace(FiniteDifferenceOracle):
    """Serves one run. It states the accuracy of differences, until the run takes the trace in its place."""

    name = FiniteDifferenceOracle.name

    def __init__(self, objective: Objective, **parameters: Any) -> None:
        super().__init__(objective, **parameters)
        self.note, self._is_waiting = WAITING, True
        self._traced: TracedOracle | None = None

    def _trace(self, x: Array) -> TracedOracle | None:
        """The trace, if the calls of jac for differences so far and for one more Hessian would pay for it."""
        if self._is_waiting and self.inner_calls()[1] + x.size >= TRACE_CALLS:
            self._is_waiting = False
            try:
                self._traced = TracedOracle(replace(self.objective, x0=x.copy()))
                self.name, self.note = self._traced.name, self.note.replace(WAITING, "").strip()
            except UnsupportedObjectiveError as error:
                self.note = self.note.replace(WAITING, f"Not traced: {error}")
        return self._traced

    def rough_hessian(self, x: Array, value: float, gradient: Array) -> tuple[Array, Array] | None:
        return None if self._trace(x) else super().rough_hessian(x, value, gradient)

    def derive_hessian(self, x: Array) -> Any:
        return traced.derive_hessian(x) if (traced := self._trace(x)) else super().derive_hessian(x)

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        return traced.derive_product(x) if (traced := self._trace(x)) else super().derive_product(x)

    def derive_third(self, x: Array) -> Any:
        return traced.derive_third(x) if (traced := self._trace(x)) else super().derive_third(x)

    def replacement(self, x: Array) -> TaylorOracle | None:
        other = super().replacement(x)
        return other if self._traced is None else self._traced.replacement(x) or self._traced
