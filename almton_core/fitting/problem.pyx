"""What the parts of the engine share: the residuals, their bounds and loss, and the limits on a fit."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport perf_counter
from libc.math cimport INFINITY, NAN

from almton_core.problem.scope import GRACE_SECONDS, OutOfTimeError

from ..linalg.strips cimport clear, clipped, copy, dot, fill, fill_generic, moved_within

cdef double GRACE = GRACE_SECONDS
# After this many arithmetic operations, which take some milliseconds, a fit looks up for Ctrl-C.
cdef double WORK_BETWEEN_LOOKS = 1e8
# One evaluation brings at least this much of the engine's own work with it.
cdef double ENGINE_WORK = 2e3
# No part of the engine samples more points at once than two for each parameter and this many.
cdef Py_ssize_t FURTHER_SAMPLES = 6


cdef int raise_out_of_time() except -1 with gil:
    raise OutOfTimeError


cdef class Problem:
    """Whoever sets up a fit fills `start`, `lower` and `upper`, and then calls `begin`."""

    def __init__(self, Residuals residuals not None, Loss loss, bint is_absolute):
        self.residuals = residuals
        self.loss = loss
        self.is_absolute = is_absolute
        self.workspace = residuals.workspace
        self.n = residuals.n
        self.stride = residuals.stride
        self.deadline = INFINITY
        self.lower = self.workspace.doubles(self.n)
        self.upper = self.workspace.doubles(self.n)
        self.start = self.workspace.doubles(self.n)
        self.typical = self.workspace.doubles(self.n)
        self.generic = self.workspace.doubles(self.n)
        self.held = self.workspace.flags(self.n)
        self._wanted = self.workspace.flags(2 * self.n + FURTHER_SAMPLES)
        fill_generic(self.generic, self.n)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t j
        self.is_bounded = False
        for j in range(self.n):
            self.start[j] = clipped(self.start[j], self.lower[j], self.upper[j])
            self.typical[j] = fabs(self.start[j]) if self.start[j] else 1.0
            self.held[j] = False
            if self.lower[j] > -INFINITY or self.upper[j] < INFINITY:
                self.is_bounded = True
        self.evaluations = self.jacobians = 0
        self._noise = 0.0
        self._cost_at_noise = INFINITY
        self.residuals.is_lenient = False

    cdef int allocate(self, Point* point) except -1:
        point.x = self.workspace.doubles(self.n)
        point.r = self.workspace.doubles(self.stride)
        point.cost = NAN
        return 0

    cdef void assign(self, Point* point, const Point* other) noexcept nogil:
        copy(point.x, other.x, self.n)
        copy(point.r, other.r, self.residuals.width)
        point.cost = other.cost
        point.squares = other.squares

    cdef int evaluate(self, Point* point) except -1 nogil:
        """Complete a point from its x. The model is never called outside the bounds."""
        if not self.contains(point.x):
            fill(point.r, NAN, self.residuals.width)
            point.cost = point.squares = NAN
            return 0
        self._count(1)
        point.squares = self.residuals.values(point.x, point.r)
        point.cost = 0.5 * point.squares if self.loss is None else self.cost_of(point.r)
        if not point.cost < INFINITY:
            point.cost = NAN
        return 0

    cdef int evaluate_after(
        self, Point* point, const double* x, double share, const double* move
    ) except -1 nogil:
        """The point x + share * move, exactly on each bound that it reaches."""
        cdef Py_ssize_t j
        cdef double step
        for j in range(self.n):
            step = share * move[j]
            if self.is_bounded:
                point.x[j] = moved_within(x[j], step, self.lower[j], self.upper[j])
            else:
                point.x[j] = x[j] + step
        return self.evaluate(point)

    cdef int sample(self, const double* points, Py_ssize_t count, double* out) except -1 nogil:
        """A strip for each point. One outside the bounds, or with NaN in it, gets NaN at no cost."""
        cdef Py_ssize_t k
        cdef Py_ssize_t inside = 0
        for k in range(count):
            self._wanted[k] = self.contains(points + k * self.n)
            if self._wanted[k]:
                inside += 1
            else:
                clear(out + k * self.stride, self.residuals.width)
                fill(out + k * self.stride, NAN, self.residuals.count)
        self._count(inside)
        return self.residuals.rows(points, self._wanted, count, out)

    cdef double cost_of(self, const double* r) except? -1.0 nogil:
        if self.loss is None:
            return 0.5 * dot(r, r, self.residuals.width)
        return self.loss.terms(r, self.residuals.count, NULL, NULL)

    cdef int check_time(self, double grace) except -1 nogil:
        if self.deadline < INFINITY and perf_counter() > self.deadline + grace:
            raise_out_of_time()
        return 0

    cdef bint contains(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            if not (self.lower[j] <= x[j] <= self.upper[j] and fabs(x[j]) < INFINITY):
                return False
        return True

    cdef Py_ssize_t mark_free(self, const double* x, bint* free) noexcept nogil:
        """Mark the parameters that are neither held nor on a bound, and count them."""
        cdef Py_ssize_t j
        cdef Py_ssize_t count = 0
        for j in range(self.n):
            free[j] = not self.held[j] and self.lower[j] < x[j] < self.upper[j]
            if free[j]:
                count += 1
        return count

    cdef Py_ssize_t count_free(self, const double* x) noexcept nogil:
        return self.mark_free(x, self._wanted)

    cdef double longest_share(self, const double* x, const double* move, double of_size) noexcept nogil:
        """The multiple of a move at which it first changes a parameter by this share of its size."""
        cdef Py_ssize_t j
        cdef double most = TINY
        for j in range(self.n):
            most = max(most, fabs(move[j]) / size_of(self, x, j))
        return of_size / most

    cdef int _count(self, Py_ssize_t evaluations) except -1 nogil:
        self.evaluations += evaluations
        self._work += evaluations * (self.residuals.work + ENGINE_WORK)
        if self._work > WORK_BETWEEN_LOOKS:
            self._work = 0.0
            self._look_up()
        if self.deadline < INFINITY and self.evaluations > 1:
            self.check_time(GRACE)
        return 0

    cdef int _look_up(self) except -1 with gil:
        if self.stop is not None and self.stop.is_set():
            raise KeyboardInterrupt
        return PyErr_CheckSignals()
