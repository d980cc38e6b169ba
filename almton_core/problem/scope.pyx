"""What belongs to the run on this thread, for code that may serve many runs: its limits and its calls."""

cimport cython
from libc.math cimport INFINITY, NAN

import time
from contextvars import ContextVar

from almton_core.linalg.vectors import generic_direction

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


class OutsideBoundsError(ValueError):
    """Raised in place of a call outside the bounds, so that every sampler treats them as an edge."""


class OutOfBudgetError(BaseException):
    """The verdict has used up its calls. Like a `LimitError`, it must not be taken for an edge of f."""


@cython.final
cdef class Scope:
    """`saves_calls` says that the run can do without higher derivatives.

    `calls` counts those of fun, the last of which was at `last`. `spent` counts those of its derivatives too,
    and has a `budget` during the verdict. `map` evaluates an Objective at many points, if there are workers.
    """

    def __init__(self, double deadline=INFINITY, box=None, bint saves_calls=False, *, most_calls=INFINITY):
        self.deadline = deadline
        self.box = box
        self.saves_calls = saves_calls
        self.most_calls = most_calls
        self.budget = INFINITY
        self.first = NAN, None
        self.lowest = INFINITY, None

    def __copy__(self):
        twin = Scope(self.deadline, self.box, self.saves_calls, most_calls=self.most_calls)
        for name in ("map", "calls", "spent", "budget", "last", "first", "lowest"):
            setattr(twin, name, getattr(self, name))
        return twin

    def __enter__(self):
        self._token = SCOPE.set(self)

    def __exit__(self, *_: object):
        SCOPE.reset(self._token)

    def limit_to_own_calls(self, at_least):
        """Allow as many more calls as the run has made so far."""
        self.budget = self.spent + max(self.spent, at_least)

    cpdef spend(self, Py_ssize_t calls):
        """Count calls of any of the user's functions that are about to be made."""
        if self.spent + calls > self.budget:
            raise OutOfBudgetError
        self.spent += calls

    cpdef count(self, Py_ssize_t calls, last):
        """Count calls of fun that are about to be made."""
        if self.calls + calls > self.most_calls:
            raise OutOfCallsError
        self.calls += calls
        self.last = last

    cpdef note(self, x, double value):
        """Take note of a value of f. The `first` and the `lowest` are kept, each with its point."""
        if -INFINITY < value < self.lowest[0]:
            self.first = (value, x) if self.lowest[1] is None else self.first
            self.lowest = value, x


SCOPE = ContextVar("scope", default=None)


def current_scope():
    """Outside a run, one without limits."""
    return SCOPE.get() or Scope()


def check_deadline(double grace=GRACE_SECONDS):
    cdef Scope scope = SCOPE.get()
    if scope is not None and scope.deadline < INFINITY and time.perf_counter() > scope.deadline + grace:
        raise OutOfTimeError


def call_within_limits(objective, function, x):
    """One of an objective's functions at a copy of x, counted in this thread's scope."""
    cdef Scope scope = SCOPE.get()
    if scope is not None:
        if scope.box is not None and not scope.box.contains(x):
            raise OutsideBoundsError
        if scope.deadline < INFINITY and scope.calls:
            check_deadline()
        scope.spend(1)
        if function is objective.fun:
            scope.count(1, x)
    shape = objective.shape
    own = x.copy() if len(shape) == 1 else x.reshape(shape).copy()
    args = objective.args
    return function(own, *args) if args else function(own)


def note_value(x, double value):
    cdef Scope scope = SCOPE.get()
    if scope is not None:
        scope.note(x, value)


def generic_step(x, lengths):
    """A step of about these lengths that is aligned with no structure of f, and stays in the run's box."""
    step, box = lengths * generic_direction(x.size), current_scope().box
    return step if box is None else box.inward(x, step)
