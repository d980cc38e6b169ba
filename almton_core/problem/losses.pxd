cdef class Loss:
    cdef readonly object rho
    cdef readonly double scale
    cdef int _kind

    cdef double terms(
        self, const double* r, Py_ssize_t count, double* slopes, double* bends
    ) except? -1.0 nogil
    cdef double _called(
        self, const double* r, Py_ssize_t count, double* slopes, double* bends
    ) except? -1.0 with gil
