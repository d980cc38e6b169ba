"""What one row of a batch adds to the small system for the parameters that all rows share.

Those are pinned while the row's own are fitted. For each shared one, the tangent t says how all parameters
move with it while the own stay at their best. The columns J t then give the Schur complement of J'J, and g't
is the slope of the row's least cost.
"""

from ..linalg.strips cimport dot, short_dot
from ..linalg.triangles cimport solve_by
from ..linalg.vectors cimport multiply_entries
from .tolerances cimport FORWARD_ACCURACY


cdef class Coupling:
    """`write` gives a row for each shared parameter.

    That has its tangent, its part of the Schur complement, the slope, and the squared norm of its own column.
    """

    def __init__(self, Problem problem, places):
        cdef Py_ssize_t k
        self.problem = problem
        self.count = len(places)
        self.size = self.count * (problem.n + self.count + 2)
        self._places = <Py_ssize_t*>problem.workspace.memory(self.count * sizeof(Py_ssize_t))
        for k in range(self.count):
            if not 0 <= places[k] < problem.n:
                raise IndexError(f"There is no parameter {places[k]}.")
            self._places[k] = places[k]
        self._lower = problem.workspace.doubles(self.count)
        self._upper = problem.workspace.doubles(self.count)
        self._columns = problem.workspace.doubles((self.count + 1) * problem.stride)
        self._free = problem.workspace.flags(problem.n)

    cdef void pin(self) noexcept nogil:
        """At their starts."""
        cdef Py_ssize_t j, k
        for k in range(self.count):
            j = self._places[k]
            self._lower[k] = self.problem.lower[j]
            self._upper[k] = self.problem.upper[j]
            self.problem.lower[j] = self.problem.upper[j] = self.problem.start[j]

    cdef void release(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            self.problem.lower[self._places[k]] = self._lower[k]
            self.problem.upper[self._places[k]] = self._upper[k]

    cdef int write(
        self, DenseGaussNewton model, const double* x, const double* gradient, double* out
    ) except -1 nogil:
        cdef Py_ssize_t j, k, other
        cdef Py_ssize_t n = self.problem.n, stride = self.problem.stride
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double* weighted = self._columns + self.count * stride
        cdef double* column
        cdef double* row
        self.problem.mark_free(x, self._free)
        for k in range(self.count):
            self._free[self._places[k]] = False
        # An own direction that is all but redundant would only magnify rounding.
        model.rank(self._free, FORWARD_ACCURACY)
        for k in range(self.count):
            row = out + k * (n + self.count + 2)
            for j in range(n):
                row[j] = -model.squares[self._places[k] * n + j]
            solve_by(&model.factor, row, n)
            row[self._places[k]] = 1.0
            model.image(row, self._columns + k * stride)
            row[n + self.count] = short_dot(row, gradient, n)
            row[n + self.count + 1] = model.norms[self._places[k]] ** 2
        for k in range(self.count):
            column = self._columns + k * stride
            if model.weights != NULL:
                multiply_entries(weighted, column, model.weights, width)
                column = weighted
            for other in range(self.count):
                out[k * (n + self.count + 2) + n + other] = dot(column, self._columns + other * stride, width)
        return 0
