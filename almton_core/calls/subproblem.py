"""`cubic_local_min`: the subproblem on its own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almton_core.arrays import real_array
from almton_core.linalg.matrices import as_symmetric, is_lopsided
from almton_core.linalg.third import DenseThird
from almton_core.linalg.vectors import all_finite
from almton_core.plugins.registry import resolve
from almton_core.problem.objective import as_hessian, as_third
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.certificate import certify, is_clearly_strict
from almton_core.taylor.cubic import Cubic, CubicSolution

# Asymmetry above this share of the entries is a mistake, not rounding.
ASYMMETRY = 1e-9
# With a Newton step between them: a certified step may still be rough in its smallest entries.
STRICTNESS_TESTS = 8


def cubic_local_min(
    g: ArrayLike, Q: Any, T: Any, *, backend: str | CubicLocalMinOracle = "direct"
) -> CubicSolution:
    """The strict local minimizer of g.s + s.Qs / 2 + T[s, s, s] / 6, for symmetric Q and T.

    The result's `outcome` is "found", with a certified `step`; "none", if there is no such point; or
    "undecided", if rounding or the backend left the question open.
    """
    solver = resolve("backend", backend)
    with np.errstate(all="ignore"):
        cubic = make_cubic(g, Q, T)
        solver.check_size(cubic.n)
        solution: CubicSolution = solver.solve(cubic)
        if solution.outcome != "found":
            return CubicSolution(solution.outcome, None, solution.info)
        certificate = certify(cubic, solution.step)
        for _ in range(STRICTNESS_TESTS):
            if certificate is None:
                break
            step = certificate.step
            if is_clearly_strict(cubic, step):
                return CubicSolution("found", step, solution.info)
            certificate = certify(cubic, step - certificate.solve(cubic.gradient(step)))
        return CubicSolution("undecided", None, {**solution.info, "certificate": "failed"})


def make_cubic(g: ArrayLike, Q: Any, T: Any) -> Cubic:
    """A `Cubic` from users' data, checked and copied. Q is stored dense."""
    gradient = np.atleast_1d(real_array(g, "g"))
    if gradient.ndim != 1 or gradient.size == 0:
        raise ValueError(
            f"g must be a vector with at least one entry, not an array of shape {gradient.shape}."
        )
    quadratic = as_hessian(Q, gradient.shape, "Q", "be")
    if not isinstance(quadratic, np.ndarray):
        quadratic = quadratic.toarray()
    cubic = Cubic(gradient, as_symmetric(quadratic), as_third(T, gradient.shape, "T", "be"))
    for name, finite in (
        ("g", all_finite(gradient)),
        ("Q", all_finite(cubic.Q.data)),
        ("T", cubic.T.is_finite()),
    ):
        if not finite:
            raise ValueError(f"{name} must be finite, but has a NaN or infinite entry.")
    if is_lopsided(quadratic, ASYMMETRY):
        raise ValueError("Q must be symmetric. Pass (Q + Q.T) / 2.")
    if isinstance(cubic.T, DenseThird) and cubic.T.is_lopsided(ASYMMETRY):
        raise ValueError("T must be symmetric. Pass the mean of its six transposes.")
    return cubic
