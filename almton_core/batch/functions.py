"""One problem's function, and its values for a block of lanes: traced, or else in a loop.

A trace is used only while it agrees with single calls: at several problems and points before the run, and at
answers after it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask, real_array
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, UnsupportedObjectiveError
from almton_core.linalg.vectors import agree
from almton_core.taylor.objective import Objective
from almton_core.taylor.scope import Scope

if TYPE_CHECKING:
    from almton_core.batch.lane_trace import LaneTrace

# A function with more ways through its branches than this is not worth tracing.
MOST_TRACES = 12
# Answers that are checked in each chunk of problems, if the function was traced.
CHECKED_ANSWERS = 4

Data = Sequence[Any]


def _as_it_is(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Function:
    """`fun(x, data, *args)`, with x in this shape and `size` values. `packing` says how it takes its data."""

    fun: Any
    shape: tuple[int, ...]
    args: tuple[Any, ...]
    size: int = 1
    packing: str = "spread"

    def arrange(self, x: Any, data: Data, other: Callable[[Any], Any] = _as_it_is) -> tuple[Any, ...]:
        own = (tuple(data),) if self.packing == "tuple" else data
        return x.reshape(self.shape), *own, *map(other, self.args)

    def single(self, x: Array, data: Data) -> Array:
        """The flat values of one call. They are NaN outside the function's domain."""
        try:
            return self.called(x, data)
        except BadReturnError:
            raise
        except DOMAIN_ERRORS:
            return np.full(self.size, math.nan)

    def called(self, x: Array, data: Data) -> Array:
        returned = self.fun(*self.arrange(x.copy(), [copy(each) for each in data]))
        if type(returned) is np.ndarray and returned.shape == (self.size,) and returned.dtype == x.dtype:
            return returned
        return self._checked(real_array(returned, "The function's result"))

    def _checked(self, values: Array) -> Array:
        if values.size != 1:
            raise BadReturnError(f"fun must return one real number, not an array of shape {values.shape}.")
        return values.ravel()


class CurveFunction(Function):
    """`f(xdata, *parameters)`. xdata is the one entry of `args` if it is shared, and else of the data."""

    def arrange(self, x: Any, data: Data, other: Callable[[Any], Any] = _as_it_is) -> tuple[Any, ...]:
        return data[0] if data else other(self.args[0]), *x

    def _checked(self, values: Array) -> Array:
        if values.shape not in ((), (1,), (self.size,)):
            raise BadReturnError(
                f"f must return the {self.size} values of one problem, not an array of shape {values.shape}. "
                "If xdata has a row for each problem, pass shared_xdata=False."
            )
        return np.broadcast_to(values, self.size)


class Sample(NamedTuple):
    """A few problems' data, each with a point near its start."""

    x: Array
    data: Data


class Disagreement(Exception):
    """Values in a block were not those of single calls. The problems have to be done again in a loop."""


def taken(data: Data, lanes: Any) -> list[Any]:
    return [each[lanes] for each in data]


def merged(groups: Sequence[Any], count: int, shapes: Sequence[tuple[int, ...]]) -> Sequence[Array]:
    """Arrays for all lanes, from groups of some lanes and then their parts. Any other lane is NaN."""
    if len(groups) == 1 and len(groups[0][1]) >= count:
        return list(groups[0][1:])
    whole = [np.full((count, *shape), math.nan) for shape in shapes]
    for lanes, *parts in groups:
        for target, part in zip(whole, parts, strict=True):
            target[lanes] = part
    return whole


class Looped:
    """One call for each lane. `strays` collects the problems that only a single run can deal with."""

    def __init__(self, function: Function, note: str) -> None:
        self.function, self.note = function, note

    def values(self, x: Array, data: Data, strays: Callable[[Any], None]) -> Array:
        """A new array with a row for each lane. `strays` is given the lanes that could not be evaluated."""
        values = np.empty((len(x), self.function.size))
        for lane, point in enumerate(x):
            try:
                values[lane] = self.function.single(point, taken(data, lane))
            except Exception:
                values[lane] = math.nan
                strays(lane)
        return values

    def check(self, x: Array, data: Data) -> None:
        """Raise `Disagreement` unless the values at these answers are true."""

    def _compare(self, x: Array, data: Data) -> None:
        strays: list[Any] = []
        values, wanted = self.values(x, data, strays.append), Looped.values(self, x, data, strays.append)
        skipped = {int(lane) for each in strays for lane in np.ravel(each)}
        if not all(lane in skipped or agree(values[lane], wanted[lane]) for lane in range(len(x))):
            raise Disagreement("its values differ from those of single calls")


class Traces(Looped):
    """A trace for each way through the function's branches that a lane has taken."""

    def __init__(self, function: Function, sample: Sample) -> None:
        super().__init__(function, "")
        self._traces = [self._record(sample.x[0], taken(sample.data, 0))]
        self.largest, self._attempts = self._traces[0].largest, 1

    @property
    def has_branches(self) -> bool:
        return self._traces[0].has_branches

    def _record(self, x: Array, data: Data) -> "LaneTrace":
        from almton_core.batch.lane_trace import LaneTrace

        function = self.function
        with Scope():
            objective = Objective(function.fun, x.copy(), x.shape, function.args)
            return LaneTrace(objective, function.arrange, data)

    def groups(
        self, x: Array, data: Data, strays: Callable[[Any], None]
    ) -> "Iterator[tuple[LaneTrace, Indices | slice, Array, Data]]":
        """Each trace with its lanes, their points and their data. A lane outside the domain is in none."""
        numbers = [np.asarray(each, float) for each in data]
        if not self.has_branches:
            yield self._traces[0], slice(None), x, numbers
            return
        left, number = np.arange(len(x)), 0
        while left.size:
            if number == len(self._traces) and not self._add_trace(x, data, left[0], strays):
                left = left[1:]
                continue
            trace, number = self._traces[number], number + 1
            holds: Mask = trace.holds(x[left], taken(numbers, left))
            if holds.any():
                yield trace, left[holds], x[left[holds]], taken(numbers, left[holds])
            left = left[~holds]

    def _add_trace(self, x: Array, data: Data, lane: int, strays: Callable[[Any], None]) -> bool:
        try:
            if np.isnan(self.function.single(x[lane], taken(data, lane))).all():
                return False
            if self._attempts < MOST_TRACES:
                self._attempts += 1
                self._traces.append(self._record(x[lane], taken(data, lane)))
                return True
        # The single run will meet the same error, and report it.
        except Exception:
            pass
        strays(lane)
        return False

    def gathered(
        self,
        x: Array,
        data: Data,
        strays: Callable[[Any], None],
        shapes: Sequence[tuple[int, ...]],
        evaluate: "Callable[[LaneTrace, Array, Data], Sequence[Array]]",
    ) -> Sequence[Array]:
        """Arrays with these shapes for each lane, from the trace that holds there."""
        groups = self.groups(x, data, strays)
        return merged(
            [(lanes, *evaluate(trace, at, own)) for trace, lanes, at, own in groups], len(x), shapes
        )

    def values(self, x: Array, data: Data, strays: Callable[[Any], None]) -> Array:
        size = self.function.size
        return self.gathered(x, data, strays, [(size,)], lambda trace, *at: [trace.values(*at)])[0]

    def check(self, x: Array, data: Data) -> None:
        lanes = np.unique(np.linspace(0, len(x) - 1, CHECKED_ANSWERS).astype(int))
        self._compare(x[lanes], taken(data, lanes))

    def try_out(self, sample: Sample) -> None:
        """Raise unless the sample's values are true, its branches few, and its derivatives can be built."""
        self._compare(*sample)
        if 2 * self._attempts > max(len(sample.x), 2) and sample.data:
            raise UnsupportedObjectiveError("fun branches in another way for the data of each problem.")
        for trace, _, x, data in self.groups(*sample, _as_it_is):
            trace.derivatives(x, data, 3, False)


def evaluator_for(function: Function, sample: Sample) -> Looped:
    """The quickest way that gives the sample's values."""
    if not len(sample.x):
        return Looped(
            function, "Looped: the function is not finite at the start of any problem that was tried."
        )
    try:
        (traces := Traces(function, sample)).try_out(sample)
        traces.note = "Traced, and evaluated for many problems at once with exact derivatives."
        return traces
    # The tracer leans on details of Python, NumPy and SciPy that may change. A plain call does not.
    except Exception as error:
        note = f"Not traced: {_reason(error)}."
    return Looped(function, f"Looped, with a call for each problem. {note}")


def _reason(error: Exception) -> str:
    # Importing the package loads no source of derivatives.
    from almton_core.oracles.base import summary

    return (
        str(error).rstrip(".")
        if isinstance(error, UnsupportedObjectiveError | Disagreement)
        else summary(error)
    )
