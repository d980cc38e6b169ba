"""The residuals of counts, from the program of their means. Their slopes in the means act as the weights."""

from libc.math cimport NAN

from ..linalg.strips cimport are_equal, clear, copy, dot, fill
from ..linalg.vectors cimport multiply_entries
from ..problem.counts cimport bend_share, deviance_roots, information_scale
from .traced cimport VALUES, TracedResiduals


cdef class TracedCounts(TracedResiduals):
    # Each has an entry for each residual: the first three at `_x`, and the strips of J at `_jacobian_x`.
    cdef double* _means
    cdef double* _roots
    cdef double* _slopes
    cdef double* _counts
    cdef double* _jacobian
    cdef double* _x
    cdef double* _jacobian_x
    cdef double* _bent

    def __init__(self, model):
        TracedResiduals.__init__(self, model, None)
        self.is_counts = True
        self._means = self.workspace.doubles(self.points)
        self._roots = self.workspace.doubles(self.points)
        self._slopes = self.workspace.doubles(self.points)
        self._counts = self.workspace.doubles(self.points)
        self._bent = self.workspace.doubles(self.points)
        self._jacobian = self.workspace.doubles(self.n * self.stride)
        self._x = self.workspace.doubles(self.n)
        self._jacobian_x = self.workspace.doubles(self.n)

    cdef int load_row(
        self, const double* xdata, const double* y, const double* weights, const unsigned char* kept
    ) except -1 nogil:
        TracedResiduals.load_row(self, xdata, y, NULL, kept)
        self._gather(self._counts, self._y)
        clear(self._weights, self.stride)
        clear(self._roots, self.stride)
        fill(self._x, NAN, self.n)
        fill(self._jacobian_x, NAN, self.n)
        return 0

    cdef void _gather(self, double* out, const double* whole) noexcept nogil:
        cdef Py_ssize_t i
        if self.count == self.points:
            copy(out, whole, self.count)
            return
        for i in range(self.count):
            out[i] = whole[self._kept[i]]

    cdef int _move_to(self, const double* x) except -1 nogil:
        cdef Py_ssize_t i
        if are_equal(x, self._x, self.n):
            return 0
        self._run_to(x, VALUES)
        self._gather(self._means, self._predicted)
        deviance_roots(self._roots, self._slopes, self._means, self._counts, self.count, self.is_extended)
        for i in range(self.count):
            self._weights[i if self.count == self.points else self._kept[i]] = self._slopes[i]
        copy(self._x, x, self.n)
        return 0

    cdef double values(self, const double* x, double* r) except -1.0 nogil:
        self._move_to(x)
        copy(r, self._roots, self.width)
        return dot(r, r, self.width)

    cdef int jacobian(self, const double* x, double* out) except -1 nogil:
        self._move_to(x)
        TracedResiduals.jacobian(self, x, out)
        if out != self._jacobian:
            copy(self._jacobian, out, self.n * self.stride)
        copy(self._jacobian_x, x, self.n)
        return 0

    cdef int curvature(self, const double* x, const double* pull, double* out) except -1 nogil:
        """The Hessian of r(mu) is r' times that of mu, plus r'' grad(mu) grad(mu)'."""
        cdef Py_ssize_t i, j, k
        cdef double term
        self._move_to(x)
        if not are_equal(x, self._jacobian_x, self.n):
            self.jacobian(x, self._jacobian)
        TracedResiduals.curvature(self, x, pull, out)
        clear(self._bent, self.width)
        for i in range(self.count):
            term = bend_share(self._roots[i], self._slopes[i], self._means[i], self._counts[i])
            self._bent[i] = pull[i] * term
        for j in range(self.n):
            multiply_entries(self._strip, self._bent, self._jacobian + j * self.stride, self.width)
            for k in range(j + 1):
                term = dot(self._strip, self._jacobian + k * self.stride, self.width)
                out[j * self.n + k] += term
                out[k * self.n + j] = out[j * self.n + k]
        return 0

    cdef int information(self, const double* x, double* scales) except -1 nogil:
        cdef Py_ssize_t i
        self._move_to(x)
        for i in range(self.count):
            scales[i] = information_scale(self._means[i], self._slopes[i])
        return 0
