cdef class Factor:
    cdef Py_ssize_t n

    cdef bint take(self, const double* matrix, double shift, const double* weights) except -1 nogil
    cdef int solve(self, const double* vector, double* out) except -1 nogil
    cdef bint take_beyond_rounding(self, const double* matrix, const double* diagonal) except -1 nogil


cdef class BandFactor(Factor):
    cdef Py_ssize_t stride, width, size
    cdef double* data

    cdef void _copy_shifted(self, const double* matrix, double shift, const double* weights) noexcept nogil
    cdef void forward(self, double* vector) noexcept nogil


cdef bint is_compiled(layout) except -1
cdef int read_shape(layout, Py_ssize_t* stride, Py_ssize_t* width) except -1
cdef Factor factor_for(layout)
cdef Factor as_factor(solver, Py_ssize_t n)
