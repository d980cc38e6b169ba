cimport cython

from almton_core.linalg.strips cimport Workspace
from almton_core.taylor.compiled cimport CompiledModel

from .scaling cimport Sizes


@cython.final
cdef class Path:
    cdef Py_ssize_t n
    cdef Workspace _workspace
    cdef object _generic
    cdef const double* _generic_entries
    cdef double* _step
    cdef double* _along
    cdef double* _bend
    cdef double _stride, _factor, _increment
    cdef int points_left

    cdef void _begin(
        self, const double* step, double stride, double factor, double increment, int points
    ) noexcept nogil
    cdef void leap(self, const double* step, const double* leg) noexcept nogil
    cdef int follow_valley(self, CompiledModel model, Sizes sizes) except -1 nogil
    cdef bint descend_curvature(self, CompiledModel model, Sizes sizes, double radius) except -1 nogil
    cdef bint next_point(self, double* out) noexcept nogil
