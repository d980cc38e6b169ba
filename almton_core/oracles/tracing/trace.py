"""One trace of fun: where it holds, and its derivatives by the route that suits its graph."""

import math
from functools import partial
from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.third import MatrixFreeThird, ThirdDerivative
from almton_core.linalg.vectors import EPS, all_finite
from almton_core.oracles.graph.derivatives import ArrayDerivatives
from almton_core.oracles.graph.linear import MATMUL, reshape
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.points import AtPoint, beside, count_undefined
from almton_core.oracles.graph.program import Program
from almton_core.oracles.imported import has_casadi
from almton_core.oracles.scalars.elements import NotElementalError, split
from almton_core.oracles.scalars.operations import is_translatable
from almton_core.oracles.tracing.tape import Tape
from almton_core.taylor.costs import Costs

# CasADi tabulates elements of up to this many steps over all rows. Beyond it, NumPy's long loops win.
MOST_ELEMENT_STEPS = 40_000
# It takes a whole graph that has at most this many scalar operations for each node.
SHORT_VECTORS = 6


def _is_finite(result: Any) -> bool:
    if isinstance(result, tuple):
        return math.isfinite(result[0]) and all_finite(result[1])
    if isinstance(result, ThirdDerivative):
        return result.is_finite()
    return all_finite(result if hasattr(result, "ndim") else result.data)


class Trace:
    """`precision` is that of the narrowest type on the way from x to f."""

    def __init__(self, tape: Tape, output: Node, x0: Array) -> None:
        self.work, self.rebound, self.guard_count = tape.work, tape.rebound, len(tape.guards)
        self.x, self.output, self._x0 = tape.input, reshape(output, ()), x0
        self._guards = AtPoint(self.x, tape.guards) if tape.guards else None
        self._fallible = Program([self.x], list(map(count_undefined, tape.fallible)))
        self._failed = self._failures(tape.x)
        self.arrays = ArrayDerivatives(self.x, self.output, x0)
        self.nodes = ancestry([self.output])
        self.precision = max(tape.roundings.get(node, EPS) for node in self.nodes)

    def _failures(self, x: Array) -> list[bool]:
        return list(map(bool, self._fallible(x)))

    def holds_at(self, x: Array) -> bool:
        """Whether fun makes the same decisions at x, and meets the same errors. One at x alone is a tie."""
        if self._guards is not None and any(self._guards(x)):
            return False
        failures = self._failed and self._failures(x)
        return self._failed == (self._failures(beside(x)) if any(failures) else failures)

    @once
    def scalars(self) -> Any:
        """CasADi's derivatives, if it wins on this graph."""
        nodes = self.nodes
        entries = sum(node.size * (node.inputs[0].shape[-1] if node.op is MATMUL else 1) for node in nodes)
        if not all(map(is_translatable, nodes)) or len(nodes) <= 2:
            return None
        try:
            elements = split(self.output) if entries <= MOST_ELEMENT_STEPS else []
        except (NotElementalError, RecursionError):
            elements = []
        if not elements and entries > SHORT_VECTORS * len(nodes):
            return None
        # Only now, so that other functions do not wait for CasADi to load.
        if not has_casadi():
            return None
        from almton_core.oracles.casadi_calls import built
        from almton_core.oracles.scalars.sums import SumDerivatives
        from almton_core.oracles.scalars.translation import graph_derivatives

        if elements:
            return built(partial(SumDerivatives, self.x.size, elements))
        return built(partial(graph_derivatives, self.x, self.output, self._x0))

    def derivative(self, name: str, x: Array) -> Any:
        """The gradient, value_and_gradient, hessian, hessian_product or third."""
        if name != "hessian_product" and (scalars := self.scalars) is not None:
            result = getattr(scalars, name)(x)
            # Of a T that is not stored, only the gradient shows whether CasADi's formulas hold at x.
            if _is_finite(scalars.gradient(x) if isinstance(result, MatrixFreeThird) else result):
                return result
        found = getattr(self.arrays, name)(x)
        # CasADi has no strong zeros, so it would fail at every point.
        if self.arrays.limits.strong_zeros:
            self.scalars = None
        return found

    def costs(self) -> Costs | None:
        """None where CasADi has made every order cheap."""
        return None if self.scalars else self.arrays.costs(self.work)

    moved_off = property(lambda self: self.arrays.limits.moved_off)
