"""The programs of a batch's objective: one for each way through its branches that some run has taken."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.batch.functions import MOST_BRANCHES, Data, Disagreement, Function, Sample, taken
from almton_core.batch.run_function import TracedFunction
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.vectors import agree
from almton_core.oracles.graph.differentiation import TaylorGraphs
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import ancestry, variable
from almton_core.oracles.graph.operations import AT_X
from almton_core.oracles.program.taylor import TaylorProgram, taylor_program
from almton_core.oracles.tracing.recording import record, require_true_values
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Traced
from almton_core.problem.objective import Objective
from almton_core.problem.scope import Scope

# With longer arrays than this, a program takes much memory and gains little over single runs.
LONGEST_ARRAY = 100_000


class Programs:
    """Threads share it. It raises an error if the function has no program that is true."""

    def __init__(self, function: Function, sample: Sample) -> None:
        if any(each.dtype.kind not in "fiub" or not each.size for each in sample.data):
            raise UnsupportedObjectiveError("the data are empty, or are not real numbers.")
        self._function = function
        self._lock = threading.Lock()
        self._found = [self._traced(sample.x[0], taken(sample.data, 0))]
        self._attempts = 1
        self.check(sample.x, sample.data, np.zeros(len(sample.x)))
        if 2 * self._attempts > max(len(sample.x), 2) and sample.data:
            raise UnsupportedObjectiveError("fun branches in another way for the data of each problem.")

    def get(self, number: int, x: Array, data: Data) -> TaylorProgram | None:
        """A new one is traced at x. None if the function is undefined there."""
        with self._lock:
            if number == len(self._found):
                if np.isnan(self._function.single(x, data)).all():
                    return None
                if self._attempts == MOST_BRANCHES:
                    raise UnsupportedObjectiveError("fun has too many branches.")
                self._attempts += 1
                self._found.append(self._traced(x, data))
            return self._found[number]

    def check(self, points: Array, data: Data, sizes: Array) -> None:
        """Raise `Disagreement` unless the values at these points, one for each problem, are true.

        `sizes` are those of the terms that may cancel in each value.
        """
        traced = TracedFunction(self, points[0].size, data)
        for row, x in enumerate(points):
            if (value := traced.value_at(row, x)) is None:
                continue
            try:
                wanted = self._function.single(x.ravel(), taken(data, row))
                is_true = agree(np.array([value]), wanted, sizes[row])
            except Exception:
                is_true = False
            if not is_true:
                raise Disagreement("its values differ from those of single calls")

    def _traced(self, x: Array, data: Data) -> TaylorProgram:
        function = self._function
        inputs = [variable(np.shape(each), AT_X) for each in data]

        def arguments(tape: Tape, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
            own = [Traced(tape, each.copy(), node) for each, node in zip(data, inputs, strict=True)]
            return function.arrange(Traced(tape, x.copy(), tape.input), own, rebind)

        with Scope():
            objective = Objective(function.fun, x.copy(), x.shape, function.args, function.gives_pair or None)
            tape, output = record(objective, x, saves_calls=False, arguments=arguments)
        require_true_values(tape, output)
        if any(node.depends and node.size > LONGEST_ARRAY for node in ancestry([output])):
            raise UnsupportedObjectiveError("its arrays are so long that single runs are as quick.")
        graphs = TaylorGraphs(tape.input, reshape(output, ()))
        return taylor_program(graphs, inputs, tape.guards, strong_zeros=True)
