"""Chi-square, or the deviance, of the best constant through each row of data, for R-squared."""

cimport numpy as cnp

import numpy as np

from ..linalg.columns cimport Column, at, column_of
from ..problem.counts cimport deviance

cnp.import_array()


def chi2_of_constants(y, weights, kept, bint is_counts):
    """Each has a row for each problem. `weights` and `kept` may be None."""
    cdef Py_ssize_t row
    cdef Py_ssize_t count = y.shape[0], size = y.shape[1]
    cdef Column values = column_of(y, float, count, size)
    cdef Column factors = column_of(weights, float, count, size)
    cdef Column flags = column_of(kept, bool, count, size)
    cdef cnp.ndarray found = np.empty(count)
    cdef double* out = <double*>cnp.PyArray_DATA(found)
    with nogil:
        for row in range(count):
            out[row] = of_row(
                <double*>at(values, row), <double*>at(factors, row), <unsigned char*>at(flags, row), size,
                is_counts,
            )
    return found


cdef inline double of_row(
    const double* y, const double* weights, const unsigned char* kept, Py_ssize_t size, bint is_counts
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double share, mean
    cdef double shares = 0.0, weighted = 0.0, total = 0.0
    for i in range(size):
        if kept == NULL or kept[i]:
            share = 1.0 if weights == NULL else weights[i] * weights[i]
            shares += share
            weighted += share * y[i]
    mean = weighted / shares
    for i in range(size):
        if kept == NULL or kept[i]:
            if is_counts:
                total += deviance(mean, y[i])
            else:
                total += ((y[i] - mean) * (1.0 if weights == NULL else weights[i])) ** 2
    return total
