cimport cython

from almton_core.linalg.strips cimport Workspace

from .scaling cimport Sizes


@cython.final
cdef class Heading:
    cdef Py_ssize_t n, _moves
    cdef Workspace _workspace
    cdef double* leg
    cdef double* _start

    cdef void start(self, const double* x) noexcept nogil
    cdef bint keeps_straight(self, const double* x, const double* step, Sizes sizes) noexcept nogil
