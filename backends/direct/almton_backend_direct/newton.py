"""Stage 2: Newton's method inside the convex set C on which M(s) = Q + T[s] is positive definite."""

import math
from typing import Any

from almton_core import Array, Cubic, Indices
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import (
    Packed,
    cholesky,
    combine,
    contract,
    diagonal,
    dot,
    multiply,
    norm,
    roots,
    solve,
    times,
)
from almton_core.linalg.compiled.library import Unpacked, interpreted, kernel_arguments

FOUND, NONE, JAMMED, OUTSIDE = range(4)

# The squared relative decrement at which Newton's method takes its last step.
NEWTON_TOLERANCE = 1e-16
# Ordinary models take 3 to 5 iterations.
MAX_ITERATIONS = 40
# A step is halved this often to stay inside C, and this many steps may be cut short, before it is a jam.
MAX_HALVINGS, MAX_SHORT_STEPS = 8, 4
# Where psi has no minimum along the step, go this share of the way to its inflection.
TO_INFLECTION = 0.75
# The relative residual below which a decrement that has stopped falling is rounding.
ROUNDING_FLOOR = 1e-11
# psi(s*) >= psi(s) - 2/3 lambda^2, with room for the error in lambda^2 from an ill-conditioned M...
BOUND_FACTOR = 0.7
# ...and for rounding in psi, relative to its terms.
BOUND_SLACK = 1e-9


def _newton(cubic: Any, g: Array, s: Array, bound: float, tolerance: float) -> tuple[int, Array, float]:
    """Iterate from s. Returns the outcome, the last point, and the best lower bound on psi(s*).

    It ends when the squared decrement lambda^2 is at most `tolerance` * s.Ms. The last step, which is
    taken unseen, squares that ratio again.
    """
    M = cubic.Q if dot(s, s) == 0.0 else combine(cubic.Q, 1.0, contract(cubic, s))
    inside, factor = cholesky(cubic, M)
    if not inside:
        return OUTSIDE, s, bound
    previous, short_steps = math.inf, 0
    for _ in range(MAX_ITERATIONS):
        Qs, Ms = multiply(cubic, cubic.Q, s), multiply(cubic, M, s)
        residual = combine(g, 0.5, combine(Qs, 1.0, Ms))
        uphill = solve(cubic, factor, residual)
        decrement, slope, base, energy = dot(residual, uphill), dot(g, s), dot(s, Qs), dot(s, Ms)
        if decrement <= tolerance * energy:
            return FOUND, combine(s, -1.0, uphill), bound
        if decrement > 0.25 * previous:
            root, inverse = roots(diagonal(cubic, M), diagonal(cubic, cubic.Q))
            if norm(times(residual, inverse)) <= ROUNDING_FLOOR * norm(times(s, root)):
                return FOUND, s, bound
        value = slope + base / 3.0 + energy / 6.0
        if value < bound - BOUND_SLACK * (abs(slope) + abs(base) + energy):
            return NONE, s, bound
        if short_steps > MAX_SHORT_STEPS or not decrement < math.inf:
            break
        bound, previous = max(bound, value - BOUND_FACTOR * decrement), decrement

        # Along the step, psi' = lambda^2 (t - 1 - bend t^2 / 2).
        change = contract(cubic, uphill)
        bend = dot(uphill, multiply(cubic, change, uphill)) / decrement
        short = not bend < 0.5
        t = TO_INFLECTION / bend if short else 2.0 / (1.0 + math.sqrt(1.0 - 2.0 * bend))
        moved = M
        for _ in range(MAX_HALVINGS):
            moved = combine(M, -t, change)
            inside, factor = cholesky(cubic, moved)
            if inside:
                break
            t, short = 0.5 * t, True
        if not inside:
            break
        s, M = combine(s, -t, uphill), moved
        short_steps += short
    return JAMMED, s, bound


inner_newton, _library_newton = inner(_newton), interpreted(_newton)


@compiled
def _compiled_newton(
    Q: Array, stride: int, width: int, slices: Array, slots: Indices, k: Indices, values: Array,
    g: Array, s: Array, bound: float, tolerance: float,
) -> tuple[int, Array, float]:  # fmt: skip
    return inner_newton(Packed(Q, g.size, stride, width, slices, slots, k, values), g, s, bound, tolerance)


def newton(cubic: Cubic, s: Array, bound: float, tolerance: float) -> tuple[int, Array, float]:
    """`_newton` on the compiled kernels if they can hold the cubic, or else on the libraries."""
    Q = cubic.Q
    if (arguments := kernel_arguments(Q, cubic.T)) is None:
        return _library_newton(Unpacked(Q.data, Q.layout, cubic.T), cubic.g, s, bound, tolerance)
    return _compiled_newton(*arguments, cubic.g, s, bound, tolerance)
