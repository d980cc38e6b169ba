"""One problem's function, as a batch calls it.

A program stands in for it only while it agrees with single calls: at several problems and points before the
run, and at answers after it.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from almton_core.arrays import Array, Indices, real_array
from almton_core.data.containers import numbers
from almton_core.data.curve import Form
from almton_core.data.grid import axis_hint
from almton_core.data.xdata import Columns
from almton_core.errors import DOMAIN_ERRORS, BadReturnError
from almton_core.problem.objective import as_pair

# A function with more ways through its branches than this is not worth tracing on each.
MOST_BRANCHES = 12
# Answers that are checked in each chunk of problems, if the function was traced.
CHECKED_ANSWERS = 4

Data = Sequence[Any]


def _as_it_is(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Function:
    """`fun(x, data, *args)`, with x in this shape and `size` values. `packing` says how it takes its data.

    If it `gives_pair`, its gradient follows its value.
    """

    fun: Any
    shape: tuple[int, ...]
    args: tuple[Any, ...]
    size: int = 1
    packing: str = "spread"
    gives_pair: bool = False

    def over(self, points: tuple[int, ...]) -> Self:
        """The function for problems whose points have this shape."""
        return self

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
        if self.gives_pair:
            returned = as_pair(returned)[0]
        if type(returned) is np.ndarray and returned.shape == (self.size,) and returned.dtype == x.dtype:
            return returned
        return self._checked(returned)

    def _checked(self, returned: Any) -> Array:
        values = real_array(returned, "The function's result")
        if values.size != 1:
            raise BadReturnError(f"fun must return one real number, not an array of shape {values.shape}.")
        return values.ravel()


@dataclass(frozen=True)
class CurveFunction(Function):
    """`f(xdata, *parameters)`. xdata is the one entry of `args` if it is shared, and else of the data.

    Those are the rows of a table if it has `columns`. `whole_shape` is that of all of ydata.
    """

    points: tuple[int, ...] = ()
    form: Form = Form()  # noqa: RUF009
    columns: tuple[Any, ...] | None = None
    whole_shape: tuple[int, ...] = ()
    is_complex: bool = False

    def over(self, points: tuple[int, ...]) -> Self:
        return self if points == self.points else replace(self, points=points, size=math.prod(points))

    def xdata_from(self, own: Any) -> Any:
        return own if self.columns is None else Columns({name: own[k] for k, name in enumerate(self.columns)})

    def arrange(self, x: Any, data: Data, other: Callable[[Any], Any] = _as_it_is) -> tuple[Any, ...]:
        return self.xdata_from(data[0]) if data else other(self.args[0]), *x

    def _checked(self, returned: Any) -> Array:
        name = "The function's result"
        values = np.ma.filled(
            numbers(self.form.values_of(returned), name, may_be_complex=self.is_complex), np.nan
        )
        if values.shape not in ((), (1,), (self.size,), self.points):
            raise BadReturnError(
                f"f must return the {self.size} values of one problem, not an array of shape {values.shape}. "
                + axis_hint(values.shape, self.whole_shape)
            )
        return np.broadcast_to(values.ravel(), self.size)


class Sample(NamedTuple):
    """A few problems' data, each with a point near its start, and the function for data of that shape."""

    x: Array
    data: Data
    function: Any


class Disagreement(Exception):
    """Values of a program were not those of single calls. The problems have to be done again in a loop."""


def taken(data: Data, rows: Any) -> list[Any]:
    return [each[rows] for each in data]


def to_check(rows: Indices) -> Indices:
    """A few of a chunk's settled rows, evenly spread."""
    return rows[:: math.ceil(rows.size / CHECKED_ANSWERS) or 1]
