"""The residual of a count y with the mean mu: r = sign(mu - y) sqrt(2 (mu - y - y log(mu / y))).

The sum of their squares is the deviance, so least squares gives the maximum of the Poisson likelihood. A mean
below zero has no residual, and nor has a mean of zero where something was counted.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, log, sqrt

import numpy as np

cnp.import_array()

# For y = 0 the residual sqrt(2 mu) has an infinite slope at mu = 0, which would pin a fit to a bound there.
# So this is added under the root. It moves no minimizer, and whoever reports a cost takes it off again.
cdef double UNDER_ROOT = 1e-3
SOFTENING = UNDER_ROOT
# With s = (mu - y) / (mu + y) below this size the logarithm cancels, and a series in s takes its place.
# So many of its terms reach rounding.
cdef double NEAR = 0.125
cdef double[8] SERIES = [1 / 17.0, 1 / 15.0, 1 / 13.0, 1 / 11.0, 1 / 9.0, 1 / 7.0, 1 / 5.0, 1 / 3.0]
# Below this size of r its second derivative is that at r = 0, where the formula is 0 / 0.
cdef double SMALL_ROOT = 1e-6


cdef inline double root_per_misfit(double mean, double count) noexcept nogil:
    """r / (mu - y), for a count above zero."""
    cdef double inverse = 1.0 / (mean + count)
    cdef double s = (mean - count) * inverse
    cdef double total = 0.0
    cdef Py_ssize_t k
    if not fabs(s) < NEAR:
        return sqrt(2.0 * (mean - count - count * log(mean / count))) / fabs(mean - count)
    for k in range(8):
        total = total * s * s + SERIES[k]
    return sqrt((2.0 - 4.0 * count * inverse * s * total) * inverse)


cdef double deviance(double mean, double count) noexcept nogil:
    return ((mean - count) * root_per_misfit(mean, count)) ** 2 if count else 2.0 * mean


cdef void deviance_roots(
    double* roots, double* slopes, const double* means, const double* counts, Py_ssize_t size,
    bint is_extended,
) noexcept nogil:
    """The residuals, and their slopes in the means unless that is NULL.

    If it `is_extended`, that of a zero count goes on below a mean of zero, along its tangent. That is a steep
    penalty, along which a profile can slide where it would stall at an edge.
    """
    cdef Py_ssize_t i
    cdef double ratio, divisor
    for i in range(size):
        if 0.0 <= means[i] < INFINITY and counts[i]:
            ratio = root_per_misfit(means[i], counts[i])
            roots[i] = (means[i] - counts[i]) * ratio
            divisor = means[i] * ratio
        elif 0.0 <= means[i] < INFINITY:
            roots[i] = divisor = sqrt(2.0 * means[i] + UNDER_ROOT)
        else:
            divisor = sqrt(UNDER_ROOT)
            roots[i] = divisor + means[i] / divisor if is_extended and not counts[i] else NAN
        if slopes != NULL:
            slopes[i] = 1.0 / divisor


cdef double information_scale(double mean, double slope) noexcept nogil:
    """What turns a row of J into grad(mu) / sqrt(mu), so that J'J is Fisher's information."""
    return 1.0 / (sqrt(mean) * slope) if mean > 0.0 else 0.0


cdef double bend_share(double root, double slope, double mean, double count) noexcept nogil:
    """r'' / r'^2, as functions of the mean."""
    if not count:
        return -1.0 / root
    if fabs(root) < SMALL_ROOT:
        return -2.0 / (3.0 * sqrt(count))
    return (count / (mean * slope) ** 2 - 1.0) / root


def residuals_of_counts(means, counts):
    """The residuals and their slopes, of flat arrays."""
    cdef cnp.ndarray y = np.ascontiguousarray(counts, float)
    cdef cnp.ndarray mu = np.ascontiguousarray(np.broadcast_to(means, y.size), float)
    cdef cnp.ndarray roots = np.empty(y.size)
    cdef cnp.ndarray slopes = np.empty(y.size)
    deviance_roots(
        <double*>cnp.PyArray_DATA(roots), <double*>cnp.PyArray_DATA(slopes), <double*>cnp.PyArray_DATA(mu),
        <double*>cnp.PyArray_DATA(y), y.size, False,
    )
    return roots, slopes


def information_scales(means, counts):
    slopes = residuals_of_counts(means, counts)[1]
    return np.array([information_scale(mean, slope) for mean, slope in np.broadcast(means, slopes)])
