"""ALMTON's and SciPy's `minimize`, as methods."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from almton_comparators.methods.interface import WITHIN_GTOL, Counted, Limits, Outcome
from almton_core import CubicLocalMinOracle, Strategy, minimize
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm


@dataclass(frozen=True)
class Almton:
    """`minimize`, given the problem's derivatives as a user would give them."""

    strategy: str | Strategy = "valley"
    backend: str | CubicLocalMinOracle = "direct"
    bounds: Any = None

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        result = minimize(
            problem.fun, x0, jac=problem.jac, hess=problem.hess, third=problem.third,
            strategy=self.strategy, backend=self.backend, bounds=self.bounds,
            gtol=limits.gtol, maxiter=limits.maxiter, maxtime=limits.maxtime,
        )  # fmt: skip
        path = [row.x for row in result.history] if limits.keep_path else []
        return Outcome(result.x, result.nit, result.success, result.message, result.nsub, path)


class _Watch:
    """SciPy's callback: keeps the path, and stops the run on time or where `jac` has met gtol."""

    def __init__(self, problem: Counted, x0: Array, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        self._deadline = time.perf_counter() + limits.maxtime
        self._small_at: Array | None = None
        self.path = [x0.copy()] if limits.keep_path else []
        self.converged = False

    def jac(self, x: Array) -> Array:
        """The line search has the gradient at the new point, so the test needs no call of its own."""
        gradient = self._problem.jac(x)
        if norm(gradient) <= self._limits.gtol:
            self._small_at = x.copy()
        return gradient

    def __call__(self, intermediate_result: Any) -> None:
        if self._limits.keep_path:
            self.path.append(intermediate_result.x.copy())
        self.converged = self._small_at is not None and np.array_equal(self._small_at, intermediate_result.x)
        if self.converged or time.perf_counter() > self._deadline:
            raise StopIteration


@dataclass(frozen=True)
class SciPy:
    """A method of `scipy.optimize.minimize`. `options` gives its settings from the limits and n.

    `stop_on_gradient` adds the common test on the gradient to a method that has none.
    """

    method: str
    options: Callable[[Limits, int], dict[str, Any]]
    uses_hessian: bool = True
    stop_on_gradient: bool = False

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        watch = _Watch(problem, x0, limits)
        # SciPy is not made to pay for a callback that has nothing to do.
        watching = self.stop_on_gradient or limits.keep_path or math.isfinite(limits.maxtime)
        with warnings.catch_warnings():
            # A failed line search is also reported in the result.
            warnings.simplefilter("ignore", RuntimeWarning)
            result = optimize.minimize(
                problem.fun,
                x0,
                method=self.method,
                jac=watch.jac if self.stop_on_gradient else problem.jac,
                hess=problem.hess if self.uses_hessian else None,
                callback=watch if watching else None,
                options={"maxiter": limits.maxiter, **self.options(limits, x0.size)},
            )
        message = WITHIN_GTOL if watch.converged else str(result.message)
        return Outcome(
            result.x, int(result.nit), watch.converged or bool(result.success), message, path=watch.path
        )


# The paper's setting. It stops on the length of the step, often before the gradient would pass the audit.
NEWTON_CG = SciPy("Newton-CG", lambda limits, n: {"xtol": 1e-8})
NEWTON_CG_GTOL = SciPy("Newton-CG", lambda limits, n: {"xtol": 0.0}, stop_on_gradient=True)
# By default SciPy gives up when f falls slowly, and tests the largest entry of the gradient.
L_BFGS = SciPy(
    "L-BFGS-B",
    lambda limits, n: {"gtol": 0.0, "ftol": 0.0, "maxfun": math.inf},
    uses_hessian=False,
    stop_on_gradient=True,
)
