"""The derivatives of the digamma function, which SciPy has in no ufunc that a program could borrow."""

from libc.math cimport INFINITY, NAN, ceil

import numpy as np

from ...linalg.vectors cimport address

# From here on, Euler and Maclaurin's series is exact to rounding with these terms B(2m) / (2m)!.
cdef int ASYMPTOTIC = 16
cdef double[7] BERNOULLI = [
    1.0 / 12.0, -1.0 / 720.0, 1.0 / 30240.0, -1.0 / 1209600.0, 1.0 / 47900160.0, -691.0 / 1307674368000.0,
    1.0 / 74724249600.0,
]


cdef inline double power(double base, int exponent) noexcept nogil:
    cdef double result = 1.0
    for _ in range(exponent):
        result *= base
    return result


cdef double hurwitz(int s, double q) noexcept nogil:
    """The sum of (q + j)^-s over j = 0, 1, ..., for q >= 0."""
    cdef int m
    cdef double total = 0.0
    for _ in range(ASYMPTOTIC):
        if q >= ASYMPTOTIC:
            break
        total += power(1.0 / q, s)
        q += 1.0
    cdef double inverse = 1.0 / q
    cdef double factor = s * inverse * inverse
    cdef double series = 1.0 / (s - 1) + 0.5 * inverse
    for m in range(7):
        series += BERNOULLI[m] * factor
        factor *= (s + 2 * m + 1) * (s + 2 * m + 2) * inverse * inverse
    return total + series * power(inverse, s - 1)


cdef double polygamma_at(int order, double a) noexcept nogil:
    """Of order 1 or more."""
    cdef int k
    cdef double whole, factor = -1.0
    for k in range(1, order + 1):
        factor *= -k
    if not a < 0.0:
        return factor * hurwitz(order + 1, a)
    if a == -INFINITY:
        return NAN
    # The terms left of zero are the difference of two series that start to the right of it.
    whole = ceil(-a)
    cdef double left = hurwitz(order + 1, 1.0 - a - whole) - hurwitz(order + 1, 1.0 - a)
    return factor * (hurwitz(order + 1, a + whole) + power(-1.0, order + 1) * left)


def polygamma(int order, a):
    cdef Py_ssize_t i
    values = np.array(a, float, order="C")
    cdef double* entries = address(values)
    for i in range(<Py_ssize_t>values.size):
        entries[i] = polygamma_at(order, entries[i])
    return values[()]
