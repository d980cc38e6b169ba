"""The paper's SDP in PICOS."""

import threading
from typing import Any

import cvxopt.solvers
import numpy as np
import picos

from almton_core import Array

# PICOS numbers its variables, and passes CVXOPT its settings, through global state.
_LOCK = threading.Lock()


def _problem(g: Array, Q: Array, T: Array) -> tuple[Any, Any]:
    n = g.size
    X, y = picos.SymmetricVariable("X", n), picos.RealVariable("y")
    x = picos.RealVariable("x", n)
    slope, curvature = picos.Constant("g", g), picos.Constant("Q", Q)
    slices = picos.Constant("T", T.reshape(n, -1))
    traces = slices * X.vec
    v = traces + curvature * x
    hessian = curvature + (slices.T * x).reshaped((n, n))

    problem = picos.Problem()
    problem.set_objective("min", (curvature | X) / 2 + (slope | x) + y / 2)
    problem.add_constraint(traces / 2 + curvature * x + slope == 0)
    problem.add_constraint(picos.block([[hessian, v], [v.T, y]]) >> 0)
    problem.add_constraint(picos.block([[X, x], [x.T, 1]]) >> 0)
    return problem, x


def solve(g: Array, Q: Array, T: Array, options: dict[str, Any]) -> tuple[str, Array | None, float]:
    """PICOS's status, and x and the value if that is "optimal"."""
    with _LOCK:
        problem, x = _problem(g, Q, T)
        users_settings = dict(cvxopt.solvers.options)
        try:
            solution = problem.solve(primals=None, duals=False, apply_solution=False, **options)
        finally:
            cvxopt.solvers.options.clear()
            cvxopt.solvers.options.update(users_settings)
        if solution.claimedStatus != "optimal":
            return str(solution.problemStatus), None, np.nan
        solution.apply(duals=False)
        return "optimal", np.ravel(x.np), float(problem.value)
