from .gauss_newton cimport DenseGaussNewton
from .problem cimport Point, Problem


cdef class Covariance:
    cdef Problem problem
    cdef Py_ssize_t n
    # Whether the profile has shown some columns to be combinations of others.
    cdef bint has_redundancy
    # Whether the caller will scale it, by a variance of its own.
    cdef bint is_unscaled
    # After `fill`, the number of residuals less that of the free, determined parameters.
    cdef Py_ssize_t freedom
    cdef bint _is_plain
    cdef bint* _free
    cdef bint* _held
    cdef double* _down
    cdef double* _up

    cdef void begin(self) noexcept nogil
    cdef void hold(self, Py_ssize_t j, double error) noexcept nogil
    cdef void widen(self, Py_ssize_t j, double down, double up) noexcept nogil
    cdef void fill(self, DenseGaussNewton model, const Point* point, double* out) noexcept nogil
