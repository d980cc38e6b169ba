"""Where `valley` looks beyond an accepted step. Each point costs one value of f."""

cimport cython
from libc.limits cimport INT_MAX

from almton_core.linalg.vectors import generic_direction

from almton_core.linalg.strips cimport clear, copy
from almton_core.linalg.vectors cimport (
    add_multiple,
    address,
    inner,
    largest_share,
    multiply_entries,
    scale,
    weighted_squares,
)

# A valley is followed by 1, 3, 7, ... more steps, at this many points.
cdef int VALLEY_POINTS = 6
# Negative curvature that the gradient misses is followed for a share of the radius that grows by a factor.
cdef double FIRST_SHARE = 1.0 / 27.0
cdef double SHARE_FACTOR = 3.0
cdef int CURVATURE_POINTS = 5
cdef int INVERSE_ITERATIONS = 3
# Negative curvature below this share of the diagonal's may be an error in the Hessian.
cdef double CURVATURE_ROUNDING = 1e-8


@cython.final
cdef class Path:
    """The points step + t along - t^2 bend / 2, for ever longer strides t."""

    def __init__(self, Py_ssize_t n):
        self.n = n
        self._workspace = Workspace()
        self._step = self._workspace.doubles(n)
        self._along = self._workspace.doubles(n)
        self._bend = self._workspace.doubles(n)
        self._generic = generic_direction(n)
        self._generic_entries = address(self._generic)

    cdef void _begin(
        self, const double* step, double stride, double factor, double increment, int points
    ) noexcept nogil:
        copy(self._step, step, self.n)
        self._stride = stride
        self._factor = factor
        self._increment = increment
        self.points_left = points

    cdef bint next_point(self, double* out) noexcept nogil:
        if not self.points_left:
            return False
        add_multiple(out, self._step, self._stride, self._along, self.n)
        add_multiple(out, out, -0.5 * self._stride * self._stride, self._bend, self.n)
        self._stride = self._factor * self._stride + self._increment
        self.points_left -= 1
        return True

    cdef void leap(self, const double* step, const double* leg) noexcept nogil:
        """By 1, 2, 4, ... legs, for as long as the loop asks."""
        copy(self._along, leg, self.n)
        clear(self._bend, self.n)
        self._begin(step, 1.0, 2.0, 0.0, INT_MAX)

    cdef int follow_valley(self, CompiledModel model, Sizes sizes) except -1 nogil:
        """On the parabola that the third derivative predicts for the floor of the valley.

        `along` is the step's part p in the soft direction. `bend` is -2w, where w across that direction
        minimizes w.Mw + T[p, p, w].
        """
        cdef Py_ssize_t n = self.n
        cdef const double* step = model.trial.step
        cdef double* soft = self._along
        cdef double* normal = self._step
        cdef double* correction
        multiply_entries(soft, sizes.weights, step, n)
        model.trial.factor.solve(soft, soft)
        # The factor sigma gives the soft direction the units of x, whatever those of f.
        scale(soft, model.trial.sigma, soft, n)
        multiply_entries(normal, sizes.weights, soft, n)
        scale(self._along, inner(normal, step, n) / inner(normal, soft, n), soft, n)
        model.third_along(self._along, self._bend)
        model.trial.factor.solve(self._bend, self._bend)
        correction = model.algebra.vectors[0]
        model.trial.factor.solve(normal, correction)
        cdef double excess = inner(normal, self._bend, n) / inner(normal, correction, n)
        add_multiple(self._bend, self._bend, -excess, correction, n)
        self._begin(step, 1.0, 2.0, 1.0, VALLEY_POINTS)
        return 0

    cdef bint descend_curvature(self, CompiledModel model, Sizes sizes, double radius) except -1 nogil:
        """Whether inverse iteration with the nearly singular model finds negative curvature to follow."""
        cdef Py_ssize_t n = self.n
        cdef double* direction = self._along
        cdef double* product = self._bend
        multiply_entries(direction, sizes.sizes, self._generic_entries, n)
        for _ in range(INVERSE_ITERATIONS):
            multiply_entries(direction, direction, sizes.weights, n)
            model.trial.factor.solve(direction, direction)
            scale(direction, 1.0 / largest_share(direction, sizes.sizes, n), direction, n)
        model.algebra.multiply(model.hessian, direction, product)
        cdef double rounding = CURVATURE_ROUNDING * weighted_squares(model.diagonal, direction, n)
        if not inner(direction, product, n) < -rounding:
            return False
        cdef double length = -radius if inner(model.gradient, direction, n) > 0.0 else radius
        scale(direction, length / sizes.length(direction), direction, n)
        clear(self._bend, n)
        self._begin(model.trial.step, FIRST_SHARE, SHARE_FACTOR, 0.0, CURVATURE_POINTS)
        return True
