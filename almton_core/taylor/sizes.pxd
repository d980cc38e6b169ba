cdef void find_sizes(
    double* sizes, const double* x, double value, const double* gradient, const double* curvatures,
    Py_ssize_t n,
) noexcept nogil
