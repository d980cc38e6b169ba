from ..linalg.algebra cimport Algebra, Tensor
from ..linalg.factors cimport Factor


cdef bint is_certified(
    Algebra algebra, Tensor T, const double* g, const double* Q, const double* s, double accuracy,
    Factor factor, double* decrease,
) except -1 nogil
cdef bint is_negligible(
    Algebra algebra, const double* Q, const double* M, const double* residual, const double* g,
    const double* s, double tolerance,
) noexcept nogil
