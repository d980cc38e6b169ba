"""What belongs to the run on this thread, for code that may serve many runs: its limits and its calls."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.vectors import generic_direction
from almton_core.problem.box import Box

# The default limit on the iterations of a run or a fit.
MAXITER = 1000
# Work that has begun may go on this long past `maxtime`, so that a small problem's result is complete.
GRACE_SECONDS = 0.5


class LimitError(BaseException):
    """The run has reached a limit. This may pass through the user's code, which must not catch it."""


class OutOfTimeError(LimitError):
    """The run's `maxtime` has passed."""


class OutOfCallsError(LimitError):
    """One more call of fun would exceed `maxfev`."""


class OutOfBudgetError(BaseException):
    """The verdict has used up its calls. Like a `LimitError`, it must not be taken for an edge of f."""


@dataclass(slots=True)
class Scope:
    """`saves_calls` says that the run can do without higher derivatives.

    `calls` counts those of fun, the last of which was at `last`. `spent` counts those of its derivatives too,
    and has a `budget` during the verdict. `map` evaluates an Objective at many points, if there are workers.
    """

    deadline: float = math.inf
    box: Box | None = None
    saves_calls: bool = False
    map: Callable[[Any, list[Array]], list[float]] | None = None
    calls: int = 0
    most_calls: float = math.inf
    spent: int = 0
    budget: float = math.inf
    last: Array | None = None
    first: tuple[float, Array | None] = math.nan, None
    lowest: tuple[float, Array | None] = math.inf, None
    _token: Any = None

    def __enter__(self) -> None:
        self._token = SCOPE.set(self)

    def __exit__(self, *_: object) -> None:
        SCOPE.reset(self._token)

    @contextmanager
    def budget_of_own_calls(self, at_least: int) -> Iterator[None]:
        """Allow as many more calls as the run has made so far."""
        self.budget = self.spent + max(self.spent, at_least)
        try:
            yield
        finally:
            self.budget = math.inf

    def spend(self, calls: int) -> None:
        """Count calls of any of the user's functions that are about to be made."""
        if self.spent + calls > self.budget:
            raise OutOfBudgetError
        self.spent += calls

    def count(self, calls: int, last: Array) -> None:
        """Count calls of fun that are about to be made."""
        if self.calls + calls > self.most_calls:
            raise OutOfCallsError
        self.calls, self.last = self.calls + calls, last

    def note(self, x: Array, value: float) -> None:
        """Take note of a value of f. The `first` and the `lowest` are kept, each with its point."""
        if -math.inf < value < self.lowest[0]:
            self.first = (value, x) if self.lowest[1] is None else self.first
            self.lowest = value, x


SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)


def current_scope() -> Scope:
    """Outside a run, one without limits."""
    return SCOPE.get() or Scope()


def check_deadline(grace: float = GRACE_SECONDS) -> None:
    scope = SCOPE.get()
    if scope is not None and scope.deadline < math.inf and time.perf_counter() > scope.deadline + grace:
        raise OutOfTimeError


def generic_step(x: Array, lengths: Array) -> Array:
    """A step of about these lengths that is aligned with no structure of f, and stays in the run's box."""
    step, box = lengths * generic_direction(x.size), current_scope().box
    return step if box is None else box.inward(x, step)
