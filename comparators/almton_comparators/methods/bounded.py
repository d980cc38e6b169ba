"""Minimizers for a box, and the audit by which all of them are judged."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from almton_comparators.methods.interface import WITHIN_GTOL, Counted, Limits, Outcome
from almton_comparators.methods.measurement import Audit, audit
from almton_comparators.problems import Problem
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on each variable, infinite where there is none."""

    lower: Array
    upper: Array

    def bounds(self) -> Any:
        return optimize.Bounds(self.lower, self.upper)

    def projected(self, x: Array, gradient: Array) -> Array:
        """x - clip(x - gradient), in a form in which a large x cannot absorb the gradient."""
        return np.minimum(np.maximum(gradient, x - self.upper), x - self.lower)

    def audit(self, problem: Problem, x: Array) -> Audit:
        """The projected gradient, and the curvature in the variables off their bounds. Outside, nothing."""
        if not np.all((self.lower <= x) & (x <= self.upper)):
            return Audit()
        free = (self.lower < x) & (x < self.upper)
        on_the_face = replace(
            problem,
            jac=lambda x: self.projected(x, problem.jac(x)),
            hess=lambda x: np.where(np.outer(free, free), problem.hess(x), 0.0),
        )
        return audit(on_the_face, x)


class _StopError(Exception):
    """Ends a run from its callback, as TNC does not honour StopIteration."""


@dataclass(frozen=True)
class BoundedSciPy:
    """A gradient method of SciPy's, stopped by the common test on the projected gradient.

    `options` has its limits on work, which take the place of the common `maxiter`.
    """

    method: str
    options: Mapping[str, Any]
    box: Box

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        deadline, nit = time.perf_counter() + limits.maxtime, 0
        last, gradient = x0, np.full(x0.size, math.nan)

        def jac(x: Array) -> Array:
            nonlocal last, gradient
            last, gradient = x, problem.jac(x)
            return gradient

        def watch(x: Array) -> None:
            nonlocal nit
            nit += 1
            # The line search has nearly always left the gradient at the new point.
            if norm(self.box.projected(x, gradient if np.array_equal(x, last) else jac(x))) <= limits.gtol:
                raise _StopError(Outcome(x, nit, True, WITHIN_GTOL))
            if time.perf_counter() > deadline:
                raise _StopError(Outcome(x, nit, False, "Stopped at maxtime."))

        try:
            result = optimize.minimize(
                problem.fun, x0, method=self.method, jac=jac, bounds=self.box.bounds(), callback=watch,
                options=dict(self.options),
            )  # fmt: skip
        except _StopError as stop:
            outcome: Outcome = stop.args[0]
        else:
            outcome = Outcome(result.x, nit, bool(result.success), str(result.message))
        # TNC works in scaled variables, and scaling back can miss a bound by a rounding.
        return replace(outcome, x=np.clip(outcome.x, self.box.lower, self.box.upper))
