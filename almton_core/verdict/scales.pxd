cdef double rounding_of(double value, double precision) noexcept nogil
