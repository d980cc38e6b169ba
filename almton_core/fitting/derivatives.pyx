"""The Jacobian J and the residuals' own curvature S, where a program or the user's `jac` gives J.

The cost's Hessian is H = J'WJ + S. W holds the loss's second derivatives, and S is the sum of the residuals'
Hessians, each weighted by the cost's slope in that residual: its pull.
"""

from libc.math cimport INFINITY, fabs

from ..linalg.strips cimport TINY, clear, combine, copy, norm, short_dot
from ..linalg.triangles cimport row_of_inverse
from ..linalg.vectors cimport multiply_entries
from .gauss_newton cimport DenseGaussNewton, Step
from .problem cimport room_of, scatter_at
from .tolerances cimport CLEAR

# Up to this many parameters, all of S costs about as much as the few products with it that a test takes.
cdef Py_ssize_t FEW = 16
# Its differences must also fit in memory.
cdef double MOST_ENTRIES = 2e7
# A product with S changes r by this share of a standard error, and no parameter by more than this share.
cdef double PRODUCT_SHARE = 1e-4


cdef class Derivatives:
    """Each method that finds a Jacobian leaves it in the model, whose `update` is the caller's to make."""

    def __init__(self, Problem problem, bint is_dense):
        self.problem = problem
        self.n = problem.n
        self.stride = problem.stride
        self.is_small = is_dense and self.n <= FEW and <double>self.n * self.n * self.stride <= MOST_ENTRIES
        if self.is_small:
            self.axes = problem.workspace.doubles(self.n * self.n)
            self.curvature = problem.workspace.doubles(self.n * self.n)
        self._strip = problem.workspace.doubles(self.stride)
        self._left = problem.workspace.doubles(self.stride)
        self._move = problem.workspace.doubles(self.n)

    cdef void begin(self) noexcept nogil:
        """Forget the last problem."""

    cdef int estimate(self, const Point* point, GaussNewton model) except -1 nogil:
        """The cheapest Jacobian."""
        raise NotImplementedError

    cdef bint measure(self, const Point* point, GaussNewton model) except -1 nogil:
        """The most accurate one, if r is defined around the point. The model must be of a point nearby."""
        raise NotImplementedError

    cdef bint carry(self, const Point* point, GaussNewton model) except -1 nogil:
        """The same after a short step from where S was found, if that has a cheaper way."""
        return False

    cdef bint second_order(self, const Point* point, GaussNewton model, const bint* free) except -1 nogil:
        """Find `axes`, `curvature` and `blur` in a small fit. False if r is not defined all around."""
        raise NotImplementedError

    cdef int product(
        self, const Point* point, GaussNewton model, const double* v, double* out
    ) except -1 nogil:
        """S v, which is NaN if the Jacobian is not finite nearby."""
        raise NotImplementedError

    cdef double product_length(
        self, const Point* point, GaussNewton model, const double* v
    ) except? -1.0 nogil:
        """The multiple of v over which to take the Jacobian's difference."""
        cdef Py_ssize_t j
        cdef double change = max(
            PRODUCT_SHARE * scatter_at(self.problem, point, model.noise), CLEAR * model.noise
        )
        cdef double length = self.problem.longest_share(point.x, v, PRODUCT_SHARE)
        model.image(v, self._strip)
        length = min(length, change / (norm(self._strip, self.problem.residuals.width) + TINY))
        for j in range(self.n):
            if v[j]:
                length = min(length, 0.25 * room_of(self.problem, point.x, j) / fabs(v[j]))
        return length

    cdef const double* pull_after_step(self, GaussNewton model, const bint* free) except NULL nogil:
        """The pull after the Gauss-Newton step.

        In an ill-conditioned fit, even a short step changes S by more than the least eigenvalue of H.
        """
        cdef Step step
        step.move = self._move
        model.step(&step, free, self.problem.typical, INFINITY)
        model.image(step.move, self._left)
        if model.weights != NULL:
            multiply_entries(self._left, self._left, model.weights, self.problem.residuals.count)
        combine(self._left, 1.0, self._left, 1.0, model.pull, self.problem.residuals.width)
        return self._left


cdef class ExactDerivatives(Derivatives):
    """S comes from the program, or else from differences of J. `nearby` is a model to hold those."""

    def __init__(self, Problem problem, GaussNewton nearby):
        Derivatives.__init__(self, problem, isinstance(nearby, DenseGaussNewton))
        self.is_exact = True
        self.error = problem.residuals.accuracy
        self._nearby = nearby
        self._x = problem.workspace.doubles(self.n)
        self._here = problem.workspace.doubles(self.n)
        if self.is_small:
            self._products = problem.workspace.doubles(self.n * self.n)

    cdef int estimate(self, const Point* point, GaussNewton model) except -1 nogil:
        self.problem.jacobians += 1
        return model.load(point.x)

    cdef bint measure(self, const Point* point, GaussNewton model) except -1 nogil:
        self.estimate(point, model)
        return True

    cdef bint second_order(self, const Point* point, GaussNewton model, const bint* free) except -1 nogil:
        """In an ill-conditioned fit the axes are those along which the changes in r are orthogonal."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef const double* pull = model.pull
        (<DenseGaussNewton>model).rank(free, model.accuracy)
        self.has_axes = (<DenseGaussNewton>model).is_ill_conditioned
        if self.has_axes:
            pull = self.pull_after_step(model, free)
        if self.problem.residuals.has_curvature:
            self.problem.residuals.curvature(point.x, pull, self.curvature)
            if not self.has_axes:
                return True
        clear(self._products, n * n)
        for k in range(n):
            clear(self.axes + k * n, n)
            if not free[k]:
                continue
            self.axes[k * n + k] = 1.0
            if self.has_axes:
                row_of_inverse(&(<DenseGaussNewton>model).factor, k, self.axes + k * n, n)
            if self.problem.residuals.has_curvature:
                for j in range(k + 1):
                    if free[j]:
                        self._products[k * n + j] = short_dot(
                            self.curvature + j * n, self.axes + k * n, k + 1
                        )
            else:
                self._product(point, model, self.axes + k * n, pull, self._products + k * n)
        for k in range(n):
            for j in range(k + 1):
                self.curvature[k * n + j] = short_dot(self._products + k * n, self.axes + j * n, j + 1)
                self.curvature[j * n + k] = self.curvature[k * n + j]
        return True

    cdef int product(
        self, const Point* point, GaussNewton model, const double* v, double* out
    ) except -1 nogil:
        return self._product(point, model, v, model.pull, out)

    cdef int _product(
        self, const Point* point, GaussNewton model, const double* v, const double* pull, double* out
    ) except -1 nogil:
        cdef Py_ssize_t j
        cdef double length = self.product_length(point, model, v)
        copy(self._x, point.x, self.n)
        for j in range(self.n):
            self._x[j] += length * v[j]
        if not self.problem.contains(self._x):
            copy(self._x, point.x, self.n)
        self.problem.jacobians += 1
        self._nearby.load(self._x)
        self._nearby.pulled(pull, out)
        model.pulled(pull, self._here)
        for j in range(self.n):
            out[j] = (out[j] - self._here[j]) / length
        return 0
