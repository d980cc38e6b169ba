"""The Gauss-Newton model of a sparse or very wide fit, from J'J in SciPy's and LAPACK's matrices."""

from libc.math cimport NAN

import numpy as np
from scipy import sparse

from almton_core.linalg.matrices import as_symmetric

from ..linalg.strips cimport TINY, array_of, clear, mask_of, matrix_of, read_array
from .problem cimport Problem

# J'J is singular to rounding without this share of its diagonal.
cdef double RIDGE = 1e-14


def weighted(matrix, weights):
    """A Jacobian with a row for each parameter, with the slopes of each residual times its weight."""
    return matrix @ sparse.diags_array(weights) if sparse.issparse(matrix) else matrix * weights


cdef class WideGaussNewton(GaussNewton):
    """Differences fill strips, as for a small fit. A Jacobian that is given stays in its own form."""

    def __init__(self, Problem problem):
        GaussNewton.__init__(self, problem, not problem.residuals.has_jacobian)

    cdef int load(self, const double* x) except -1 nogil:
        return self._load(x)

    cdef int _load(self, const double* x) except -1 with gil:
        self.accuracy = self.problem.residuals.accuracy
        found = self.problem.residuals.library_jacobian(x)
        if found is None:
            found = sparse.csr_array(([NAN], ([0], [0])), shape=(self.problem.residuals.count, self.n))
        self.matrix = sparse.csr_array(found.T) if sparse.issparse(found) else found.T
        return 0

    cdef int _multiply_out(self) except -1 nogil:
        cdef Py_ssize_t count = self.problem.residuals.count
        with gil:
            if self.jacobian != NULL:
                self.matrix = matrix_of(self.jacobian, self.n, count, self.stride)
            rows = self.matrix
            if self.weights != NULL:
                read_array(self.plain_norms, np.sqrt((rows * rows).sum(axis=1)), self.n)
                rows = weighted(rows, np.sqrt(array_of(self.weights, count)))
            self._squares = rows @ rows.T
            read_array(self.norms, np.sqrt(self._squares.diagonal()), self.n)
        return self.pulled(self.pull, self.gradient)

    cdef int image(self, const double* move, double* out) except -1 nogil:
        clear(out, self.problem.residuals.width)
        with gil:
            return read_array(out, array_of(move, self.n) @ self.matrix, self.problem.residuals.count)

    cdef int pulled(self, const double* strip, double* out) except -1 nogil:
        with gil:
            return read_array(out, self.matrix @ array_of(strip, self.problem.residuals.count), self.n)

    cdef int _add_terms(self, const double* sizes, double* out) except -1 nogil:
        with gil:
            return read_array(out, array_of(sizes, self.n) @ abs(self.matrix), self.problem.residuals.count)

    cdef object _solver_for(self, free, shift):
        """None unless J'J plus this diagonal is definite in the free parameters."""
        if not free.any():
            return np.zeros_like
        block = self._squares if free.all() else self._squares[free][:, free]
        solve = as_symmetric(block).shifted(shift[free]).factorize()
        if solve is None:
            return None

        def spread(v):
            whole = np.zeros(v.size)
            whole[free] = solve(v[free])
            return whole

        return spread

    cdef int _damped(self, double* move, const bint* free, const double* sizes, double sigma) except -1 nogil:
        with gil:
            shift = RIDGE * self._squares.diagonal() + sigma / array_of(sizes, self.n) ** 2 + TINY
            self._solver = self._solver_for(mask_of(free, self.n), shift) or np.zeros_like
            uphill = array_of(self.gradient, self.n) + self._squares @ array_of(self._moves, self.n)
            return read_array(move, self._solver(-uphill), self.n)

    cdef int solve(self, double* v) except -1 nogil:
        with gil:
            return read_array(v, self._solver(array_of(v, self.n)), self.n)

    cdef double _fall(self, const double* move) except? -1.0 nogil:
        with gil:
            step = array_of(move, self.n)
            change = step @ self.matrix
            bent = change if self.weights == NULL else change * array_of(self.weights, change.size)
            return -(step @ array_of(self.gradient, self.n)) - 0.5 * (change @ bent)

    cdef bint has_full_rank(self, const bint* free) except -1 nogil:
        with gil:
            return self._solver_for(mask_of(free, self.n), -RIDGE * self._squares.diagonal()) is not None
