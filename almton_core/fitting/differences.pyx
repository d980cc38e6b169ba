"""The Jacobian J and the residuals' own curvature S, from values alone."""

from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..linalg.strips cimport EPS, TINY, are_equal, clear, combine, copy, dot, norm, short_dot
from .problem cimport Problem, note_noise, room_of
from .tolerances cimport FORWARD_ACCURACY, NOISE_LEVELS, OFFSET, REDUNDANT_ACCURACY

# A miss below this share of the differences needs no explanation.
cdef double HARMLESS = 1e-6
# The accuracy to assume for a measured Jacobian, unless unresolved directions were taken out of it.
cdef double MEASURED_ACCURACY = 8.0 * EPS
# A Jacobian is carried to another point if no slope changes by more than this share. What that leaves out,
# and the error of the answer in standard errors, are about its square.
cdef double STEADY = 5e-4
# The sixth difference, and the norm of its weights.
cdef double[6] PLACES = [-3.0, -2.0, -1.0, 1.0, 2.0, 3.0]
cdef double[6] SIXTH = [1.0, -6.0, 15.0, 15.0, -6.0, 1.0]
cdef double SIXTH_NORM = sqrt(924.0)


cdef class Differences(Derivatives):
    def __init__(self, Problem problem, bint is_dense):
        Derivatives.__init__(self, problem, is_dense)
        cdef Py_ssize_t n = problem.n
        self.central = Axes(problem)
        self.forward = ForwardDifferences(problem)
        self._points = problem.workspace.doubles(max(n + 1, 6) * n)
        self._values = problem.workspace.doubles(max(n + 1, 6) * self.stride)
        self._free = problem.workspace.flags(n)
        if self.is_small:
            self._mixed = problem.workspace.doubles(n * (n - 1) // 2 * self.stride)
            self._carried = problem.workspace.doubles(n * self.stride)

    cdef void begin(self) noexcept nogil:
        self.forward.begin()
        self.forget()

    cdef void forget(self) noexcept nogil:
        """For whoever is about to use `central` in another way."""
        self._is_measured = self._has_pairs = False

    cdef int estimate(self, const Point* point, GaussNewton model) except -1 nogil:
        self.problem.jacobians += 1
        model.accuracy = FORWARD_ACCURACY
        return self.forward.fill(point, NULL, model.jacobian)

    cdef bint measure(self, const Point* point, GaussNewton model) except -1 nogil:
        cdef Py_ssize_t k
        cdef double noise
        cdef double measured, size
        cdef bint is_hidden = False
        self.problem.jacobians += 1
        self.forget()
        noise = self._noise_of_differences(point, model)
        self.central.along_coordinates(point, model.plain_norms, noise)
        self.central.take(point)
        # Noise looks like a bend, so it must be known before any axis is cut. Coarse rounding hides a slope.
        for k in range(self.n):
            if self.central.free[k] and model.plain_norms[k] and not self.central.slopes[k]:
                is_hidden = True
        size = sqrt(short_dot(self.central.slopes, self.central.slopes, self.n))
        if is_hidden or self.central.miss > max(NOISE_LEVELS * noise, HARMLESS * size):
            measured = self._noise_at(point)
            if measured > NOISE_LEVELS * noise:
                noise = measured
                note_noise(self.problem, point, noise)
                self.central.along_coordinates(point, model.plain_norms, noise)
                self.central.take(point)
        self.central.straighten(point, noise)
        self.central.turn(point, model.plain_norms, noise)
        self.central.error = noise + self.central.miss
        if not self.central.error < INFINITY:
            return False
        self.central.drop_unresolved()
        if not self.central.to_jacobian(self.central.first, model.jacobian):
            return False
        self.forward.fill(point, self.central.free, model.jacobian)
        model.accuracy = REDUNDANT_ACCURACY if self.central.nullity else MEASURED_ACCURACY
        self.error = 0.0
        for k in range(self.n):
            if self.central.free[k]:
                size = self.central.slopes[k] + self.central.bends[k] + self.central.error
                self.error = max(self.error, self.central.error / size)
        self._is_measured = True
        return True

    cdef double _noise_of_differences(self, const Point* point, GaussNewton model) except? -1.0 nogil:
        """An offset, such as a time in Unix seconds, adds no rounding if the model first subtracts it."""
        cdef Py_ssize_t j
        cdef double least = sqrt(point.squares)
        for j in range(self.n):
            least += min(fabs(point.x[j]), OFFSET) * model.plain_norms[j]
        least *= EPS
        if model.noise > model.rounding or model.rounding < OFFSET * least:
            return model.noise
        least = max(least, NOISE_LEVELS * self._noise_at(point))
        return least if NOISE_LEVELS * least < model.noise else model.noise

    cdef double _noise_at(self, const Point* point) except? -1.0 nogil:
        """From the sixth difference along a generic line."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double step, level
        cdef bint was_lenient = self.problem.residuals.is_lenient
        for j in range(self.n):
            step = min(self.forward.short_step(point.x, j), 0.25 * room_of(self.problem, point.x, j))
            step = 0.0 if self.problem.held[j] else step * self.problem.generic[j]
            step = (point.x[j] + step) - point.x[j]
            for k in range(6):
                self._points[k * self.n + j] = point.x[j] + PLACES[k] * step
        self.problem.residuals.is_lenient = True
        self.problem.sample(self._points, 6, self._values)
        self.problem.residuals.is_lenient = was_lenient
        clear(self._strip, width)
        for k in range(6):
            combine(self._left, 1.0, self._values + k * self.stride, -1.0, point.r, width)
            combine(self._strip, 1.0, self._strip, SIXTH[k] / SIXTH_NORM, self._left, width)
        level = norm(self._strip, width)
        return level if level < INFINITY else 0.0

    cdef bint _measure_unless_known(self, const Point* point, GaussNewton model) except -1 nogil:
        cdef Py_ssize_t j
        cdef bint is_known = self._is_measured and are_equal(self.central.x, point.x, self.n)
        self.problem.mark_free(point.x, self._free)
        for j in range(self.n):
            if self._free[j] != self.central.free[j]:
                is_known = False
        return is_known or (self.measure(point, model) and model.update(point, 0.0))

    cdef double* _pair(self, Py_ssize_t k, Py_ssize_t l) noexcept nogil:
        """The second difference along two axes."""
        if k == l:
            return self.central.second + k * self.stride
        return self._mixed + (max(k, l) * (max(k, l) - 1) // 2 + min(k, l)) * self.stride

    cdef bint take_pairs(self, const Point* point, const double* pull, double* out) except -1 nogil:
        """S along the measured axes, in one more call for each pair of them. Says whether it is finite."""
        cdef Py_ssize_t j, k, l
        cdef Py_ssize_t n = self.n, width = self.problem.residuals.width
        cdef double total = 0.0
        cdef double* mixed
        cdef double* moves = self.central.moves
        clear(out, n * n)
        for k in range(n):
            if not self.central.free[k]:
                continue
            for l in range(k):
                for j in range(n):
                    self._points[l * n + j] = point.x[j] + (moves[k * n + j] + moves[l * n + j])
                if not self.central.free[l]:
                    self._points[l * n] = NAN
            self.problem.sample(self._points, k, self._values)
            out[k * n + k] = dot(self._pair(k, k), pull, width)
            for l in range(k):
                if not self.central.free[l]:
                    continue
                mixed = self._pair(k, l) if self.is_small else self._strip
                combine(mixed, 1.0, self._values + l * self.stride, -1.0, point.r, width)
                combine(mixed, 1.0, mixed, -1.0, self.central.first + k * self.stride, width)
                combine(mixed, 1.0, mixed, -1.0, self.central.first + l * self.stride, width)
                combine(mixed, 1.0, mixed, -0.5, self._pair(k, k), width)
                combine(mixed, 1.0, mixed, -0.5, self._pair(l, l), width)
                out[k * n + l] = out[l * n + k] = dot(mixed, pull, width)
                total += fabs(out[k * n + l])
        self._has_pairs = self.is_small and total < INFINITY
        return total < INFINITY

    cdef bint second_order(self, const Point* point, GaussNewton model, const bint* free) except -1 nogil:
        cdef const double* pull = model.pull
        cdef double error, typical_pull
        if not self._measure_unless_known(point, model):
            return False
        if self.central.is_turned:
            pull = self.pull_after_step(model, free)
        self.has_axes = True
        copy(self.axes, self.central.moves, self.n * self.n)
        error = self.central.error
        typical_pull = norm(model.pull, self.problem.residuals.width) / sqrt(self.problem.residuals.count)
        self.blur = error * (typical_pull + error)
        return self.take_pairs(point, pull, self.curvature)

    cdef bint carry(self, const Point* point, GaussNewton model) except -1 nogil:
        """By the second differences."""
        cdef Py_ssize_t k, l
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double* change
        if not self._has_pairs or self.central.nullity:
            return False
        for k in range(self.n):
            self._move[k] = point.x[k] - self.central.x[k]
        self.central.to_axes(self._move)
        for k in range(self.n):
            if not self.central.free[k]:
                continue
            change = self._carried + k * self.stride
            clear(change, width)
            for l in range(self.n):
                if self.central.free[l]:
                    combine(change, 1.0, change, self._move[l], self._pair(k, l), width)
            if not norm(change, width) <= STEADY * (self.central.slopes[k] + self.central.bends[k]) + TINY:
                return False
            combine(change, 1.0, change, 1.0, self.central.first + k * self.stride, width)
        if not self.central.to_jacobian(self._carried, model.jacobian):
            return False
        # No second differences were taken for a parameter on a bound.
        self.forward.fill(point, self.central.free, model.jacobian)
        return True

    cdef int product(
        self, const Point* point, GaussNewton model, const double* v, double* out
    ) except -1 nogil:
        """From forward differences along the axes, a short way along v."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n, width = self.problem.residuals.width
        cdef double length = self.product_length(point, model, v)
        cdef double* row
        if not self._measure_unless_known(point, model):
            length = NAN
        for k in range(n + 1):
            for j in range(n):
                self._points[k * n + j] = point.x[j] + length * v[j]
                if k < n:
                    self._points[k * n + j] += self.central.moves[k * n + j] if self.central.free[k] else NAN
        self.problem.sample(self._points, n + 1, self._values)
        for k in range(n):
            row = self._values + k * self.stride
            combine(row, 1.0, row, -1.0, self._values + n * self.stride, width)
            combine(row, 1.0, row, -1.0, self.central.first + k * self.stride, width)
            combine(row, 1.0, row, -0.5, self.central.second + k * self.stride, width)
            out[k] = dot(row, model.pull, width) / length if self.central.free[k] else 0.0
        self.central.to_gradient(out)
        return 0
