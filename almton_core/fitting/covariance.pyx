"""The covariance of a fit: the inverse of J'J times the variance of the residuals, as the verdict amends it.

It is NaN for a parameter on a bound, and infinite for one that the data do not determine.
"""

from libc.math cimport INFINITY, NAN, sqrt

from .tolerances cimport REDUNDANT_ACCURACY


cdef class Covariance:
    """Errors and moves are given to it for residuals of unit variance."""

    def __init__(self, Problem problem):
        self.problem = problem
        self.n = problem.n
        self._free = problem.workspace.flags(self.n)
        self._held = problem.workspace.flags(self.n)
        self._down = problem.workspace.doubles(self.n)
        self._up = problem.workspace.doubles(self.n)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t j
        self.has_redundancy = False
        self._is_plain = True
        for j in range(self.n):
            self._held[j] = False
            self._down[j] = self._up[j] = 0.0

    cdef void hold(self, Py_ssize_t j, double error) noexcept nogil:
        """Give a parameter this error. Those of the others treat it as fixed."""
        self._held[j] = True
        self.widen(j, error, error)

    cdef void widen(self, Py_ssize_t j, double down, double up) noexcept nogil:
        """A parameter can move this far within the errors of one that is held."""
        self._is_plain = False
        self._down[j] = max(self._down[j], down)
        self._up[j] = max(self._up[j], up)

    cdef void fill(self, DenseGaussNewton model, const Point* point, double* out) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef double accuracy = max(model.accuracy, REDUNDANT_ACCURACY if self.has_redundancy else 0.0)
        cdef double error, variance = 1.0
        for j in range(n):
            self._free[j] = not self._held[j] and self.problem.lower[j] < point.x[j] < self.problem.upper[j]
        self.freedom = self.problem.residuals.count - model.invert(self._free, accuracy, out)
        if not (self.problem.is_absolute or self.is_unscaled):
            variance = 2.0 * point.cost / self.freedom if self.freedom > 0 else INFINITY
        for j in range(0 if self._is_plain else n):
            error = sqrt(out[j * n + j])
            if max(self._down[j], self._up[j]) > error:
                out[j * n + j] = (0.5 * (max(error, self._down[j]) + max(error, self._up[j]))) ** 2
        for j in range(n):
            self._free[j] = out[j * n + j] < INFINITY and variance < INFINITY
        for j in range(n):
            for k in range(n):
                out[j * n + k] = out[j * n + k] * variance if self._free[j] and self._free[k] else INFINITY
        for j in range(n):
            if not self.problem.lower[j] < point.x[j] < self.problem.upper[j]:
                for k in range(n):
                    out[j * n + k] = out[k * n + j] = NAN
