from .axes cimport Axes
from .derivatives cimport Derivatives
from .forward cimport ForwardDifferences
from .gauss_newton cimport GaussNewton
from .problem cimport Point


cdef class Differences(Derivatives):
    cdef Axes central
    cdef ForwardDifferences forward
    # Whether `central` holds a measurement, and `_mixed` the mixed second differences that go with it.
    cdef bint _is_measured, _has_pairs
    cdef double* _mixed
    cdef double* _carried
    cdef double* _points
    cdef double* _values
    cdef bint* _free

    cdef void forget(self) noexcept nogil
    cdef bint take_pairs(self, const Point* point, const double* pull, double* out) except -1 nogil
    cdef bint _measure_unless_known(self, const Point* point, GaussNewton model) except -1 nogil
    cdef double _noise_of_differences(self, const Point* point, GaussNewton model) except? -1.0 nogil
    cdef double _noise_at(self, const Point* point) except? -1.0 nogil
    cdef double* _pair(self, Py_ssize_t k, Py_ssize_t l) noexcept nogil
