cimport cython

from almton_core.linalg.strips cimport Workspace


@cython.final
cdef class Sizes:
    cdef Py_ssize_t n
    cdef Workspace _workspace
    cdef double* sizes
    # The inverses of the sizes, and their squares.
    cdef double* scales
    cdef double* weights
    cdef double* _last
    cdef double* _magnitudes
    cdef double* _peaks
    cdef double* _spare

    cdef void start(self, const double* x, const double* typical) noexcept nogil
    cdef double move_to(self, const double* x, const double* curvatures, bint is_uniform) noexcept nogil
    cdef double length(self, const double* step) noexcept nogil
    cdef inline void _set(self, Py_ssize_t j, double size) noexcept nogil
