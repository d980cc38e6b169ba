cdef void deviance_roots(
    double* roots, double* slopes, const double* means, const double* counts, Py_ssize_t size,
    bint is_extended,
) noexcept nogil
cdef double information_scale(double mean, double slope) noexcept nogil
cdef double bend_share(double root, double slope, double mean, double count) noexcept nogil
cdef double deviance(double mean, double count) noexcept nogil
