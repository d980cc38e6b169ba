"""The arithmetic of the certificate."""

import math
from typing import Any

from almton_core.arrays import Array, Indices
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
    times,
)
from almton_core.linalg.compiled.library import Factor, Unpacked, interpreted, kernel_arguments
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.third import ThirdDerivative
from almton_core.linalg.vectors import TINY


def _check(cubic: Any, g: Array, s: Array, tolerance: float) -> tuple[bool, float, Any]:
    M = combine(cubic.Q, 1.0, contract(cubic, s))
    definite, factor = cholesky(cubic, M)
    if not definite:
        return False, 0.0, factor
    Qs, Ms = multiply(cubic, cubic.Q, s), multiply(cubic, M, s)
    residual = combine(g, 0.5, combine(Qs, 1.0, Ms))
    # Each equation is weighed by its own curvature, so that the units of x do not matter.
    root, inverse = roots(diagonal(cubic, M), diagonal(cubic, cubic.Q))
    allowed = tolerance * (norm(times(g, inverse)) + norm(times(s, root))) + TINY
    # The paper's exact identity: unlike psi(0) - psi(s), it has no cancellation.
    return norm(times(residual, inverse)) <= allowed < math.inf, dot(s, Qs) / 6.0 + dot(s, Ms) / 3.0, factor


inner_check, _library_check = inner(_check), interpreted(_check)


@compiled
def _compiled_check(
    Q: Array, stride: int, width: int, slices: Array, slots: Indices, k: Indices, values: Array,
    g: Array, s: Array, tolerance: float,
) -> tuple[bool, float, Array]:  # fmt: skip
    return inner_check(Packed(Q, g.size, stride, width, slices, slots, k, values), g, s, tolerance)


def check(
    g: Array, Q: SymmetricMatrix, T: ThirdDerivative, s: Array, tolerance: float
) -> tuple[bool, float, Solve]:
    """Whether M(s) is definite and s stationary; if so, the decrease of psi and a solver for M(s)."""
    if (arguments := kernel_arguments(Q, T)) is None:
        return _library_check(Unpacked(Q.data, Q.layout, T), g, s, tolerance)
    passed, decrease, factor = _compiled_check(*arguments, g, s, tolerance)
    return passed, decrease, Factor(factor, s.size, arguments)
