from .gauss_newton cimport DenseGaussNewton
from .problem cimport Problem


cdef class Coupling:
    cdef Problem problem
    # How many parameters are shared, and how many numbers a row gives about them.
    cdef readonly Py_ssize_t count, size
    cdef Py_ssize_t* _places
    cdef double* _lower
    cdef double* _upper
    cdef double* _columns
    cdef bint* _free

    cdef void pin(self) noexcept nogil
    cdef void release(self) noexcept nogil
    cdef int write(
        self, DenseGaussNewton model, const double* x, const double* gradient, double* out
    ) except -1 nogil
