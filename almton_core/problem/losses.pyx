"""SciPy's robust losses. The cost is the sum of scale^2 rho(z) / 2, where z = (r / scale)^2."""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, atan, log1p, sqrt

import numpy as np

from almton_core.arrays import real_array
from almton_core.errors import BadReturnError

from ..linalg.strips cimport array_of, read_array

cnp.import_array()

LOSSES = ("soft_l1", "huber", "cauchy", "arctan")

cdef enum:
    SOFT_L1
    HUBER
    CAUCHY
    ARCTAN
    FUNCTION


cdef inline double rho_at(int kind, double z, double* first, double* second) noexcept nogil:
    cdef double root
    if kind == SOFT_L1:
        root = sqrt(1.0 + z)
        first[0] = 1.0 / root
        second[0] = -0.5 * first[0] / (1.0 + z)
        return 2.0 * z / (root + 1.0)
    if kind == HUBER and z <= 1.0:
        first[0] = 1.0
        second[0] = 0.0
        return z
    if kind == HUBER:
        first[0] = 1.0 / sqrt(z)
        second[0] = -0.5 * first[0] / z
        return 2.0 * sqrt(z) - 1.0
    if kind == CAUCHY:
        first[0] = 1.0 / (1.0 + z)
        second[0] = -first[0] * first[0]
        return log1p(z)
    first[0] = 1.0 / (1.0 + z * z)
    second[0] = -2.0 * z * first[0] * first[0]
    return atan(z)


cdef class Loss:
    """`rho` is one of `LOSSES`, or a function from z to rho and its first two derivatives."""

    def __init__(self, rho, double scale):
        self.rho = rho
        self.scale = scale
        self._kind = FUNCTION if callable(rho) else LOSSES.index(rho)

    def __reduce__(self):
        return Loss, (self.rho, self.scale)

    def derivatives(self, r):
        """The cost's first and second derivative in each residual."""
        cdef cnp.ndarray own = np.ascontiguousarray(r, float)
        cdef cnp.ndarray slopes = np.full(own.size, NAN)
        cdef cnp.ndarray bends = np.full(own.size, NAN)
        self.terms(
            <double*>cnp.PyArray_DATA(own), own.size, <double*>cnp.PyArray_DATA(slopes),
            <double*>cnp.PyArray_DATA(bends),
        )
        return slopes * own, bends

    cdef double terms(
        self, const double* r, Py_ssize_t count, double* slopes, double* bends
    ) except? -1.0 nogil:
        """The cost. Unless they are NULL, also rho' and the cost's second derivative, for each residual."""
        cdef Py_ssize_t i
        cdef double z, first, second
        cdef double total = 0.0
        for i in range(count):
            if not -INFINITY < r[i] < INFINITY:
                return NAN
        if self._kind == FUNCTION:
            return self._called(r, count, slopes, bends)
        for i in range(count):
            z = (r[i] / self.scale) * (r[i] / self.scale)
            total += rho_at(self._kind, z, &first, &second)
            if slopes != NULL:
                slopes[i] = first
                bends[i] = first + 2.0 * second * z
        return 0.5 * self.scale * self.scale * total

    cdef double _called(
        self, const double* r, Py_ssize_t count, double* slopes, double* bends
    ) except? -1.0 with gil:
        z = (array_of(r, count) / self.scale) ** 2
        values = real_array(self.rho(z.copy()), "The result of loss")
        if values.shape != (3, count):
            raise BadReturnError(
                f"loss must return rho and two derivatives, of shape {(3, count)}, not {values.shape}."
            )
        if slopes != NULL:
            read_array(slopes, values[1], count)
            read_array(bends, values[1] + 2.0 * values[2] * z, count)
        return 0.5 * self.scale * self.scale * values[0].sum()


def cost_of(r, Loss loss):
    """Half the sum of the squares, if the loss is None."""
    cdef cnp.ndarray own = np.ascontiguousarray(r, float)
    if loss is None:
        return 0.5 * float(own @ own)
    return loss.terms(<double*>cnp.PyArray_DATA(own), own.size, NULL, NULL)
