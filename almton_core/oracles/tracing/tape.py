"""What one call of the user's function on a stand-in leaves behind, and what it may cost."""

import math
from bisect import bisect_right
from copy import copy
from dataclasses import replace
from functools import cache
from threading import get_ident
from typing import Any
from weakref import ref

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.memory import memory_budget
from almton_core.models.costs import ARRAY_CALL, FLOP, SCALAR_CALL, secant_iterations
from almton_core.oracles.graph.linear import assemble, gather, reshape, view
from almton_core.oracles.graph.nodes import Node, constant, variable
from almton_core.oracles.graph.operations import AT_X, SMOOTH, Kernel, Op, fixed
from almton_core.oracles.tracing.callers import culprit, may_be_caught
from almton_core.problem.scope import SCOPE, OutOfTimeError, check_deadline, current_scope

# Beyond this many operations, building derivatives takes longer than differencing would. Each variable
# adds an allowance, since a loop over many variables makes differences costlier still.
MAX_NODES, NODES_PER_VARIABLE = 50_000, 40
# An entry of an array of objects is at least taken out, used and added up.
OPERATIONS_PER_ENTRY = 3
# The memory that one entry of an intermediate array comes to need, with its derivatives.
BYTES_PER_ENTRY = 24
# The work to record one operation and to build its derivatives.
BUILDING = 20_000.0
# A gradient costs this many times the function: more for LAPACK's routines, whose rules need an inverse.
GRADIENT, GRADIENT_OF_FACTORIZATION = 3.0, 7.0
# Exact derivatives are worth this much work beyond what they save.
ALLOWANCE = 15e6
# With more guards than this, some are likely to fail at each new point.
STEADY_GUARDS = 16
# The clock is read once in this many operations.
OPERATIONS_PER_CHECK = 256
# An operation with this much work takes long enough to be worth a reading of its own.
LONG_OPERATION = 1e5

STALE_ARRAY = "fun writes values that depend on x into an ordinary array, by out= or under another name"


class UntraceableError(Exception):
    """Raised inside the tracer, which then refuses the trace and makes the real call."""


class Tape:
    """`guards` are nodes that are zero for as long as the function would make the same decisions.

    `fallible` are those whose errors it may catch. `roundings` has the precision of those in a narrower type.
    If it `is_for_program`, it may record operations that only a program can run. If it `gives_values`, no
    call of the function follows its steps, so it must itself fail wherever the function does.
    `stand_ins` has all that the function was given, and `originals` what those other than arrays stand for.
    """

    def __init__(self, x0: Array, *, rebound: bool, saves_calls: bool, is_for_program: bool = False) -> None:
        self.is_for_program = is_for_program
        self.gives_values = False
        self.x, self.rebound, self.input = x0.copy(), rebound, variable(x0.shape, AT_X | SMOOTH)
        self.guards: list[Node] = []
        self.fallible: list[Node] = []
        self.roundings: dict[Node, float] = {}
        self.stand_ins: list[ref[Any]] = []
        self.originals: dict[int, tuple[ref[Any], Any]] = {}
        self.refusal, self.is_final, self.has_ended = "", False, False
        # fun is called in a scope of its own, by which the stand-ins tell this trace from any other run.
        self.scope, self._thread = copy(current_scope()), get_ident()
        self._superseded: tuple[ref[Any], Any] | None = None
        # The predicted work of one call of the real function, and of what tracing it loses.
        self.work = self._loss = 0.0
        self._operations = self._entries = self._slots = 0
        self._most_operations, self._most_entries = (
            MAX_NODES + NODES_PER_VARIABLE * x0.size,
            memory_budget() / BYTES_PER_ENTRY,
        )
        self._allowance = ALLOWANCE if saves_calls else math.inf
        self._iterations, self._n = secant_iterations(x0.size), x0.size
        self._sources: list[Node] = []
        self._starts: list[int] = []
        self._numbered: dict[Node, int] = {}

    @property
    def closed(self) -> bool:
        """Whether the stand-ins act as their values: after the trace, and in any other thread or run."""
        if self.has_ended or self._thread != get_ident() or SCOPE.get() is not self.scope:
            return True
        if self._superseded is not None and self._is_still_named():
            self.refuse(STALE_ARRAY)
        return self.has_ended

    def original(self, value: Any) -> Any:
        """What a stand-in for a function, module or object stands for. Anything else is returned as it is."""
        known = self.originals.get(id(value))
        return known[1]() if known is not None and known[0]() is value else value

    def supersede(self, array: Array, stand_in: Any) -> None:
        """After `array += x`, the name is bound to a stand-in. Any other name would lose track of x."""
        self._superseded = ref(array), stand_in

    def _is_still_named(self) -> bool:
        """Whether the superseded array lives on. If so, it is again what its stand-in stands for."""
        superseded, self._superseded = self._superseded, None
        if superseded is None or (array := superseded[0]()) is None:
            return False
        superseded[1].value = array
        return True

    def close(self) -> None:
        self.has_ended = True
        self._is_still_named()

    def refuse(self, reason: str, *, final: bool = False) -> None:
        """End the trace, and let the function finish its call on plain numbers.

        It is `final` if no other way of calling the function would help.
        """
        if not self.has_ended:
            is_over_budget = self._loss > self._allowance or self._operations > self._most_operations
            self.refusal, self.is_final = (
                reason if is_over_budget else reason + culprit(),
                final or self.rebound,
            )
            self.close()

    def charge(self, node: Node, size: int) -> None:
        """Count one operation, before it is run. Stop if the trace would cost more than it can save."""
        op, n = node.op, self._n
        own = (ARRAY_CALL if size > 1 else SCALAR_CALL) + size * op.weight
        slope = GRADIENT * own
        if op.flops is not None:
            flops = FLOP * op.flops(node)
            own, slope = (
                own + flops,
                slope + flops * (GRADIENT if op.is_bilinear else GRADIENT_OF_FACTORIZATION),
            )
        # Either way, a run takes some gradients and one Hessian.
        builds = 1.0 if len(self.guards) <= STEADY_GUARDS else self._iterations
        self._loss += (
            builds * BUILDING + (self._iterations + 2 * n) * slope - (self._iterations + n) * (n + 1) * own
        )
        self.work, self._operations, self._entries = (
            self.work + own,
            self._operations + 1,
            self._entries + size,
        )
        if self._loss > self._allowance:
            self.refuse("in so few variables, differences cost less than tracing fun would", final=True)
        if self._operations > self._most_operations:
            self.refuse(
                "fun makes too many operations; use array operations in place of Python loops", final=True
            )
        if self._entries > self._most_entries:
            self.refuse("the arrays that fun makes are too large to keep", final=True)
        if own > LONG_OPERATION or not self._operations % OPERATIONS_PER_CHECK:
            try:
                check_deadline()
            except OutOfTimeError:
                self.refuse("the time was up", final=True)
        # LAPACK and Python's own numbers raise errors. Arrays do so only if the user has asked for it.
        can_raise = op.flops is not None and not op.is_bilinear
        if not can_raise and op.partials and op.weight > 1.0:
            can_raise = size == 1 or any(action != "ignore" for action in np.geterr().values())
        if can_raise and may_be_caught():
            self.fallible.append(node)

    def affords(self, entries: int, names: tuple[str, ...]) -> bool:
        """Whether it could pay to record an array entry by entry, in code that uses these names."""
        # An ordinary array's .dot has no hook, and would take two operations for each of its entries.
        if "dot" in names and self._allowance < math.inf:
            return False
        most = min(self._allowance / BUILDING, MAX_NODES) + NODES_PER_VARIABLE * self._n
        return OPERATIONS_PER_ENTRY * entries <= most

    def add_overhead(self, work: float) -> None:
        """Count work of the real function that its trace does not repeat."""
        self.work += work
        self._loss -= (self._iterations + self._n) * (self._n + 1) * work

    def guard(self, node: Node, decide: Kernel, outcome: Any, tied: Kernel | None) -> None:
        """Record that the function went on from this outcome of `decide` on the node's value."""

        def differs(value: Any) -> bool:
            try:
                return not np.array_equal(decide(value), kept) if kept.shape else decide(value) != outcome
            # As int(nan) does, at a point where an earlier guard fails.
            except (ValueError, OverflowError):
                return True

        kept = np.array(outcome)
        self.guards.append(Node(_GUARD if tied is None else _guard_with_ties(tied), (node,), (), differs))

    def number(self, node: Node) -> Indices:
        """A slot for each entry of the node. NumPy moves slots about exactly as it would move numbers."""
        if (start := self._numbered.get(node)) is None:
            start = self._numbered[node] = self._slots
            self._sources.append(node)
            self._starts.append(start)
            self._slots += node.size
        return np.arange(start, start + node.size).reshape(node.shape) if node.shape else np.intp(start)  # type: ignore[return-value]

    def resolve(self, slots: Any) -> Node:
        """The node whose entries these slots stand for."""
        if slots.size <= 1:
            if not slots.size:
                return constant(np.empty(slots.shape))
            owner = bisect_right(self._starts, slot := slots.item()) - 1
            source = self._sources[owner]
            entry = (
                source
                if source.size == 1
                else view(reshape(source, (source.size,)), (slot - self._starts[owner],), ())
            )
            return reshape(entry, slots.shape)
        owners = np.searchsorted(self._starts, slots, "right") - 1
        used = np.flatnonzero(np.bincount(owners.ravel())).tolist()
        shifts, parts, length = np.zeros(used[-1] + 1, np.intp), [], 0
        for owner in used:
            source = self._sources[owner]
            place = slice(length, length + source.size) if source.shape else length
            parts.append(((place,), reshape(source, (source.size,)) if source.shape else source))
            shifts[owner], length = length - self._starts[owner], length + source.size
        joined = assemble((length,), parts) if len(parts) > 1 else reshape(parts[0][1], (length,))
        return rearranged(joined, slots + shifts[owners])


def rearranged(node: Node, positions: Indices) -> Node:
    """The entries at these flat positions."""
    if positions.size == node.size and np.array_equal(positions.ravel(), np.arange(node.size)):
        return reshape(node, positions.shape)
    return gather(reshape(node, (node.size,)), np.ascontiguousarray(positions).reshape(positions.shape))


def on_steps(value: Any) -> Any:
    """The ties of rounding in any direction, and of a test for zero."""
    return value % 0.5 == 0.0


def repeats(value: Any) -> Any:
    """The ties of sorting and searching."""
    return np.diff(np.sort(value, axis=None)) == 0.0


@cache
def _guard_with_ties(tied: Kernel) -> Op:
    return replace(_GUARD, tied=fixed(tied))


_GUARD = Op("guard", lambda node: node.data)
