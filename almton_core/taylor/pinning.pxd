from ..linalg.algebra cimport Algebra, Tensor


cdef class Pinning:
    cdef Algebra algebra
    cdef bint* free
    cdef double* _low
    cdef double* _high
    cdef double* _first
    cdef double* _pins
    cdef double* _slope
    cdef double* _rest
    cdef double* _matrix

    cdef int prepare(self, Algebra algebra) except -1
    cdef bint crosses(
        self, const double* x, const double* lower, const double* upper, const double* step
    ) noexcept nogil
    cdef double pin(self, Tensor T, const double* g, const double* Q, double* step) except? -1.5 nogil
    cdef double _move_to(self, Tensor T, const double* g, const double* Q, const double* s) except? -1.5 nogil
    cdef void _stop_at_first_bound(self, double* step) noexcept nogil
    cdef bint solve_rest(self, const double* slope, const double* matrix, double* step) except -1 nogil


cdef double stiffness(double curvature, double slope, double x) noexcept nogil
