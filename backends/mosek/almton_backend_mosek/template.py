"""The paper's SDP as a parametrized CVXPY problem, compiled once for each size and solver."""

import threading
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import cvxpy as cp

from almton_core import Array

# A template's parameters are shared, and CVXPY's compiler keeps state of its own.
_LOCK = threading.Lock()
# Other solvers may take their settings from global state, as CVXOPT does, so they solve one at a time.
REENTRANT = ("MOSEK", "CLARABEL", "SCS")


class Template:
    """The SDP in n variables, following the DPP rules so that new data need no new compilation."""

    def __init__(self, n: int) -> None:
        self.g, self.Q = g, Q = cp.Parameter(n), cp.Parameter((n, n))
        self.T = T = cp.Parameter((n, n * n))
        X, x, v, y = cp.Variable((n, n), symmetric=True), cp.Variable(n), cp.Variable(n), cp.Variable()

        def bordered(block: Any, border: Any, corner: Any) -> Any:
            column = cp.reshape(border, (n, 1), order="F")
            return cp.bmat([[block, column], [column.T, cp.reshape(corner, (1, 1), order="F")]])

        traces = T @ cp.vec(X, order="F")
        hessian = Q + cp.reshape(x @ T, (n, n), order="F")
        self.x = x
        self.problem = cp.Problem(
            cp.Minimize(cp.sum(cp.multiply(Q, X)) / 2 + g @ x + y / 2),
            [
                traces / 2 + Q @ x + g == 0,
                v == traces + Q @ x,
                bordered(hessian, v, y) >> 0,
                bordered(X, x, 1.0) >> 0,
            ],
        )

    def problem_data(self, g: Array, Q: Array, T: Array, solver: str) -> tuple[Any, Any, Any]:
        """CVXPY's data, solving chain and inverse data for one cubic."""
        with _LOCK:
            self.g.value, self.Q.value, self.T.value = g, Q, T.reshape(g.size, -1)
            data, chain, inverse = self.problem.get_problem_data(solver, enforce_dpp=True, solver_opts={})
        return data, chain, inverse

    def solve(
        self, g: Array, Q: Array, T: Array, solver: str, options: dict[str, Any]
    ) -> tuple[str, Any, Any]:
        """The status, x and value. Unlike `Problem.solve`, this stores nothing and warns of nothing."""
        data, chain, inverse = self.problem_data(g, Q, T, solver)
        with nullcontext() if solver in REENTRANT else _LOCK:
            raw = chain.solver.solve_via_data(data, warm_start=False, verbose=False, solver_opts=options)
        solution = chain.invert(raw, inverse)
        return solution.status, (solution.primal_vars or {}).get(self.x.id), solution.opt_val


@lru_cache(maxsize=16)
def template(n: int, solver: str) -> Template:
    """The shared template. A problem remembers its compilation for one solver only, so each has its own."""
    with _LOCK:
        return Template(n)
