"""The cost's Hessian H = J'WJ + S in the free parameters: whole in a small fit, and else by its products.

It counts as definite if S leaves a share of J'J in every direction that is tried:

    d'Hd  >  LEFT_OF_SQUARES * d'J'WJd + the noise in S.

Less may be an inflection.
"""

from libc.math cimport INFINITY, sqrt

from ..linalg.strips cimport clear, copy, dot, fill_generic, short_dot
from ..linalg.triangles cimport allocate_factor, factorize, row_of_inverse, solve_by, substitute_back
from ..linalg.vectors cimport multiply_entries
from .gauss_newton cimport DenseGaussNewton, Step
from .tolerances cimport NOISE_LEVELS

cdef double LEFT_OF_SQUARES = 0.02
# A parameter's slope vanishes if J'J gives less than this share of its curvature.
cdef double SILENT = 1e-4
# Conjugate gradients take at most this many products. For Newton's step they end at this share of the
# gradient.
cdef int MAX_PRODUCTS = 60
cdef double SOLVED = 1e-3
# The chance, at most, that a generic vector all but misses an eigenvector.
cdef double MISSED = 1e-2


cdef class Hessian:
    """Mark the `free` parameters, and then `prepare` it. Each method says whether H still looks definite."""

    def __init__(self, Problem problem, Derivatives derivatives, GaussNewton model):
        self.problem = problem
        self.derivatives = derivatives
        self.model = model
        self.n = problem.n
        self.free = problem.workspace.flags(self.n)
        self.silent = problem.workspace.flags(self.n)
        self.direction = problem.workspace.doubles(self.n)

    cdef bint prepare(self, const Point* point) except -1 nogil:
        raise NotImplementedError

    cdef bint newton_step(self, const Point* point, double* move, double negligible) except -1 nogil:
        """-H^-1 g, for the model's present gradient.

        One that changes r by a `negligible` amount may be rough.
        """
        raise NotImplementedError

    cdef bint find_direction(self, const Point* point) except -1 nogil:
        raise NotImplementedError


cdef class WholeHessian(Hessian):
    def __init__(self, Problem problem, Derivatives derivatives, DenseGaussNewton model):
        Hessian.__init__(self, problem, derivatives, model)
        allocate_factor(&self._factor, problem.workspace, self.n)
        self.curvature = problem.workspace.doubles(self.n * self.n)
        self.axes = problem.workspace.doubles(self.n * self.n)
        self._matrix = problem.workspace.doubles(self.n * self.n)
        self._images = problem.workspace.doubles(self.n * problem.stride)
        self._strip = problem.workspace.doubles(problem.stride)
        self._work = problem.workspace.doubles(self.n)

    cdef int _gauss_newton_part(self) except -1 nogil:
        """J'WJ along the axes, in the lower triangle."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n, stride = self.problem.stride, width = self.problem.residuals.width
        cdef double* images = self._images if self.has_axes else self.model.jacobian
        if not self.has_axes and self.model.bends == NULL:
            copy(self._matrix, (<DenseGaussNewton>self.model).squares, n * n)
            return 0
        for k in range(n):
            if self.has_axes:
                self.model.image(self.axes + k * n, images + k * stride)
            copy(self._strip, images + k * stride, width)
            if self.model.bends != NULL:
                multiply_entries(self._strip, self._strip, self.model.bends, self.problem.residuals.count)
            for j in range(k + 1):
                self._matrix[k * n + j] = dot(self._strip, images + j * stride, width)
        return 0

    cdef bint prepare(self, const Point* point) except -1 nogil:
        cdef Py_ssize_t j, k, failed
        cdef Py_ssize_t n = self.n
        cdef double* squares = self._work
        clear(self.direction, n)
        if not self.derivatives.second_order(point, self.model, self.free):
            return False
        self.has_axes = self.derivatives.has_axes
        if self.has_axes:
            copy(self.axes, self.derivatives.axes, n * n)
        copy(self.curvature, self.derivatives.curvature, n * n)
        self._gauss_newton_part()
        # The pivots of J'WJ are the yardstick for those of H. Where it has none, S stands alone.
        failed = factorize(&self._factor, self._matrix, NULL, self.free, n, 0.0)
        for k in range(n):
            squares[k] = self._factor.pivots[k] if k < failed else 0.0
            self.silent[k] = self.free[k] and self._matrix[k * n + k] < SILENT * self.curvature[k * n + k]
            for j in range(k + 1):
                self._matrix[k * n + j] = self._matrix[k * n + j] + self.curvature[k * n + j]
                if not (self.free[k] and self.free[j]):
                    self._matrix[k * n + j] = 0.0
        failed = factorize(&self._factor, self._matrix, NULL, self.free, n, 0.0)
        for k in range(n):
            if k == failed or (self.free[k] and not (
                self._factor.pivots[k] > LEFT_OF_SQUARES * squares[k] + NOISE_LEVELS * self.derivatives.blur
            )):
                row_of_inverse(&self._factor, k, self.direction, n)
                self._from_axes(self.direction)
                return False
        return True

    cdef void _from_axes(self, double* v) noexcept nogil:
        """Multiples of the axes become a move. Axis k moves no parameter after k."""
        cdef Py_ssize_t j, k
        cdef double total
        if self.has_axes:
            for j in range(self.n):
                total = 0.0
                for k in range(j, self.n):
                    total += v[k] * self.axes[k * self.n + j]
                v[j] = total

    cdef bint newton_step(self, const Point* point, double* move, double negligible) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            if self.has_axes:
                move[k] = -short_dot(self.axes + k * self.n, self.model.gradient, k + 1)
            else:
                move[k] = -self.model.gradient[k]
        solve_by(&self._factor, move, self.n)
        self._from_axes(move)
        return True

    cdef bint find_direction(self, const Point* point) except -1 nogil:
        cdef Py_ssize_t k
        cdef double total = 0.0
        for k in range(self.n):
            if self.free[k]:
                total += self.problem.generic[k] ** 2
        for k in range(self.n):
            self.direction[k] = self.problem.generic[k] * sqrt(self._factor.inverses[k] / total)
        substitute_back(&self._factor, self.direction, self.n)
        self._from_axes(self.direction)
        return True


cdef class HessianProducts(Hessian):
    """Conjugate gradients, preconditioned by J'J, take a number of products that does not grow with n.

    While all their directions have positive curvature, no part of the right side along an eigenvector with a
    negative eigenvalue can shrink. So H is definite if they solve for a generic right side.
    """

    def __init__(self, Problem problem, Derivatives derivatives, GaussNewton model):
        Hessian.__init__(self, problem, derivatives, model)
        self._left = problem.workspace.doubles(self.n)
        self._solved = problem.workspace.doubles(self.n)
        self._search = problem.workspace.doubles(self.n)
        self._product = problem.workspace.doubles(self.n)
        self._strip = problem.workspace.doubles(problem.stride)
        self._generic = problem.workspace.doubles(problem.stride)

    cdef bint prepare(self, const Point* point) except -1 nogil:
        clear(self.direction, self.n)
        return self.model.has_full_rank(self.free)

    cdef bint newton_step(self, const Point* point, double* move, double negligible) except -1 nogil:
        cdef Py_ssize_t j
        cdef Step step
        step.move = move
        self.model.step(&step, self.free, self.problem.typical, INFINITY)
        if 2.0 * step.fall <= negligible * negligible:
            return True
        for j in range(self.n):
            self._left[j] = -self.model.gradient[j]
        return self._conjugate_gradients(point, move, SOLVED)

    cdef bint find_direction(self, const Point* point) except -1 nogil:
        cdef Py_ssize_t j
        cdef double curvature
        clear(self._generic, self.problem.residuals.width)
        fill_generic(self._generic, self.problem.residuals.count)
        self.model.pulled(self._generic, self._left)
        if not self._conjugate_gradients(point, self.direction, MISSED / sqrt(self.n)):
            return False
        self.model.pulled(self._generic, self._left)
        curvature = short_dot(self._left, self.direction, self.n)
        for j in range(self.n):
            self.direction[j] /= sqrt(curvature)
        return curvature > 0.0

    cdef bint _conjugate_gradients(self, const Point* point, double* out, double share) except -1 nogil:
        """Solve H out = `_left`, until that has shrunk to this share. The model holds the factor of J'J."""
        cdef Py_ssize_t j
        cdef Py_ssize_t n = self.n
        cdef double size, first = 0.0, last = INFINITY
        cdef double squares, curvature
        clear(out, n)
        clear(self._search, n)
        for _ in range(MAX_PRODUCTS):
            copy(self._solved, self._left, n)
            self.model.solve(self._solved)
            size = short_dot(self._left, self._solved, n)
            first = first or size
            if size <= share * share * first:
                return True
            for j in range(n):
                self._search[j] = self._solved[j] + size / last * self._search[j]
            last = size
            self.derivatives.product(point, self.model, self._search, self._product)
            self.model.image(self._search, self._strip)
            if self.model.bends != NULL:
                multiply_entries(self._strip, self._strip, self.model.bends, self.problem.residuals.count)
            self.model.pulled(self._strip, self._solved)
            squares = short_dot(self._search, self._solved, n)
            for j in range(n):
                self._product[j] = self._product[j] + self._solved[j] if self.free[j] else 0.0
            curvature = short_dot(self._search, self._product, n)
            if not curvature > max(LEFT_OF_SQUARES * squares, 0.0):
                copy(self.direction, self._search, n)
                return False
            for j in range(n):
                out[j] += size / curvature * self._search[j]
                self._left[j] -= size / curvature * self._product[j]
        return False
