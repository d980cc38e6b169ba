"""Chained Rosenbrock: ALMTON from f alone, against peers that have their derivatives ready."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from almton_comparators.benchmarks.endings import ALMTON, warm_up
from almton_comparators.benchmarks.peers import TRUST_EXACT, Galahad, has_galahad
from almton_comparators.benchmarks.timing import race
from almton_comparators.markdown import table
from almton_comparators.methods import Counted, Limits, Outcome, find_method
from almton_comparators.problems import alternating_start, rosenbrock
from almton_core import minimize
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm

SIZES = ((20, 100.0), (50, 1e4), (100, 100.0), (1000, 100.0))
# The iterations grow with n, as the minimizer is found one variable after another.
LIMITS = Limits(gtol=1e-6, maxiter=100_000)
# Above this size trust-exact's dense factorizations would take minutes, so it is stopped after some seconds.
DENSE_SIZE, DENSE_SECONDS = 100, 10.0
# Seconds of repeats for each method and size.
BUDGET = 2.0
# Without scaling, IPOPT's test is on the true gradient. The rest are its fastest settings that we found.
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",
    "fast_step_computation": "yes",
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 5,
}


def _chained(x: Any, c: float) -> Any:
    return np.sum(c * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _tridiagonal(x: Array, c: float) -> Array:
    """The Hessian's diagonal, and then the one below it."""
    entries = np.zeros(2 * x.size - 1)
    entries[: x.size - 1] = 4.0 * c * (3.0 * x[:-1] ** 2 - x[1:]) + 2.0
    entries[1 : x.size] += 2.0 * c
    entries[x.size :] = -4.0 * c * x[:-1]
    return entries


def _ipopt(n: int, c: float) -> Callable[[Array], Outcome]:
    import casadi

    x = casadi.SX.sym("x", n)
    f = c * casadi.sumsqr(x[1:] - x[:-1] ** 2) + casadi.sumsqr(1 - x[:-1])
    # Its test is on the largest entry of the gradient.
    options = IPOPT_OPTIONS | {"tol": LIMITS.gtol / math.sqrt(n), "max_iter": LIMITS.maxiter}
    solver = casadi.nlpsol("rosenbrock", "ipopt", {"x": x, "f": f}, {"print_time": False, "ipopt": options})
    return lambda x0: Outcome(solver(x0=x0)["x"].full().ravel(), 0, True, "")


def _row(n: int, c: float, budget: float) -> dict[str, str]:
    problem, x0 = rosenbrock(n, c), alternating_start(n)
    dense_limits = LIMITS if n <= DENSE_SIZE else replace(LIMITS, maxtime=DENSE_SECONDS)
    l_bfgs_b = find_method("l-bfgs")
    contenders: dict[str, Callable[[], Any]] = {
        ALMTON: partial(minimize, _chained, x0, (c,), gtol=LIMITS.gtol, maxiter=LIMITS.maxiter),
        "L-BFGS-B": lambda: l_bfgs_b(Counted(problem), x0.copy(), LIMITS),
        "trust-exact": lambda: TRUST_EXACT(Counted(problem), x0.copy(), dense_limits),
    }
    if has_galahad():
        tru = Galahad("tru", (np.r_[0:n, 1:n], np.r_[0:n, 0 : n - 1]))
        banded = replace(problem, hess=partial(_tridiagonal, c=c))
        contenders["TRU"] = lambda: tru(Counted(banded), x0.copy(), LIMITS)
    building = {}
    if find_spec("casadi") and import_module("casadi").has_nlpsol("ipopt"):
        began = time.perf_counter()
        contenders["IPOPT"] = partial(_ipopt(n, c), x0)
        building["building IPOPT, ms"] = f"{1e3 * (time.perf_counter() - began):.1f}"

    row, solved = {"n, c": f"{n}, {c:g}"}, {}
    for name, (result, seconds) in race(contenders, budget).items():
        if norm(problem.jac(result.x)) <= LIMITS.gtol:
            solved[name], note = seconds, ""
        else:
            note = " (stopped)" if name == "trust-exact" and seconds >= dense_limits.maxtime else " (failed)"
        row[f"{name}, ms"] = f"{1e3 * seconds:,.1f}{note}"
    ours = solved.pop(ALMTON, math.nan)
    return row | building | {"time / fastest peer": f"{ours / min(solved.values(), default=math.nan):.2f}"}


def report(quick: bool) -> Iterator[str]:
    warm_up()
    rows = [_row(*SIZES[0], 0.0)] if quick else [_row(n, c, BUDGET) for n, c in SIZES]
    yield table([list(rows[0]), *(list(row.values()) for row in rows)])
    yield "\nOur time includes tracing. IPOPT's leaves out building its solver and derivatives."
    yield "TRU is told that the Hessian is tridiagonal."
    yield f"Above n = {DENSE_SIZE}, trust-exact is stopped after {DENSE_SECONDS:g} s."
