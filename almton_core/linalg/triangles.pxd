from .strips cimport Workspace


# A symmetric matrix as L D L', where L has a unit diagonal and its rows lie `size` apart. A row that was
# left out, or depends on earlier ones, has zeros for its pivot and for the inverse of that.
cdef struct Factor:
    Py_ssize_t size
    double* lower
    double* pivots
    double* inverses
    double* work


cdef int allocate_factor(Factor* factor, Workspace workspace, Py_ssize_t size) except -1
cdef Py_ssize_t factorize(
    Factor* factor, const double* matrix, const double* shift, const bint* free, Py_ssize_t n, double least
) noexcept nogil
cdef void orthogonalize(
    Factor* factor, double* rows, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t width, double accuracy,
    const double* errors,
) noexcept nogil
cdef void row_of_inverse(const Factor* factor, Py_ssize_t j, double* out, Py_ssize_t n) noexcept nogil


cdef inline void substitute_forward(const Factor* factor, double* v, Py_ssize_t n) noexcept nogil:
    """v becomes L^-1 v."""
    cdef Py_ssize_t j, k
    cdef double left
    for j in range(1, n):
        left = v[j]
        for k in range(j):
            left -= factor.lower[j * factor.size + k] * v[k]
        v[j] = left


cdef inline void substitute_back(const Factor* factor, double* v, Py_ssize_t n) noexcept nogil:
    """v becomes L'^-1 v."""
    cdef Py_ssize_t j, k
    cdef double left
    for j in range(n - 2, -1, -1):
        left = v[j]
        for k in range(n - 1, j, -1):
            left -= factor.lower[k * factor.size + j] * v[k]
        v[j] = left


cdef inline void solve_by(const Factor* factor, double* v, Py_ssize_t n) noexcept nogil:
    """v becomes (L D L')^-1 v, with zero for each zero pivot."""
    cdef Py_ssize_t j
    substitute_forward(factor, v, n)
    for j in range(n):
        v[j] = v[j] * factor.inverses[j] if factor.inverses[j] else 0.0
    substitute_back(factor, v, n)
