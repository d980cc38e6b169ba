"""What a method is: a function from a counted problem, a start and limits to an outcome."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from almton_comparators.problems import Problem
from almton_core.arrays import Array
from almton_core.errors import DOMAIN_ERRORS
from almton_core.linalg.vectors import EPS, norm

# Changes in f below this many roundings are not told apart (Conn, Gould and Toint's safeguard).
NOISE_ROUNDINGS = 10.0
WITHIN_GTOL = "The gradient is within gtol."
VANISHED = "The step is below the rounding of x."


@dataclass(frozen=True)
class Limits:
    """Stop at |gradient| <= gtol, after maxiter iterations or after maxtime seconds."""

    gtol: float
    maxiter: int
    maxtime: float = math.inf
    keep_path: bool = False


@dataclass(frozen=True)
class Outcome:
    """Where a method stopped, and whether it `claimed` success there. Only the audit is believed.

    With `keep_path`, `path` has the start and the iterate after each iteration, rejected ones included.
    `nsub` counts the cubic subproblems given to a backend.
    """

    x: Array
    nit: int
    claimed: bool
    message: str
    nsub: int = 0
    path: Sequence[Array] = ()


class Counted:
    """A problem that counts the calls of one run. Where f is undefined, it is NaN."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.nfev = self.njev = self.nhev = self.ntev = 0

    def fun(self, x: Array) -> float:
        self.nfev += 1
        try:
            return self._problem.fun(x)
        except DOMAIN_ERRORS:
            return math.nan

    def jac(self, x: Array) -> Array:
        self.njev += 1
        return self._problem.jac(x)

    def hess(self, x: Array) -> Array:
        self.nhev += 1
        return self._problem.hess(x)

    def third(self, x: Array) -> Any:
        self.ntev += 1
        return self._problem.third(x)


Method: TypeAlias = Callable[[Counted, Array, Limits], Outcome]

# Yields the point and its gradient, at the start and after each iteration. Returns why it cannot go on.
Iterates: TypeAlias = Generator[tuple[Array, Array], None, str]


def follow(iterates: Iterates, limits: Limits) -> Outcome:
    """Run an iteration under the stopping rules that all of our own comparators share."""
    deadline = time.perf_counter() + limits.maxtime
    x, gradient = next(iterates)
    nit, path = 0, [x] if limits.keep_path else []
    while True:
        size = norm(gradient)
        if size <= limits.gtol:
            return Outcome(x, nit, True, WITHIN_GTOL, path=path)
        if not math.isfinite(size):
            return Outcome(x, nit, False, "The iterates diverged.", path=path)
        if nit >= limits.maxiter:
            return Outcome(x, nit, False, "Stopped at maxiter.", path=path)
        if time.perf_counter() > deadline:
            return Outcome(x, nit, False, "Stopped at maxtime.", path=path)
        try:
            x, gradient = next(iterates)
        except StopIteration as stop:
            return Outcome(x, nit, False, stop.value, path=path)
        nit += 1
        if limits.keep_path:
            path.append(x)


def noise(value: float) -> float:
    """The change in f that rounding can hide. A value near zero may be a difference of terms near 1."""
    return NOISE_ROUNDINGS * EPS * max(1.0, abs(value))
