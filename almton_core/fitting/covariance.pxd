from .gauss_newton cimport DenseGaussNewton
from .problem cimport Point, Problem


cdef class Covariance:
    cdef Problem problem
    cdef Py_ssize_t n
    # Whether the profile has shown some columns to be combinations of others.
    cdef bint has_redundancy
    cdef bint _is_plain
    cdef bint* _free
    cdef bint* _held
    cdef double* _down
    cdef double* _up

    cdef void begin(self) noexcept nogil
    cdef void hold(self, Py_ssize_t j, double error) noexcept nogil
    cdef void widen(self, Py_ssize_t j, double down, double up) noexcept nogil
    cdef void fill(self, DenseGaussNewton model, const Point* point, double* out) noexcept nogil
