"""ALMTON's and SciPy's `minimize`, as methods."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import optimize

from almton_comparators.methods.interface import Counted, Limits, Outcome
from almton_core import CubicLocalMinOracle, Strategy, minimize
from almton_core.arrays import Array


@dataclass(frozen=True)
class Almton:
    """`minimize`, given the problem's derivatives as a user would give them."""

    strategy: str | Strategy = "valley"
    backend: str | CubicLocalMinOracle = "direct"

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        result = minimize(
            problem.fun, x0, jac=problem.jac, hess=problem.hess, third=problem.third,
            strategy=self.strategy, backend=self.backend,
            gtol=limits.gtol, maxiter=limits.maxiter, maxtime=limits.maxtime,
        )  # fmt: skip
        path = [row.x for row in result.history] if limits.keep_path else []
        return Outcome(result.x, result.nit, result.success, result.message, result.nsub, path)


@dataclass(frozen=True)
class SciPy:
    """A method of `scipy.optimize.minimize`. `options` gives its settings from the limits and n."""

    method: str
    options: Callable[[Limits, int], dict[str, Any]]
    uses_hessian: bool = True

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        deadline = time.perf_counter() + limits.maxtime
        path = [x0.copy()] if limits.keep_path else []

        def watch(intermediate_result: Any) -> None:
            if limits.keep_path:
                path.append(intermediate_result.x.copy())
            if time.perf_counter() > deadline:
                raise StopIteration

        with warnings.catch_warnings():
            # A failed line search is also reported in the result.
            warnings.simplefilter("ignore", RuntimeWarning)
            result = optimize.minimize(
                problem.fun,
                x0,
                method=self.method,
                jac=problem.jac,
                hess=problem.hess if self.uses_hessian else None,
                # SciPy is not made to pay for a callback that has nothing to do.
                callback=watch if limits.keep_path or math.isfinite(deadline) else None,
                options={"maxiter": limits.maxiter, **self.options(limits, x0.size)},
            )
        return Outcome(result.x, int(result.nit), bool(result.success), str(result.message), path=path)


# The paper's setting. Newton-CG has no test on the gradient.
NEWTON_CG = SciPy("Newton-CG", lambda limits, n: {"xtol": 1e-8})
# SciPy tests the largest entry of the gradient, and by default gives up when f falls slowly. With these
# settings it stops only once it would pass the audit.
L_BFGS = SciPy(
    "L-BFGS-B",
    lambda limits, n: {"gtol": limits.gtol / math.sqrt(n), "ftol": 0.0, "maxfun": math.inf},
    uses_hessian=False,
)
