"""A trace whose inputs are the variables and one problem's data, so that it serves a block of problems."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.compiled.compiling import compiled
from almton_core.oracles.graph.columns import Column, column
from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.lanes import lane_program
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import AT_X, FIRST, SECOND, SMOOTH, Node, ancestry, constant, variable
from almton_core.oracles.graph.program import Program
from almton_core.oracles.tracing.recording import record
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Traced
from almton_core.taylor.objective import Objective

# From x, one problem's data and a function for all other arguments, to the arguments of the user's function.
Arrange = Callable[[Any, Sequence[Any], Callable[[Any], Any]], tuple[Any, ...]]
# A second derivative by the parameters k >= l: k, l, and the number and the array whose product it is.
Pair = tuple[int, int, Array, Array]


class LaneTrace:
    """With `by_entries` x is a list of scalars, as for a fit's model, and otherwise one array.

    Each method takes x and the data with a leading axis of lanes. With `strong`, zero times anything is zero.
    """

    def __init__(
        self, objective: Objective, arrange: Arrange, data: Sequence[Any], *, by_entries: bool
    ) -> None:
        x, self._by_entries = objective.x0, by_entries

        def arguments(tape: Tape, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
            self._x = [variable((), AT_X | SMOOTH) for _ in x] if by_entries else [tape.input]
            self._inputs = [*self._x, *(variable(np.shape(each), AT_X) for each in data)]
            values = [*(x if by_entries else [x]), *data]
            traced = [
                Traced(tape, each.copy(), node) for each, node in zip(values, self._inputs, strict=True)
            ]
            return arrange(traced[: x.size] if by_entries else traced[0], traced[len(self._x) :], rebind)

        tape, output = record(objective, x, saves_calls=False, arguments=arguments)
        if tape.fallible:
            raise UnsupportedObjectiveError("fun catches the errors of its own arithmetic.")
        self._output = reshape(output, (output.size,) if by_entries and output.size > 1 else ())
        self._guards, self._rules = tape.guards, Differentiator(self._x[0])
        self._programs: dict[tuple[str, bool], Program] = {}
        self.largest = max(
            node.size for node in ancestry([self._output]) if node.depends or node is self._output
        )

    def _run(
        self, name: str, outputs: Callable[[], Sequence[Node]], x: Array, data: Sequence[Any], strong: bool
    ) -> list[Any]:
        if (program := self._programs.get((name, strong))) is None:
            program = self._programs[name, strong] = lane_program(
                self._inputs, outputs(), strong_zeros=strong
            )
        return program(*(x.T.copy() if self._by_entries else [x]), *data)

    @property
    def has_branches(self) -> bool:
        return bool(self._guards)

    def holds(self, x: Array, data: Sequence[Any]) -> Mask:
        """The lanes in which the function would make the decisions that it made for this trace."""
        holds, sources = np.ones(len(x), bool), [guard.inputs[0] for guard in self._guards]
        for guard, values in zip(
            self._guards, self._run("guards", lambda: sources, x, data, False), strict=True
        ):
            shape = guard.inputs[0].shape
            distinct, which = np.unique(values, return_inverse=True, axis=0 if shape else None)
            holds &= ~np.array([guard.data(each) for each in distinct], bool)[which.ravel()]
        return holds

    def values(self, x: Array, data: Sequence[Any], size: int) -> Array:
        """A new array with `size` values for each lane."""
        return _filled(
            self._run("values", lambda: [self._output], x, data, False)[0], self._output, x, size, data
        )

    # For a fit's model.

    @cached_property
    def _columns(self) -> list[Column]:
        return [column(self._output, each, self._rules) or Column(0.0, 1.0) for each in self._x]

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Column]:
        pairs = {
            (k, l): column(first.product(), self._x[l], self._rules)
            for k, first in enumerate(self._columns)
            for l in range(k + 1)
        }
        return {pair: found for pair, found in pairs.items() if found is not None}

    def jacobian(
        self, x: Array, data: Sequence[Any], size: int, count: int, strong: bool
    ) -> tuple[Array, Array]:
        """The values and each parameter's slopes, in `count` lanes. Those beyond x repeat its last."""
        values, *parts = self._run(
            "jacobian", lambda: [self._output, *_factors(self._columns)], x, data, strong
        )
        return self._assembled(values, parts, size, count, strong)

    def _assembled(
        self, values: Any, parts: list[Any], size: int, count: int, strong: bool
    ) -> tuple[Array, Array]:
        whole, matrix = np.empty((count, 1, size)), np.empty((count, len(self._x), size))
        _fill(whole, 0, np.ones(1), _rows(values, self._output.size), False)
        for j, (number, array) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            _fill(
                matrix,
                j,
                np.ascontiguousarray(number, float),
                _rows(array, size if array.ndim else 1),
                strong,
            )
        return whole[:, 0], matrix

    def second_order(
        self, x: Array, data: Sequence[Any], size: int, strong: bool
    ) -> tuple[Array, Array, list[Pair]]:
        """The same, and the second derivatives that are not zero."""
        values, *parts = self._run(
            "pairs",
            lambda: [self._output, *_factors([*self._columns, *self._pairs.values()])],
            x,
            data,
            strong,
        )
        first, second = parts[: 2 * x.shape[1]], parts[2 * x.shape[1] :]
        pairs = zip(self._pairs, second[::2], second[1::2], strict=True)
        listed = [(k, l, number.ravel(), array) for (k, l), number, array in pairs]
        return *self._assembled(values, first, size, len(x), strong), listed

    # For a function to minimize.

    @cached_property
    def _taylor(self) -> tuple[list[Node], list[Node]]:
        u, v = variable(self._x[0].shape, FIRST), variable(self._x[0].shape, SECOND)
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


def _rows(array: Any, size: int) -> Array:
    return np.ascontiguousarray(array, float).reshape(-1, size)


@compiled
def _fill(matrix: Array, j: int, numbers: Array, arrays: Array, strong: bool) -> None:
    """Row j of each lane becomes its number times its array. NumPy takes five times as long for that."""
    for i in range(len(matrix)):
        number, own = numbers[min(i, numbers.size - 1)], min(i, len(arrays) - 1)
        if arrays.shape[1] == 1 and not strong:
            number *= arrays[own, 0]
            for k in range(matrix.shape[2]):
                matrix[i, j, k] = number
        elif strong:
            for k in range(matrix.shape[2]):
                entry = arrays[own, min(k, arrays.shape[1] - 1)]
                matrix[i, j, k] = number * entry if number and entry else 0.0
        else:
            for k in range(matrix.shape[2]):
                matrix[i, j, k] = number * arrays[own, k]


def _factors(columns: Sequence[Column]) -> list[Node]:
    return [constant(factor) for each in columns for factor in each]


def _filled(values: Any, output: Node, x: Array, size: int, data: Sequence[Any]) -> Array:
    is_own = (
        values.shape == (len(x), size) and values.base is None and not any(values is each for each in data)
    )
    if is_own and values.dtype == x.dtype and values.flags.c_contiguous and output.depends:
        return values  # type: ignore[no-any-return]
    result = np.empty((len(x), size))
    result[...] = values.reshape(-1, output.size)
    return result
