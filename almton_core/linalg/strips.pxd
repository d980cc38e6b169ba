# Strips, which are padded arrays along a fit's points, and the short vectors of its parameters.

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset


cdef extern from "almton_core/linalg/vector_loops.h" nogil:
    enum:
        BLOCK
        SPAN

    ctypedef struct Operation:
        int (*run)(const Operation*) except -1 nogil
        double* out
        const double* inputs[3]
        Py_ssize_t advance[3]
        Py_ssize_t width
        void* data

    ctypedef struct NamedLoop:
        const char* name
        int (*run)(const Operation*) except -1 nogil

    # vector_variant.h describes them.
    ctypedef struct Loops:
        const char* name
        double dot(const double* a, const double* b, Py_ssize_t width) noexcept nogil
        double strong_dot(const double* a, const double* b, Py_ssize_t width) noexcept nogil
        void gram(
            const double* rows, Py_ssize_t stride, Py_ssize_t n, const double* r, Py_ssize_t width,
            double* squares, double* with_r,
        ) noexcept nogil
        void combine(
            double* out, double s, const double* a, double t, const double* b, Py_ssize_t width
        ) noexcept nogil
        void spread(double** blocks, const double* numbers, Py_ssize_t count) noexcept nogil
        double weighted_misfit(
            double* out, const double* weights, const double* f, const double* y, Py_ssize_t width
        ) noexcept nogil
        void weighted_multiple(
            double* out, const double* weights, double number, const double* a, Py_ssize_t width
        ) noexcept nogil
        void convolve(
            double* out, Py_ssize_t first, Py_ssize_t width, const double* taps, Py_ssize_t count,
            const double* signal, Py_ssize_t length,
        ) noexcept nogil
        double inner(const double* a, const double* b, Py_ssize_t count) noexcept nogil
        void add_multiple(
            double* out, const double* a, double t, const double* b, Py_ssize_t count
        ) noexcept nogil
        void widen(double* out, const double* numbers, const Py_ssize_t* at, Py_ssize_t count) noexcept nogil
        void gather_blocks(
            double* out, const double* blocks, const Py_ssize_t* at, Py_ssize_t count
        ) noexcept nogil
        void add_blocks(
            double* out, const double* blocks, const Py_ssize_t* at, Py_ssize_t count
        ) noexcept nogil
        const NamedLoop* elementwise


cdef extern from "<float.h>":
    const double EPS "DBL_EPSILON"
    const double TINY "DBL_MIN"


# Fewer numbers than a block are moved one by one. The library's wide stores would hold up the loads that
# follow.
cdef enum:
    SHORT = BLOCK - 1


# Those for this processor.
cdef Loops loops


cdef class Workspace:
    cdef void** _blocks
    cdef Py_ssize_t _count, _capacity

    cdef void* memory(self, Py_ssize_t size) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    cdef bint* flags(self, Py_ssize_t count) except NULL


cdef object array_of(const double* values, Py_ssize_t count)
cdef object matrix_of(const double* rows, Py_ssize_t count, Py_ssize_t length, Py_ssize_t stride)
cdef object mask_of(const bint* flags, Py_ssize_t count)
cdef int read_array(double* out, object values, Py_ssize_t count) except -1
cdef void fill_generic(double* out, Py_ssize_t count) noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count + BLOCK - 1) // BLOCK * BLOCK


cdef inline double dot(const double* a, const double* b, Py_ssize_t width) noexcept nogil:
    return loops.dot(a, b, width)


cdef inline void combine(
    double* out, double s, const double* a, double t, const double* b, Py_ssize_t width
) noexcept nogil:
    """out = s a + t b. It may be either input."""
    loops.combine(out, s, a, t, b, width)


cdef inline double norm(const double* strip, Py_ssize_t width) noexcept nogil:
    return sqrt(dot(strip, strip, width))


cdef inline void copy(double* out, const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    if count > SHORT:
        memcpy(out, values, count * sizeof(double))
        return
    for i in range(count):
        out[i] = values[i]


cdef inline void clear(double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    if count > SHORT:
        memset(out, 0, count * sizeof(double))
        return
    for i in range(count):
        out[i] = 0.0


cdef inline void fill(double* out, double value, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = value


cdef inline double short_dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


cdef inline bint are_equal(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        if a[j] != b[j]:
            return False
    return True


cdef inline double largest(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double most = 0.0
    for i in range(count):
        most = max(most, fabs(values[i]))
    return most


cdef inline double clipped(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double moved_within(double x, double step, double lower, double upper) noexcept nogil:
    """x + step, exactly on a bound that the step reaches."""
    if step <= lower - x:
        return lower
    return upper if step >= upper - x else clipped(x + step, lower, upper)


cdef inline int side_of(double x, double lower, double upper) noexcept nogil:
    """-1 on the lower bound, 1 on the upper, and otherwise 0."""
    return -1 if x == lower else 1 if x == upper else 0
