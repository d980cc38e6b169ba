"""One trace of fun: where it holds, and its derivatives by the route that suits its graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.once import once
from almton_core.linalg.third import ThirdDerivative
from almton_core.linalg.vectors import all_finite, generic_direction, typical_size
from almton_core.oracles.graph.derivatives import ArrayDerivatives, AtPoint
from almton_core.oracles.graph.linear import MATMUL, reshape
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.imported import has_casadi
from almton_core.oracles.scalars.elements import NotElementalError, split
from almton_core.oracles.scalars.operations import is_translatable
from almton_core.oracles.tracing.tape import Tape
from almton_core.taylor.costs import Costs
from almton_core.taylor.scope import current_scope, generic_step

# CasADi tabulates elements of up to this many steps over all rows. Beyond it, NumPy's long loops win.
MOST_ELEMENT_STEPS = 40_000
# It takes a whole graph that has at most this many scalar operations for each node.
SHORT_VECTORS = 6
# The relative distance from which derivatives are taken where their formula is 0 / 0. Over it, the errors
# of truncation and of cancellation in a Hessian are both about 1e-8.
AROUND = 1e-4


def _is_finite(result: Any) -> bool:
    if isinstance(result, tuple):
        return math.isfinite(result[0]) and all_finite(result[1])
    return all_finite(result if hasattr(result, "ndim") else result.data)


def _is_on_bound(x: Array) -> bool:
    return (box := current_scope().box) is not None and box.touches(x)


def _is_steep_on_bound(result: Any, x: Array) -> bool:
    """Whether a derivative is truly infinite, as a root's is. The model takes its limit."""
    if isinstance(result, tuple) or not _is_on_bound(x):
        return False
    return bool(np.isinf(result if isinstance(result, np.ndarray) else result.data).any())


def _mean(a: Any, b: Any) -> Any:
    if isinstance(a, tuple):
        return tuple(map(_mean, a, b))
    return 0.5 * (a + b) if hasattr(a, "__add__") else type(a)(a.layout, 0.5 * (a.data + b.data))


class Trace:
    """`moved_off` says that the formulas were not finite at some point, and were taken around it."""

    def __init__(self, tape: Tape, output: Node, x0: Array) -> None:
        self.precision, self.work, self.rebound = tape.precision, tape.work, tape.allow_objects
        self.x, self.output, self._x0, self.guard_count = (
            tape.input,
            reshape(output, ()),
            x0,
            len(tape.guards),
        )
        self._guards = AtPoint(self.x, tape.guards) if tape.guards else None
        self.arrays = ArrayDerivatives(self.x, self.output, x0)
        self.nodes = ancestry([self.output])
        self.moved_off = False

    def holds_at(self, x: Array) -> bool:
        return self._guards is None or not any(self._guards(x))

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
        from almton_core.oracles.casadi_calls import BUILDING
        from almton_core.oracles.scalars.sums import SumDerivatives
        from almton_core.oracles.scalars.translation import graph_derivatives

        with BUILDING:
            return (
                SumDerivatives(self.x.size, elements)
                if elements
                else graph_derivatives(self.x, self.output, self._x0)
            )

    def derivative(self, name: str, x: Array) -> Any:
        """The gradient, the Hessian, or the pair of value and gradient."""
        if (scalars := self.scalars) is not None and _is_finite(result := getattr(scalars, name)(x)):
            return result
        found = self._finite(getattr(self.arrays, name), x)
        if scalars is not None and self.arrays.careful:
            vars(self)["scalars"] = None
        return found

    def third(self, x: Array) -> ThirdDerivative:
        third: ThirdDerivative | None = self.scalars and self.scalars.third(x)
        return third if third is not None and third.is_finite() else self.arrays.third(x)

    def costs(self) -> Costs | None:
        """None where CasADi has made every order cheap."""
        return None if self.scalars else self.arrays.costs(self.work)

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        def sample(point: Array) -> Array:
            products.append(self.arrays.hessian_product(point))
            return products[-1](generic_direction(x.size))

        products: list[Callable[[Array], Array]] = []
        self._finite(sample, x, both_sides=False)
        return products[-1]

    def _finite(self, compute: Callable[[Array], Any], x: Array, *, both_sides: bool = True) -> Any:
        """What is not finite at x alone is 0 / 0 there. What is so around x too has a dead branch."""
        arrays = self.arrays
        was_careful = arrays.careful
        for arrays.careful in (True,) if was_careful else (False, True):
            if _is_finite(result := compute(x)) or _is_steep_on_bound(result, x):
                return result
            # On a bound, what is not a number may be an infinite slope, as that of x log x.
            if not arrays.careful and _is_on_bound(x):
                continue
            around: list[Any] = []
            lengths = AROUND * typical_size(x)
            for step in (generic_step(x, lengths), generic_step(x, -lengths), abs(generic_step(x, lengths))):
                if (len(around) < 1 + both_sides) and _is_finite(found := compute(x + step)):
                    around.append(found)
            if around:
                self.moved_off = True
                return _mean(around[0], around[-1])
        arrays.careful = was_careful
        return result
