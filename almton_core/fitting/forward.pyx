"""The Jacobian from forward differences, to about half the digits, with steps that are checked and kept.

A step is a share of its parameter. If that changes r too little, or the parameter may be an offset, the step
is searched for: the best has the least third difference for its first.
"""

from libc.math cimport INFINITY, NAN, copysign, fabs, isnan, sqrt

from ..linalg.strips cimport EPS, TINY, clear, clipped, combine, copy, norm
from .tolerances cimport LONGEST_DIFFERENCE, OFFSET, SHORTEST_MOVE

# The step of the four-point formula as a share of the parameter, and a forward step as a share of that.
cdef double STEP = 2e-5
cdef double FORWARD = 1e-3
# A forward difference below this share of the largest has lost half of its digits.
cdef double FAINT = 1e-5
# A step is good if the third difference is below the first share of the first difference. It may reach the
# second if the curvature explains it: the formula takes that part off.
cdef double CLEAN = 3e-8
cdef double CURVED = 3e-6
# Two sizes within this factor count as alike. A search changes the step by it, this often each way.
cdef double LEAP = 30.0
cdef int MAX_LEAPS = 10
# Above this roughness a difference does not tell which way the better steps lie.
cdef double MEANINGLESS = 0.1
# From the changes at 1, -1 and 2 steps, or at 1, 2 and 3 on one side: the first three differences at x.
cdef double[3] BOTH_SIDES = [1.0, -1.0, 2.0]
cdef double[3] ONE_SIDE = [1.0, 2.0, 3.0]
cdef double[9] WEIGHTS_BOTH_SIDES = [1.0, -1.0 / 3.0, -1.0 / 6.0, 1.0, 1.0, 0.0, -3.0, -1.0, 1.0]
cdef double[9] WEIGHTS_ONE_SIDE = [3.0, -1.5, 1.0 / 3.0, -5.0, 4.0, -1.0, 3.0, -3.0, 1.0]


cdef inline bint is_explained(const Column* column) noexcept nogil:
    return not column.roughness > LEAP * column.bend * column.bend


cdef inline bint is_good(const Column* column) noexcept nogil:
    return column.roughness <= CLEAN or (column.roughness <= CURVED and is_explained(column))


cdef class ForwardDifferences:
    def __init__(self, Problem problem):
        self.problem = problem
        self.n = problem.n
        self.stride = problem.stride
        self._central = problem.workspace.doubles(self.n)
        self._forward = problem.workspace.doubles(self.n)
        self._norms = problem.workspace.doubles(self.n)
        self._changes = problem.workspace.doubles(self.n)
        self._points = problem.workspace.doubles(max(self.n, 3) * self.n)
        self._values = problem.workspace.doubles(max(self.n, 3) * self.stride)
        self._first = problem.workspace.doubles(self.stride)
        self._work = problem.workspace.doubles(self.stride)

    cdef void begin(self) noexcept nogil:
        self._is_first = True
        clear(self._central, self.n)

    cdef int fill(self, const Point* point, const bint* skipped, double* jacobian) except -1 nogil:
        """In one call for each column, unless a step has to be searched for. `skipped` may be NULL.

        The column of a parameter that equal bounds fix is zero.
        """
        cdef Py_ssize_t j
        cdef Py_ssize_t n = self.n, width = self.problem.residuals.width
        cdef double step, expected
        cdef double top = STEP * FORWARD * sqrt(point.squares)
        cdef double* row
        cdef bint is_faint, is_doubtful
        for j in range(n):
            copy(self._points + j * n, point.x, n)
            self._points[j * n + j] += self._forward_step(point.x, j)
            if (skipped != NULL and skipped[j]) or self._points[j * n + j] == point.x[j]:
                self._points[j * n + j] = NAN
        self.problem.sample(self._points, n, self._values)
        for j in range(n):
            row = jacobian + j * self.stride
            step = self._points[j * n + j] - point.x[j]
            self._changes[j] = -1.0
            if not isnan(step):
                combine(row, 1.0, self._values + j * self.stride, -1.0, point.r, width)
                self._changes[j] = norm(row, width)
                combine(row, 1.0 / step, row, 0.0, point.r, width)
            elif skipped == NULL or not skipped[j]:
                clear(row, width)
            if top < self._changes[j] < INFINITY:
                top = self._changes[j]
        for j in range(n):
            if self._changes[j] < 0.0:
                continue
            is_faint = not FAINT * top < self._changes[j] < INFINITY
            if self._central[j] and not isnan(self._norms[j]):
                expected = self._norms[j] * fabs(self._forward_step(point.x, j))
                is_doubtful = not expected / LEAP <= self._changes[j] <= expected * LEAP
            else:
                is_doubtful = is_faint or (self._is_first and fabs(point.x[j]) > OFFSET)
            if is_doubtful:
                self._search(point, j, is_faint, jacobian + j * self.stride)
        self._is_first = False
        return 0

    cdef double central_step(self, const double* x, Py_ssize_t j) noexcept nogil:
        """A step over which the residuals are all but straight, yet change visibly."""
        if self._central[j]:
            return max(self._central[j], SHORTEST_MOVE * fabs(x[j]))
        return STEP * (fabs(x[j]) if x[j] else 1.0)

    cdef double short_step(self, const double* x, Py_ssize_t j) noexcept nogil:
        """The same, unless a search has made it longer, as far as it had to for any change at all."""
        return min(self.central_step(x, j), STEP * (fabs(x[j]) if x[j] else 1.0))

    cdef double _forward_step(self, const double* x, Py_ssize_t j) noexcept nogil:
        cdef double above = self.problem.upper[j] - x[j]
        cdef double below = x[j] - self.problem.lower[j]
        cdef double step = FORWARD * self.central_step(x, j)
        if self._central[j]:
            step = max(self._forward[j], SHORTEST_MOVE * fabs(x[j]))
        if step < above:
            return step
        return copysign(min(step, 0.5 * max(above, below)), above - below)

    cdef int _search(self, const Point* point, Py_ssize_t j, bint is_faint, double* out) except -1 nogil:
        """The smoothest column among longer steps, which clear noise, and shorter ones."""
        cdef Column first, best, last
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double position = fabs(point.x[j])
        cdef double factor, step, wanted
        cdef bint has_moved = False
        cdef bint is_first_finite
        self._central[j] = 0.0
        self._column(point, j, self.central_step(point.x, j), &first)
        best = first
        combine(out, 1.0 / best.step, self._first, 0.0, point.r, width)
        factor = 1.0 / LEAP if first.size != 0.0 and is_explained(&first) else LEAP
        for _ in range(2):
            last = first
            step = fabs(first.step)
            for _ in range(MAX_LEAPS):
                # What did not change at all over one step will not over a shorter one.
                wanted = step * factor * factor if last.is_level else step * factor
                wanted = clipped(wanted, SHORTEST_MOVE * position, LONGEST_DIFFERENCE * max(position, 1.0))
                if is_good(&best) or wanted == step or (last.is_level and factor < 1.0):
                    break
                step = wanted
                self._column(point, j, step, &last)
                is_first_finite = isnan(best.size) and last.size >= 0.0
                if is_good(&last) or last.roughness < best.roughness or is_first_finite:
                    best = last
                    has_moved = True
                    combine(out, 1.0 / best.step, self._first, 0.0, point.r, width)
                elif best.roughness < MEANINGLESS:
                    break
            if has_moved and best.roughness < MEANINGLESS:
                break
            factor = 1.0 / factor
        if has_moved or is_faint:
            self._central[j] = fabs(best.step)
            self._norms[j] = best.size / fabs(best.step)
            # With noise, the best forward step is to the central one as the fourth root of that one's error.
            if not is_good(&best) and best.size > 0.0:
                self._forward[j] = min(sqrt(sqrt(best.roughness)), 1.0) * self._central[j]
            else:
                self._forward[j] = FORWARD * self._central[j]
        return 0

    cdef int _column(self, const Point* point, Py_ssize_t j, double step, Column* column) except -1 nogil:
        """Leaves the first difference in `_first`. Beside a bound or an edge, all samples lie on one side."""
        cdef Py_ssize_t order, k
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double above = self.problem.upper[j] - point.x[j]
        cdef double below = point.x[j] - self.problem.lower[j]
        cdef bint is_sided = min(above, below) < 3.0 * step
        cdef double[3] norms
        cdef double* weights
        cdef double* difference
        if is_sided:
            step = copysign(min(step, 0.25 * max(above, below)), above - below)
        step = (point.x[j] + step) - point.x[j]
        self._take(point, j, step, is_sided)
        for k in range(3):
            norms[k] = norm(self._values + k * self.stride, width)
        if not (is_sided or norms[0] + norms[1] + norms[2] < INFINITY) and (
            norms[0] < INFINITY or norms[1] < INFINITY
        ):
            is_sided = True
            step = -step if norms[1] < INFINITY else step
            self._take(point, j, step, is_sided)
        weights = &WEIGHTS_ONE_SIDE[0] if is_sided else &WEIGHTS_BOTH_SIDES[0]
        for order in range(3):
            difference = self._work if order else self._first
            clear(difference, width)
            for k in range(3):
                combine(
                    difference, 1.0, difference, weights[3 * order + k], self._values + k * self.stride, width
                )
            norms[order] = norm(difference, width)
        # A step of zero means that the bounds are within a few roundings of each other.
        column.step = step if step else sqrt(sqrt(TINY))
        column.size = norms[0] if norms[0] < INFINITY else NAN
        column.is_level = norms[0] + norms[1] + norms[2] == 0.0
        column.bend = column.roughness = INFINITY
        if column.size > 0.0:
            column.bend = norms[1] / column.size
            column.roughness = (norms[2] + EPS * sqrt(point.squares) + TINY) / column.size
        return 0

    cdef int _take(self, const Point* point, Py_ssize_t j, double step, bint is_sided) except -1 nogil:
        """The changes in r at three multiples of the step."""
        cdef Py_ssize_t k
        cdef double* row
        for k in range(3):
            copy(self._points + k * self.n, point.x, self.n)
            self._points[k * self.n + j] += step * (ONE_SIDE[k] if is_sided else BOTH_SIDES[k])
        self.problem.sample(self._points, 3, self._values)
        for k in range(3):
            row = self._values + k * self.stride
            combine(row, 1.0, row, -1.0, point.r, self.problem.residuals.width)
        return 0
