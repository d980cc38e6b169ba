"""A trace whose inputs are the variables and one problem's data, so that it serves a block of problems."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.lanes import lane_program
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import AT_X, FIRST, SECOND, Node, ancestry, variable
from almton_core.oracles.graph.program import Program
from almton_core.oracles.tracing.recording import record
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Traced
from almton_core.taylor.objective import Objective

# From x, one problem's data and a function for all other arguments, to the arguments of the user's function.
Arrange = Callable[[Any, Sequence[Any], Callable[[Any], Any]], tuple[Any, ...]]


class LaneTrace:
    """Each method takes x and the data with a leading axis of lanes.

    With `strong`, zero times anything is zero.
    """

    def __init__(self, objective: Objective, arrange: Arrange, data: Sequence[Any]) -> None:
        x = objective.x0

        def arguments(tape: Tape, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
            self._x = tape.input
            self._inputs = [self._x, *(variable(np.shape(each), AT_X) for each in data)]
            traced = [
                Traced(tape, each.copy(), node) for each, node in zip([x, *data], self._inputs, strict=True)
            ]
            return arrange(traced[0], traced[1:], rebind)

        tape, output = record(objective, x, saves_calls=False, arguments=arguments)
        if tape.fallible:
            raise UnsupportedObjectiveError("fun catches the errors of its own arithmetic.")
        self._output = reshape(output, ())
        self._guards, self._rules = tape.guards, Differentiator(self._x)
        self._programs: dict[tuple[str, bool], Program] = {}
        self.largest = max(
            node.size for node in ancestry([self._output]) if node.depends or node is self._output
        )

    def _run(
        self, name: str, outputs: Callable[[], Sequence[Node]], x: Array, data: Sequence[Any]
    ) -> list[Any]:
        if (program := self._programs.get((name, False))) is None:
            program = self._programs[name, False] = lane_program(self._inputs, outputs())
        return program(x, *data)

    @property
    def has_branches(self) -> bool:
        return bool(self._guards)

    def holds(self, x: Array, data: Sequence[Any]) -> Mask:
        """The lanes in which the function would make the decisions that it made for this trace."""
        holds, sources = np.ones(len(x), bool), [guard.inputs[0] for guard in self._guards]
        for guard, values in zip(self._guards, self._run("guards", lambda: sources, x, data), strict=True):
            shape = guard.inputs[0].shape
            distinct, which = np.unique(values, return_inverse=True, axis=0 if shape else None)
            holds &= ~np.array([guard.data(each) for each in distinct], bool)[which.ravel()]
        return holds

    def values(self, x: Array, data: Sequence[Any]) -> Array:
        """A new array with a row for each lane."""
        values = np.empty((len(x), 1))
        values[:, 0] = self._run("values", lambda: [self._output], x, data)[0]
        return values

    @cached_property
    def _taylor(self) -> tuple[list[Node], list[Node]]:
        u, v = variable(self._x.shape, FIRST), variable(self._x.shape, SECOND)
        gradient = self._rules.gradient(self._output)
        product = self._rules.tangent(gradient, u)
        return [u, v], [gradient, product, self._rules.tangent(product, v)]

    def derivatives(self, x: Array, data: Sequence[Any], order: int, strong: bool) -> list[Array]:
        """The gradients, the Hessians and, up to this order, the third derivatives."""
        (count, n), (directions, outputs), key = x.shape, self._taylor, (f"order {order}", strong)
        if key not in self._programs:
            self._programs[key] = lane_program(
                [*self._inputs, *directions], outputs[:order], strong_zeros=strong
            )
        found = self._programs[key](x, *data, np.eye(n)[:, None], np.eye(n)[:, None, None])
        return [
            np.moveaxis(np.broadcast_to(each, (n,) * k + (count, n)), -2, 0).copy()
            for k, each in enumerate(found)
        ]
