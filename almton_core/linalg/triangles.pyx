"""Two ways to the factors L D L' of J'J: from that matrix, or from J, which loses half as many digits."""

from libc.math cimport INFINITY

from .strips cimport TINY, clear, combine, dot


cdef int allocate_factor(Factor* factor, Workspace workspace, Py_ssize_t size) except -1:
    factor.size = size
    factor.lower = workspace.doubles(size * size)
    factor.pivots = workspace.doubles(size)
    factor.inverses = workspace.doubles(size)
    factor.work = workspace.doubles(2 * size)
    return 0


cdef Py_ssize_t factorize(
    Factor* factor, const double* matrix, const double* shift, const bint* free, Py_ssize_t n, double least
) noexcept nogil:
    """Of the free rows of an n x n matrix plus a diagonal `shift`, which may be NULL. A zero is left out.

    Returns n, or else the first row whose pivot is not above the share `least` of its diagonal entry.
    """
    cdef Py_ssize_t i, j, k
    cdef double diagonal, pivot, left
    cdef double* row
    cdef double* earlier
    cdef double* scaled = factor.work
    for j in range(n):
        row = factor.lower + j * factor.size
        diagonal = matrix[j * n + j]
        if shift != NULL:
            diagonal += shift[j]
        if not free[j] or -TINY < diagonal < TINY:
            clear(row, j)
            factor.pivots[j] = factor.inverses[j] = 0.0
            continue
        pivot = diagonal
        for k in range(j):
            earlier = factor.lower + k * factor.size
            left = matrix[j * n + k]
            for i in range(k):
                left -= scaled[i] * earlier[i]
            scaled[k] = left
            row[k] = left * factor.inverses[k]
            pivot -= left * row[k]
        factor.pivots[j] = pivot
        if not (pivot > max(least * diagonal, TINY) and pivot < INFINITY):
            return j
        factor.inverses[j] = 1.0 / pivot
    return n


cdef void orthogonalize(
    Factor* factor, double* rows, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t width, double accuracy,
    const double* errors,
) noexcept nogil:
    """Modified Gram-Schmidt on strips, in place. Each is off by the share `accuracy`, and by its entry in
    `errors` unless that is NULL.

    A row gets a zero pivot if those errors could make it a combination of earlier ones.
    """
    cdef Py_ssize_t j, k
    cdef double pivot, blur
    cdef double* row
    cdef double* shares
    cdef double* blurs = factor.work
    cdef double* mix = factor.work + factor.size
    for j in range(count):
        row = rows + j * stride
        shares = factor.lower + j * factor.size
        pivot = dot(row, row, width)
        blurs[j] = accuracy * accuracy * pivot
        if errors != NULL:
            blurs[j] += errors[j] * errors[j]
        for k in range(j):
            shares[k] = 0.0
            if pivot and factor.inverses[k]:
                shares[k] = dot(rows + k * stride, row, width) * factor.inverses[k]
                combine(row, 1.0, row, -shares[k], rows + k * stride, width)
        pivot = dot(row, row, width)
        blur = 0.0
        if accuracy or errors != NULL:
            row_of_inverse(factor, j, mix, j + 1)
            for k in range(j + 1):
                blur += mix[k] * mix[k] * blurs[k]
        if pivot > blur and TINY < pivot < INFINITY:
            factor.pivots[j] = pivot
            factor.inverses[j] = 1.0 / pivot
        else:
            factor.pivots[j] = factor.inverses[j] = 0.0


cdef void row_of_inverse(const Factor* factor, Py_ssize_t j, double* out, Py_ssize_t n) noexcept nogil:
    """Row j of L^-1: the direction in which parameter j moves by 1 and the earlier ones make up for it.

    The matrix's curvature along it is pivot j.
    """
    clear(out, n)
    out[j] = 1.0
    substitute_back(factor, out, j + 1)
