cdef double polygamma_at(int order, double a) noexcept nogil
