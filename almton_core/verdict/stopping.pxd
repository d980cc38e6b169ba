cdef bint is_resolved(const double* newton_step, const double* x, Py_ssize_t n) noexcept nogil
cdef bint keeps_falling(double first, double middle, double last) noexcept nogil
