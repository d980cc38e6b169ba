"""The three stages, each entered only when the one before leaves the question open."""

import math

import numpy as np

from almton_backend_direct import barrier
from almton_backend_direct.fixed_point import fixed_point
from almton_backend_direct.newton import FOUND, JAMMED, NONE, OUTSIDE, newton
from almton_core import Array, Cubic, CubicSolution, MatrixFreeThird, SparseThird
from almton_core.linalg.factors import has_compiled_factor

# The fixed-point map gains a constant factor in its last step, so it stops later.
FIXED_POINT_TOLERANCE = 1e-19
# Above this size, a dense or general sparse factorization costs as much as many products T[s, s].
DEAR_FACTORIZATION = 200


def local_min(cubic: Cubic, decide: bool) -> CubicSolution:
    T = cubic.T
    if _products_are_cheap(cubic):
        step = fixed_point(cubic, max(FIXED_POINT_TOLERANCE, T.accuracy**2))
        if step is not None:
            return CubicSolution("found", step, {"stage": "fixed point"})
    start = np.zeros(cubic.n)
    outcome, step, bound = newton(cubic, start, -math.inf)
    if outcome in (FOUND, NONE) or not decide:
        return _solution(outcome, step, "newton")

    if outcome == JAMMED and barrier.is_affordable(cubic, from_inside=True):
        outcome, step = barrier.follow_path(cubic, start, bound)
        # A singular Q can pass for definite by rounding. Then zero was no start for the barrier.
        if outcome != JAMMED:
            return _solution(outcome, step, "barrier")
    if not barrier.is_affordable(cubic, from_inside=False):
        return CubicSolution("undecided", None, {"stage": "barrier", "reason": "too large for memory"})
    if not cubic.g.any() and np.linalg.eigvalsh(cubic.Q.toarray())[0] == 0.0:
        # Zero is stationary, and (Q + M*) s* = 0 leaves no room for another point with M* definite.
        return CubicSolution("none", None, {"stage": "first point"})
    entry, start = barrier.first_point(cubic)
    if entry != FOUND:
        return _solution(entry if outcome == OUTSIDE else JAMMED, start, "first point")
    outcome, step, bound = newton(cubic, start, -math.inf)
    if outcome != JAMMED:
        return _solution(outcome, step, "newton")
    return _solution(*barrier.follow_path(cubic, start, bound), "barrier")


def _products_are_cheap(cubic: Cubic) -> bool:
    """Whether T[s, s] costs far less than T[s] and a factorization."""
    T = cubic.T
    if type(T) is MatrixFreeThird:
        return T.has_cheap_vector
    return type(T) is SparseThird and T.n > DEAR_FACTORIZATION and not has_compiled_factor(cubic.Q.layout)


def _solution(outcome: int, step: Array, stage: str) -> CubicSolution:
    if outcome == FOUND:
        return CubicSolution("found", step, {"stage": stage})
    return CubicSolution("none" if outcome == NONE else "undecided", None, {"stage": stage})
