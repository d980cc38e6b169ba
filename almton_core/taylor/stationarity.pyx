"""The arithmetic of the certificate. With M = Q + T[s] and r = g + (Q + M) s / 2, a step s must pass

    M is positive definite,   and   |r / w| <= tolerance (|g / w| + |w s|),   where w^2 = |diag M| + |diag Q|

Each equation is weighed by its own curvature, so that the units of x do not matter.
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..linalg.algebra cimport algebra_for, tensor_for
from ..linalg.factors cimport factor_for
from ..linalg.strips cimport TINY
from ..linalg.vectors cimport add_multiple, address, contiguous, inner, length_of

# The residual, relative to the terms that cancel in it. The paper accepts 1e-7.
cdef double TOLERANCE = 1e-8
# A finite-difference tensor is not exactly linear; allow this many times its stated error.
cdef double ACCURACY_MARGIN = 10.0


cdef bint is_certified(
    Algebra algebra, Tensor T, const double* g, const double* Q, const double* s, double accuracy,
    Factor factor, double* decrease,
) except -1 nogil:
    """If so, the factor is that of M, and `decrease` is psi(0) - psi(s)."""
    cdef Py_ssize_t n = algebra.n
    cdef double* M = algebra.matrices[0]
    cdef double* Qs = algebra.vectors[0]
    cdef double* Ms = algebra.vectors[1]
    cdef double* residual = algebra.vectors[2]
    T.contract(algebra, s, M)
    add_multiple(M, M, 1.0, Q, algebra.size)
    if not factor.take(M, 0.0, NULL):
        return False
    algebra.multiply(Q, s, Qs)
    algebra.multiply(M, s, Ms)
    # The paper's exact identity, which has no cancellation.
    decrease[0] = inner(s, Qs, n) / 6.0 + inner(s, Ms, n) / 3.0
    add_multiple(residual, Qs, 1.0, Ms, n)
    add_multiple(residual, g, 0.5, residual, n)
    return is_negligible(algebra, Q, M, residual, g, s, TOLERANCE + ACCURACY_MARGIN * accuracy)


cdef bint is_negligible(
    Algebra algebra, const double* Q, const double* M, const double* residual, const double* g,
    const double* s, double tolerance,
) noexcept nogil:
    """The inequality, where g may be NULL for zero. It overwrites the last three spare vectors."""
    cdef Py_ssize_t j, n = algebra.n
    cdef double* weighted_residual = algebra.vectors[3]
    cdef double* weighted_step = algebra.vectors[4]
    cdef double* weighted_slope = algebra.vectors[5]
    cdef double root, inverse, allowed
    algebra.read_diagonal(M, weighted_residual)
    algebra.read_diagonal(Q, weighted_step)
    for j in range(n):
        root = sqrt(fabs(weighted_residual[j]) + fabs(weighted_step[j]))
        inverse = 1.0 / root
        weighted_residual[j] = residual[j] * inverse
        weighted_step[j] = s[j] * root
        weighted_slope[j] = 0.0 if g == NULL else g[j] * inverse
    allowed = tolerance * (length_of(weighted_slope, n) + length_of(weighted_step, n)) + TINY
    return length_of(weighted_residual, n) <= allowed < INFINITY


def check(cubic, step):
    """The decrease of psi and a solver for M, or None if the step does not pass."""
    layout = cubic.Q.layout
    cdef Algebra algebra = algebra_for(layout)
    cdef Factor factor = factor_for(layout)
    cdef double decrease = 0.0
    g = contiguous(cubic.g, algebra.n)
    Q = contiguous(cubic.Q.data, algebra.size)
    step = contiguous(step, algebra.n)
    cdef Tensor T = tensor_for(cubic.T, layout)
    if is_certified(algebra, T, address(g), address(Q), address(step), cubic.T.accuracy, factor, &decrease):
        return decrease, factor
    return None
