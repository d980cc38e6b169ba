# Vectors of any length, with no alignment or padding. An output may be one of the inputs.

from libc.math cimport INFINITY, fabs, sqrt

from .strips cimport SHORT, loops, short_dot


cdef object contiguous(object values, Py_ssize_t count)
cdef object new_vector(Py_ssize_t count)
cdef object borrowed(const double* values, Py_ssize_t count)
cdef double* address(object array) noexcept
cdef double rescaled_length(const double* vector, Py_ssize_t count) noexcept nogil
cdef double upper_median(double* values, Py_ssize_t count) noexcept nogil


cdef inline double inner(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    return loops.inner(a, b, count) if count > SHORT else short_dot(a, b, count)


cdef inline void add_multiple(
    double* out, const double* a, double t, const double* b, Py_ssize_t count
) noexcept nogil:
    """out = a + t b."""
    cdef Py_ssize_t i
    if count > SHORT:
        loops.add_multiple(out, a, t, b, count)
        return
    for i in range(count):
        out[i] = a[i] + t * b[i]


cdef inline void scale(double* out, double t, const double* a, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = t * a[i]


cdef inline void multiply_entries(
    double* out, const double* a, const double* b, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = a[i] * b[i]


cdef inline double length_of(const double* vector, Py_ssize_t count) noexcept nogil:
    """The Euclidean norm, safe from the overflow and underflow of squares."""
    cdef double square = inner(vector, vector, count)
    # Above this, the squares that underflow are too small to count in a sum.
    cdef double safe = 1e-280
    return sqrt(square) if safe < square < INFINITY else rescaled_length(vector, count)


cdef inline double weighted_squares(
    const double* weights, const double* vector, Py_ssize_t count
) noexcept nogil:
    """The sum of |weights| vector^2."""
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(count):
        total += fabs(weights[i]) * vector[i] * vector[i]
    return total


cdef inline double largest_share(const double* step, const double* sizes, Py_ssize_t count) noexcept nogil:
    """The largest |step| / sizes, or NaN if one is."""
    cdef Py_ssize_t i
    cdef double share, most = 0.0
    for i in range(count):
        share = fabs(step[i]) / sizes[i]
        if share > most or share != share:
            most = share
    return most


cdef inline bint are_finite(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    if inner(values, values, count) < INFINITY:
        return True
    for i in range(count):
        if not fabs(values[i]) < INFINITY:
            return False
    return True
