"""Running a graph: a list of NumPy calls, in which each array is dropped after its last use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from almton_core.oracles.graph.nodes import CONSTANT, Node, ancestry
from almton_core.oracles.graph.operations import SMOOTH, Kernel, Op


def _counting(node: Node) -> Kernel:
    tied = node.data
    return lambda *inputs: np.count_nonzero(tied(*inputs))


_TIES = Op("ties", _counting)


def can_tie(node: Node) -> bool:
    """A decision on the outcomes of others has no ties of its own."""
    return node.op.tied is not None and any(source.depends & SMOOTH for source in node.inputs)


class Program:
    """Computes the outputs from the inputs. It holds no state, so threads can share it.

    After the outputs come the number of ties in each of its `decisions`, if `counts_ties`.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        *,
        strong_zeros: bool = False,
        counts_ties: bool = False,
    ) -> None:
        nodes = ancestry(outputs, inputs)
        self.decisions = [node for node in nodes if can_tie(node)] if counts_ties else []
        if self.decisions:
            counts = {each: Node(_TIES, each.inputs, (), each.op.tied(each)) for each in self.decisions}  # type: ignore[misc]
            # Each count follows its decision at once, so that no array is kept waiting for it.
            nodes = [each for node in nodes for each in ((node, counts[node]) if node in counts else (node,))]
            outputs = [*outputs, *counts.values()]
        last_use = {source: node for node in nodes for source in node.inputs}
        last_use.update(dict.fromkeys([*outputs, *inputs]))  # type: ignore[arg-type]
        slots = {node: slot for slot, node in enumerate(inputs)}
        self._start: list[Any] = []
        self._code: list[tuple[Kernel, int, Any, int]] = []
        self._decided: dict[int, int] = {}
        free: list[int] = []
        for node in nodes:
            if node.op is CONSTANT:
                slots[node] = len(inputs) + len(self._start)
                self._start.append(node.data)
                continue
            reads = [slots[source] for source in node.inputs]
            for source in node.inputs:
                if last_use[source] is node and source.op is not CONSTANT:
                    free.append(slots[source])
                    last_use[source] = source
            if not free:
                free.append(len(inputs) + len(self._start))
                self._start.append(None)
            slots[node] = free.pop()
            kernel = ((strong_zeros and node.op.with_strong_zeros) or node.op.kernel)(node)
            if self.decisions and can_tie(node):
                self._decided[len(self._code)] = len(self._decided)
            # One input is marked by -1, and more than two by -2.
            first, second = reads if len(reads) == 2 else (reads[0], -1) if len(reads) == 1 else (reads, -2)
            self._code.append((kernel, slots[node], first, second))
        self._outputs = [slots[node] for node in outputs]

    def __call__(self, *inputs: Any, ties_fall_as: Sequence[Any] | None = None) -> list[Any]:
        """`ties_fall_as` has a value for each decision, which it takes wherever it is tied."""
        values = [*inputs, *self._start]
        for kernel, result, first, second in (
            self._code if ties_fall_as is None else self._untied(ties_fall_as)
        ):
            if second >= 0:
                values[result] = kernel(values[first], values[second])
            elif second == -1:
                values[result] = kernel(values[first])
            else:
                values[result] = kernel(*[values[slot] for slot in first])
        return [values[slot] for slot in self._outputs]

    def _untied(self, others: Sequence[Any]) -> list[tuple[Kernel, int, Any, int]]:
        def breaking(kernel: Kernel, node: Node, other: Any) -> Kernel:
            tied = node.op.tied(node)  # type: ignore[misc]
            if not node.shape:
                return lambda *inputs: other if np.any(tied(*inputs)) else kernel(*inputs)
            return lambda *inputs: np.where(tied(*inputs), other, kernel(*inputs))[()]

        code = list(self._code)
        for line, number in self._decided.items():
            kernel, *places = code[line]
            code[line] = (breaking(kernel, self.decisions[number], others[number]), *places)  # type: ignore[assignment]
        return code
