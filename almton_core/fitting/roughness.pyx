"""A fit with kinks or small jumps, or with a wrong Jacobian, seen through values alone.

When an interval is halved, the largest second difference of r within it falls

    fourfold if r is smooth,   twofold at a kink,   and not at all at a jump.

Differences about one standard error long see past both. They give such a fit the Jacobian for its errors, and
a way further down.
"""

from libc.math cimport INFINITY, sqrt

from ..linalg.strips cimport TINY, clear, combine, copy, norm
from ..linalg.triangles cimport row_of_inverse
from .endings cimport GOES_ON, JUMPS, KINK
from .gauss_newton cimport Step
from .problem cimport gain, room_of, scatter_at, size_of, swap
from .tolerances cimport FORWARD_ACCURACY, HIDDEN_ROUNDING, LEVEL, NOISE_LEVELS

# The first interval reaches this share of each error to either side. It is halved this often, and the last
# halvings are judged. These falls over them lie between those of a smooth r, a kink and a jump.
cdef double NEARBY = 0.3
cdef int HALVINGS = 9
cdef int JUDGED = 4
cdef double AT_KINK = 64.0
cdef double AT_JUMP = 4.0
# The differences' lengths in standard errors, and how often each is used while chi-square falls.
cdef double[3] WIDTHS = [1.0, 0.25, 0.06]
cdef int MAX_REPEATS = 4
# They move no parameter by more than this share, and are cut until the second is that share of the first.
cdef double LONGEST = 0.5
cdef double BENT = 0.3
cdef double SHORTEST_CUT = 0.1
# The shares of a Gauss-Newton step that are tried.
cdef double[2] STEP_SHARES = [1.0, 0.4]
# A Jacobian that is off by less than this share does no harm to the errors.
cdef double WRONG = 1e-3


cdef class Roughness:
    """It works at the `main` descent's point, and borrows the point and model of the one on the `side`."""

    def __init__(self, Descent main, Descent side, Differences differences):
        self.problem = main.problem
        self.main = main
        self.side = side
        self.model = side.model
        self.differences = differences
        self.axes = differences.central
        self.n = self.problem.n
        self.stride = self.problem.stride
        self.problem.allocate(&self._trial)
        self._move = self.problem.workspace.doubles(self.n)
        self._sizes = self.problem.workspace.doubles(self.n)
        self._points = self.problem.workspace.doubles(2 * self.n)
        self._values = self.problem.workspace.doubles(8 * self.stride)
        self._strip = self.problem.workspace.doubles(self.stride)
        self._free = self.problem.workspace.flags(self.n)

    cdef Ending cause(self) except Ending.RAISED nogil:
        """KINK or JUMPS, if a generic line through the point has either nearby."""
        cdef Py_ssize_t j, k, worst
        cdef Py_ssize_t stride = self.stride, width = self.problem.residuals.width
        cdef Point* point = &self.main.point
        cdef double scatter = scatter_at(self.problem, point, self.main.model.noise)
        cdef double least = max(NOISE_LEVELS * self.main.model.rounding, HIDDEN_ROUNDING * scatter)
        cdef double centre = 0.0, reach = 1.0, earlier = 0.0, bend = 0.0
        cdef double length
        cdef int halving
        self.problem.mark_free(point.x, self._free)
        for j in range(self.n):
            length = min(scatter / (self.main.model.plain_norms[j] + TINY), size_of(self.problem, point.x, j))
            length = min(NEARBY * length, room_of(self.problem, point.x, j))
            self._move[j] = length * self.problem.generic[j] if self._free[j] else 0.0
        # Five strips hold r at the ends, the quarters and the middle of the interval.
        self._sample_line(0.0, 1.0)
        copy(self._values, self._values + 5 * stride, width)
        copy(self._values + 2 * stride, point.r, width)
        copy(self._values + 4 * stride, self._values + 6 * stride, width)
        for halving in range(HALVINGS):
            reach *= 0.5
            self._sample_line(centre, reach)
            copy(self._values + stride, self._values + 5 * stride, width)
            copy(self._values + 3 * stride, self._values + 6 * stride, width)
            worst = 2
            for k in range(1, 4, 2):
                if self._bend(k) > self._bend(worst):
                    worst = k
            bend = self._bend(worst)
            if not least < bend < INFINITY:
                return GOES_ON
            if halving == HALVINGS - 1 - JUDGED:
                earlier = bend
            centre += (worst - 2) * reach
            for k in range(3):
                copy(self._values + (5 + k) * stride, self._values + (worst - 1 + k) * stride, width)
            for k in range(3):
                copy(self._values + 2 * k * stride, self._values + (5 + k) * stride, width)
        return JUMPS if earlier < AT_JUMP * bend else KINK if earlier < AT_KINK * bend else GOES_ON

    cdef int _sample_line(self, double centre, double reach) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self._points[j] = self.main.point.x[j] + (centre - reach) * self._move[j]
            self._points[self.n + j] = self.main.point.x[j] + (centre + reach) * self._move[j]
        return self.problem.sample(self._points, 2, self._values + 5 * self.stride)

    cdef double _bend(self, Py_ssize_t middle) noexcept nogil:
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double* values = self._values + middle * self.stride
        combine(self._strip, 1.0, values - self.stride, 1.0, values + self.stride, width)
        combine(self._strip, 1.0, self._strip, -2.0, values, width)
        return norm(self._strip, width)

    cdef bint contradicts_jacobian(self) except -1 nogil:
        """Whether differences along which r is straight disagree with it, far beyond their error.

        If so, they take its place in the model.
        """
        cdef Py_ssize_t k
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef Point* point = &self.main.point
        cdef double allowed
        self.differences.estimate(point, self.model)
        if not (self.model.update(point, 0.0) and self.differences.measure(point, self.model)):
            return False
        for k in range(self.n):
            self.main.model.image(self.axes.moves + k * self.n, self._strip)
            combine(self._strip, 1.0, self._strip, -1.0, self.axes.first + k * self.stride, width)
            allowed = NOISE_LEVELS * (self.axes.error + self.axes.bends[k]) + WRONG * self.axes.slopes[k]
            if norm(self._strip, width) > allowed:
                copy(self.main.model.jacobian, self.model.jacobian, self.n * self.stride)
                self.main.model.accuracy = self.model.accuracy
                return self.main.model.update(point, 0.0)
        return False

    cdef double search(self, bint is_thorough) except? -1.0 nogil:
        """Leave the lowest point that is found on the side, and return its fall in chi-square.

        The main model gets the Jacobian over one standard error, and needs its `update`.
        """
        cdef Py_ssize_t k
        cdef double before
        self.differences.forget()
        self.problem.assign(&self.side.point, &self.main.point)
        copy(self.model.jacobian, self.main.model.jacobian, self.n * self.stride)
        self.model.accuracy = self.main.model.accuracy
        for k in range(3 if is_thorough else 1):
            for _ in range(MAX_REPEATS):
                before = self.side.point.cost
                if self._look(WIDTHS[k]) and k == 0:
                    copy(self.main.model.jacobian, self.model.jacobian, self.n * self.stride)
                    self.main.model.accuracy = FORWARD_ACCURACY
                if gain(self.problem, before, &self.side.point) < LEVEL:
                    break
        return gain(self.problem, self.main.point.cost, &self.side.point)

    cdef bint _look(self, double width) except -1 nogil:
        """Move to the lowest of the samples and of a Gauss-Newton step. Says whether it found a Jacobian."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef Point* point = &self.side.point
        cdef Point* best = &self.side._other
        cdef double scatter, length
        cdef double* move
        cdef bint is_cut = False, is_found
        cdef Step step
        cdef bint is_straight
        if not (self.problem.mark_free(point.x, self.axes.free) and self.model.update(point, 1.0)):
            return False
        scatter = scatter_at(self.problem, point, self.model.noise)
        self.model.rank(self.axes.free, self.model.accuracy)
        clear(self.axes.moves, n * n)
        for k in range(n):
            if self.axes.free[k]:
                move = self.axes.moves + k * n
                row_of_inverse(&self.model.factor, k, move, n)
                length = scatter / sqrt(self.model.factor.pivots[k] + TINY)
                length = width * min(length, self.problem.longest_share(point.x, move, LONGEST))
                for j in range(k + 1):
                    move[j] *= length
        self.problem.assign(best, point)
        self.axes.take(point)
        self._take_lowest_sample(best)
        for k in range(n):
            is_straight = self.axes.bends[k] <= BENT * self.axes.slopes[k]
            if self.axes.free[k] and width == WIDTHS[0] and not is_straight:
                length = max(SHORTEST_CUT, BENT * self.axes.slopes[k] / self.axes.bends[k])
                move = self.axes.moves + k * n
                is_cut = True
                for j in range(k + 1):
                    move[j] *= length
        if is_cut:
            self.axes.take(point)
            self._take_lowest_sample(best)
        is_found = self.axes.miss < INFINITY and self.axes.to_jacobian(self.axes.first, self.model.jacobian)
        if is_found and self.model.update(point, 1.0):
            for j in range(n):
                self._sizes[j] = size_of(self.problem, point.x, j)
            step.move = self._move
            self.model.step(&step, self.axes.free, self._sizes, LONGEST)
            for k in range(2):
                self.problem.evaluate_after(&self._trial, point.x, STEP_SHARES[k], step.move)
                if self._trial.cost < best.cost:
                    swap(best, &self._trial)
        swap(point, best)
        return is_found

    cdef int _take_lowest_sample(self, Point* best) except -1 nogil:
        cdef Py_ssize_t k
        cdef double* r
        cdef double cost
        for k in range(2 * self.n + 2):
            r = self.axes.values + k * self.stride
            cost = self.problem.cost_of(r)
            if cost < best.cost:
                copy(best.x, self.axes.points + k * self.n, self.n)
                copy(best.r, r, self.problem.residuals.width)
                best.cost = cost
                best.squares = norm(r, self.problem.residuals.width) ** 2
        return 0
