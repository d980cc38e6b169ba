"""Central differences, along the fit's own axes if the coordinates lose too many digits.

Each axis is as long as changes r by (noise * scatter^3)^(1/4), or shorter if r bends sooner. Where the
differences are nearly dependent, the next axes are the mixtures that make them orthogonal, scaled to that
change again.
"""

from libc.math cimport INFINITY, NAN, cbrt, fabs, sqrt

from ..linalg.strips cimport EPS, TINY, clear, combine, copy, fill, largest, norm, short_dot
from ..linalg.triangles cimport allocate_factor, orthogonalize, row_of_inverse
from .problem cimport room_of, scatter_at
from .tolerances cimport CLEAR, LONGEST_DIFFERENCE, NOISE_LEVELS, SHORTEST_MOVE

# One of the fit's own axes is at most this share of each parameter or of 1.
cdef double LONGEST_OWN = 0.5
# Differences are turned if their least singular value is below the first, or with much noise the second.
cdef double DEPENDENT = 1e-2
cdef double CORRELATED = 0.3
# Each turn gains six digits or more, and each cut up to eight.
cdef int MAX_TURNS = 4
cdef int MAX_CUTS = 4
# Where r has proved linear, the next axes may move a parameter this many times as far.
cdef double GROWTH = 1e9
# A difference means something from this many times its error on.
cdef double RESOLVED = 3.0
# A slope vanishes if it changes by its own size within this share of a standard error.
cdef double VANISHING = 1e-2
# An axis is cut if its bend asks for less than the first share of it. Where r is undefined, to the second.
cdef double TOO_LONG = 0.1
cdef double UNDEFINED = 0.03
# An axis should raise the cost by this many times its noise.
cdef double TELLING = 1e3


cdef inline double wanted_change(double noise, double scatter) noexcept nogil:
    return max(sqrt(sqrt(noise * scatter)) * sqrt(scatter), CLEAR * noise)


cdef class Axes:
    def __init__(self, Problem problem):
        cdef Py_ssize_t n = problem.n
        self.problem = problem
        self.n = n
        self.stride = problem.stride
        self.x = problem.workspace.doubles(n)
        self.free = problem.workspace.flags(n)
        self.moves = problem.workspace.doubles(n * n)
        self.first = problem.workspace.doubles(n * self.stride)
        self.second = problem.workspace.doubles(n * self.stride)
        self.slopes = problem.workspace.doubles(n)
        self.bends = problem.workspace.doubles(n)
        self.points = problem.workspace.doubles((2 * n + 2) * n)
        self.values = problem.workspace.doubles((2 * n + 2) * self.stride)
        allocate_factor(&self._factor, problem.workspace, n)
        self._rows = problem.workspace.doubles(n * self.stride)
        self._earlier = problem.workspace.doubles(n * n)
        self._direction = problem.workspace.doubles(n)
        self._errors = problem.workspace.doubles(n)
        self._limits = problem.workspace.doubles(n)
        self._strip = problem.workspace.doubles(self.stride)
        self._changed = problem.workspace.flags(n)

    cdef void along_coordinates(self, const Point* point, const double* norms, double noise) noexcept nogil:
        """Set the axes, from the norms of a recent Jacobian's columns."""
        cdef Py_ssize_t j
        cdef double change = wanted_change(noise, scatter_at(self.problem, point, noise))
        cdef double length
        self.problem.mark_free(point.x, self.free)
        self.is_turned = False
        clear(self.moves, self.n * self.n)
        for j in range(self.n):
            if self.free[j]:
                length = min(change / (norms[j] + TINY), LONGEST_DIFFERENCE * max(fabs(point.x[j]), 1.0))
                self.moves[j * self.n + j] = max(length, SHORTEST_MOVE * fabs(point.x[j]))

    cdef int take(self, const Point* point) except -1 nogil:
        """The differences along `moves`, which are cut to fit the bounds, and rounded as x + move is."""
        cdef Py_ssize_t k
        copy(self.x, point.x, self.n)
        for k in range(self.n):
            self._changed[k] = self.free[k]
            if not self.free[k]:
                clear(self.first + k * self.stride, self.problem.residuals.width)
                clear(self.second + k * self.stride, self.problem.residuals.width)
                self.slopes[k] = self.bends[k] = 0.0
        return self._retake(point)

    cdef int _retake(self, const Point* point) except -1 nogil:
        """The same for the axes that have `_changed`."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n, width = self.problem.residuals.width
        cdef double root = sqrt(n)
        cdef double share
        cdef double* move
        cdef double* ahead
        cdef double* mix = self._direction
        clear(mix, n)
        for k in range(n):
            move = self.moves + k * n
            share = 1.0
            for j in range(k + 1):
                if move[j]:
                    share = min(share, room_of(self.problem, point.x, j) / (2.0 + root) / fabs(move[j]))
            for j in range(n):
                if self._changed[k]:
                    move[j] = (point.x[j] + share * move[j]) - point.x[j]
                self.points[2 * k * n + j] = point.x[j] + move[j] if self._changed[k] else NAN
                self.points[(2 * k + 1) * n + j] = point.x[j] - move[j] if self._changed[k] else NAN
                mix[j] += self.problem.generic[k] / root * move[j]
        for j in range(n):
            mix[j] = (point.x[j] + mix[j]) - point.x[j]
            self.points[2 * n * n + j] = point.x[j] + mix[j]
            self.points[(2 * n + 1) * n + j] = point.x[j] - mix[j]
        self.problem.sample(self.points, 2 * n + 2, self.values)
        ahead = self.values + 2 * n * self.stride
        combine(self._strip, 0.5, ahead, -0.5, ahead + self.stride, width)
        self.to_axes(mix)
        for k in range(n):
            if self._changed[k]:
                ahead = self.values + 2 * k * self.stride
                move = self.second + k * self.stride
                combine(self.first + k * self.stride, 0.5, ahead, -0.5, ahead + self.stride, width)
                combine(move, 1.0, ahead, 1.0, ahead + self.stride, width)
                combine(move, 1.0, move, -2.0, point.r, width)
                self.slopes[k] = norm(self.first + k * self.stride, width)
                self.bends[k] = norm(move, width)
            combine(self._strip, 1.0, self._strip, -mix[k], self.first + k * self.stride, width)
        self.miss = norm(self._strip, width)
        return 0

    cdef double _cut(self, Py_ssize_t k, double noise, double scatter) noexcept nogil:
        """The share of an axis at which its bend does no more harm than noise, if that is far below 1."""
        cdef double slope = self.slopes[k], bend = self.bends[k]
        cdef double floor, share
        if not bend < INFINITY:
            return UNDEFINED
        if noise * slope >= TOO_LONG ** 3 * bend * bend:
            return 1.0
        # Where the slope vanishes, the second difference is all there is, and must stay well above the noise.
        floor = noise * max(NOISE_LEVELS, cbrt(scatter / noise))
        share = max(cbrt(noise / bend * slope / bend), sqrt(floor / bend))
        # Nor may the slope's part of H sink into the noise, unless the bend then is all there is.
        share = max(share, min(sqrt(TELLING * noise * scatter) / slope, sqrt(TELLING * floor / bend)))
        return max(share, sqrt(EPS)) if share < TOO_LONG else 1.0

    cdef int straighten(self, const Point* point, double noise) except -1 nogil:
        """Cut the axes until r is defined and straight enough along each."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef double scatter = scatter_at(self.problem, point, noise)
        cdef double share
        cdef bint is_any
        for _ in range(MAX_CUTS):
            is_any = False
            for k in range(n):
                share = self._cut(k, noise, scatter) if self.free[k] else 1.0
                if share < 1.0:
                    share = max(share, SHORTEST_MOVE * fabs(point.x[k] / self.moves[k * n + k]))
                self._changed[k] = share < 0.5
                if self._changed[k]:
                    is_any = True
                    for j in range(k + 1):
                        self.moves[k * n + j] *= share
            if not is_any:
                break
            self._retake(point)
        return 0

    cdef double _independence(self, const bint* among) noexcept nogil:
        """About the least singular value of these first differences, once each has unit norm.

        Each is off by its entry in `_errors`. It leaves their `_factor`, and in `_rows` what each has beyond
        the earlier ones.
        """
        cdef Py_ssize_t j, k
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double total = 1.0
        for k in range(self.n):
            if among[k]:
                copy(self._rows + k * self.stride, self.first + k * self.stride, width)
            else:
                clear(self._rows + k * self.stride, width)
        orthogonalize(&self._factor, self._rows, self.stride, self.n, width, 0.0, self._errors)
        for k in range(self.n):
            if among[k]:
                if not self._factor.pivots[k]:
                    return 0.0
                row_of_inverse(&self._factor, k, self._direction, k + 1)
                for j in range(k):
                    total += (self._direction[j] * self.slopes[j]) ** 2 * self._factor.inverses[k]
        return 1.0 / sqrt(total)

    cdef bint is_linear(self, double noise) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            if not self.bends[k] <= NOISE_LEVELS * noise:
                return False
        return True

    cdef int turn(self, const Point* point, const double* norms, double noise) except -1 nogil:
        """Go over to the fit's own axes, if they are needed. An axis along which the slope vanishes stays."""
        cdef Py_ssize_t i, j, k
        cdef Py_ssize_t n = self.n
        cdef double scatter = scatter_at(self.problem, point, noise)
        cdef double change = wanted_change(noise, scatter)
        # The softest direction must also change the cost by far more than its noise.
        cdef double least = min(max(DEPENDENT, NOISE_LEVELS * sqrt(noise * scatter) / change), CORRELATED)
        cdef double length, longest, shortest, share
        cdef bint is_straight, was_turned
        cdef double* move
        for _ in range(MAX_TURNS):
            is_straight = self.is_turned and self.is_linear(noise)
            shortest = INFINITY
            for k in range(n):
                self._changed[k] = self.free[k] and (is_straight or (
                    self.slopes[k] > RESOLVED * noise
                    and self.slopes[k] ** 2 > VANISHING * self.bends[k] * scatter
                ))
                if self._changed[k]:
                    shortest = min(shortest, self.slopes[k])
            # Along straight axes there is no excuse for a difference that is too small.
            share = min(shortest / change, 1.0) if is_straight else 1.0
            fill(self._errors, noise, n)
            if not self.miss < INFINITY or share * self._independence(self._changed) >= least:
                return 0
            copy(self._earlier, self.moves, n * n)
            for j in range(n):
                self._limits[j] = LONGEST_OWN * max(fabs(point.x[j]), 1.0)
                if is_straight:
                    # A parameter may have to grow until its term is as large as the others. Beyond, noise
                    # would too.
                    longest = 0.0
                    for k in range(j, n):
                        longest = max(longest, fabs(self.moves[k * n + j]))
                    self._limits[j] = max(
                        self._limits[j], min(GROWTH * longest, noise / EPS / (norms[j] + TINY))
                    )
            for k in range(n):
                if not self._changed[k]:
                    continue
                move = self.moves + k * n
                row_of_inverse(&self._factor, k, self._direction, k + 1)
                length = change / max(sqrt(self._factor.pivots[k]), noise)
                for j in range(k + 1):
                    move[j] = 0.0
                    for i in range(j, k + 1):
                        move[j] += self._direction[i] * self._earlier[i * n + j]
                    length = min(length, self._limits[j] / (fabs(move[j]) + TINY))
                for j in range(k + 1):
                    move[j] *= length
            was_turned = self.is_turned
            self.is_turned = True
            self._retake(point)
            self.straighten(point, noise)
            if not self.miss < INFINITY:
                self.is_turned = was_turned
                copy(self.moves, self._earlier, n * n)
                return self.take(point)
        return 0

    cdef void drop_unresolved(self) noexcept nogil:
        """Move each first difference that is within its `error` of the earlier ones' span into it."""
        cdef Py_ssize_t k
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double* first
        self.nullity = 0
        for k in range(self.n):
            self._errors[k] = RESOLVED * self.error
            # A miss that some axes' bends explain is no fault of the straight ones.
            if self.miss <= RESOLVED * largest(self.bends, self.n):
                self._errors[k] -= RESOLVED * max(self.miss - RESOLVED * self.bends[k], 0.0)
        self._independence(self.free)
        for k in range(self.n):
            if self.free[k] and not self._factor.pivots[k]:
                self.nullity += 1
                first = self.first + k * self.stride
                if self.slopes[k] <= self._errors[k]:
                    clear(first, width)
                else:
                    combine(first, 1.0, first, -1.0, self._rows + k * self.stride, width)

    cdef bint to_jacobian(self, const double* differences, double* jacobian) noexcept nogil:
        """The free parameters' columns, from strips along the axes. False if those span too little."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n, width = self.problem.residuals.width
        cdef double* row
        for k in range(n):
            if self.free[k] and not self.moves[k * n + k]:
                return False
        for k in range(n):
            if not self.free[k]:
                continue
            row = jacobian + k * self.stride
            copy(row, differences + k * self.stride, width)
            for j in range(k):
                if self.moves[k * n + j]:
                    combine(row, 1.0, row, -self.moves[k * n + j], jacobian + j * self.stride, width)
            combine(row, 1.0 / self.moves[k * n + k], row, 0.0, row, width)
        return True

    cdef void to_gradient(self, double* v) noexcept nogil:
        """The same for numbers, in place."""
        cdef Py_ssize_t k
        cdef double* move
        for k in range(self.n):
            move = self.moves + k * self.n
            v[k] = (v[k] - short_dot(move, v, k)) / move[k] if move[k] else 0.0

    cdef void to_axes(self, double* move) noexcept nogil:
        """A move in the parameters becomes its multiples of the axes."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        for k in range(n - 1, -1, -1):
            move[k] = move[k] / self.moves[k * n + k] if self.moves[k * n + k] else 0.0
            for j in range(k):
                move[j] -= move[k] * self.moves[k * n + j]
