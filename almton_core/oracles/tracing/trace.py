"""One trace of fun: where it holds, and its derivatives by the route that suits its graph."""

import math
from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.third import MatrixFreeThird, ThirdDerivative
from almton_core.linalg.vectors import EPS, all_finite
from almton_core.oracles.graph.derivatives import ArrayDerivatives
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.points import AtPoint, beside, count_undefined
from almton_core.oracles.graph.program import Program
from almton_core.oracles.program.derivatives import ProgramDerivatives, program_derivatives
from almton_core.oracles.tracing.tape import Tape
from almton_core.taylor.costs import Costs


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
        if (guards := self._guards) is not None:
            self.arrays.limits.holds = lambda x: not any(guards(x))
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
    def program(self) -> ProgramDerivatives | None:
        """The derivatives from a program, if the graph is small enough for one to win."""
        return program_derivatives(self.arrays, self.nodes)

    def derivative(self, name: str, x: Array) -> Any:
        """The gradient, value_and_gradient, hessian, hessian_product or third."""
        if name != "hessian_product" and (program := self.program) is not None:
            result = getattr(program, name)(x)
            # Of a T that is not stored, only the gradient shows whether the formulas hold at x.
            if _is_finite(program.gradient(x) if isinstance(result, MatrixFreeThird) else result):
                return result
        found = getattr(self.arrays, name)(x)
        # This program has no strong zeros, so it would fail at every point.
        if self.arrays.limits.strong_zeros:
            self.program = None
        return found

    def costs(self) -> Costs | None:
        """None where a program has made every order cheap."""
        return None if self.program else self.arrays.costs(self.work)

    moved_off = property(lambda self: self.arrays.limits.moved_off)
