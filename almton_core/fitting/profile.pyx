"""The profile of one parameter: the least chi-square with it held, further and further from its best.

At each value the others are refitted, from where their last moves point. The values are evenly spaced in
asinh(value / scale), so that they pass through the decades on the way to zero or to infinity, and through
zero.
"""

from libc.math cimport INFINITY, NAN, asinh, expm1, fabs, hypot, isnan, log, sinh, sqrt

from ..linalg.strips cimport EPS, are_equal, clear, clipped, copy, fill
from ..linalg.triangles cimport solve_by
from .descent cimport ESTIMATED, MEASURED, RELATIVE, STALE
from .problem cimport cost_noise, scatter_at, size_of
from .tolerances cimport LEVEL, NOISE_LEVELS, REDUNDANT_ACCURACY, SHORTEST_MOVE, WIDE

# A profile that is still level at this multiple of its parameter's size stays so, unless it still falls
# steadily or the parameter is idle. It is then followed up to the second. Further out, rounding soon takes
# over.
cdef double FAR = 10.0
cdef double FURTHEST = 1e30
# It passes through zero from this share of the parameter, or of its start if that is less.
cdef double NEAR_ZERO = 1e-2
# Rounding hides a profile once it has grown by this factor, and is more than 1 in chi-square.
cdef double SWAMPED = 1e4
# The first leg is at most this share of the error and of the value. Each leg is this many times the last, up
# to a decade, and up to this share of the way between two bounds.
cdef double FIRST_LEG = 0.4
cdef double GROWTH = 3.0
cdef double DECADE = log(10.0)
cdef double BETWEEN_BOUNDS = 0.125
cdef int MAX_LEGS = 60
# A leg on which chi-square jumps is cut, this often in all.
cdef int MAX_CUTS = 6
# A refit ends once it promises this fall in chi-square, which is also the least fall to speak of.
cdef double SLIGHT = 0.1 * LEVEL
cdef Py_ssize_t REFIT_ITERATIONS = 20
# Another parameter's moves follow a power of the profiled one. Its rate changes by at most this logarithm.
cdef double STEEPEST = 20.0
# Its speed is its move while the profiled one changes e-fold, over a stretch of at least this logarithm. It
# is not slowing if it keeps this share from one stretch to the next.
cdef double SHORTEST_STRETCH = 0.6
cdef double KEPT_SPEED = 0.7


cdef class Profile:
    """Its centre is the `main` descent's point, and the one on the `side` makes the refits."""

    def __init__(self, Descent main, Descent side):
        self.problem = main.problem
        self.main = main
        self.side = side
        self.centre_model = main.model
        self.model = side.model
        self.n = self.problem.n
        self.last_gain = SLIGHT
        self.most_iterations = REFIT_ITERATIONS
        self.problem.allocate(&self.lowest)
        self.problem.allocate(&self._last)
        self.up = self.problem.workspace.doubles(self.n)
        self.down = self.problem.workspace.doubles(self.n)
        self.speeds = self.problem.workspace.doubles(self.n)
        self.soft = self.problem.workspace.flags(self.n)
        self.unfelt = self.problem.workspace.flags(self.n)
        self._tangent = self.problem.workspace.doubles(self.n)
        self._earlier = self.problem.workspace.doubles(self.n)
        self._powers = self.problem.workspace.doubles(self.n)
        self._last_speeds = self.problem.workspace.doubles(self.n)
        self._mark = self.problem.workspace.doubles(self.n)
        self._work = self.problem.workspace.doubles(self.n)
        self._free = self.problem.workspace.flags(self.n)

    cdef void begin(self) noexcept nogil:
        """Take the main descent's point for the centre. The caller marks the `soft` and the `unfelt`."""
        cdef Point* centre = &self.main.point
        self.scatter = scatter_at(self.problem, centre, self.centre_model.noise)
        self._centre_blur = cost_noise(self.problem, centre, self.centre_model.noise)
        self.problem.assign(&self.lowest, centre)
        self.has_lower = False

    cdef bint is_lower(self) noexcept nogil:
        """Whether the lowest point is one to go on from."""
        return self._rise(&self.lowest, self.centre_model.noise) < -LEVEL

    cdef int walk(
        self, Side* side, Py_ssize_t j, double sign, double error, Py_ssize_t rank_at_folds
    ) except -1 nogil:
        """Follow parameter j, whose linear `error` this is, up or down.

        It stops at a fold if the rank is given.
        """
        cdef double centre = self.main.point.x[j]
        cdef double typical = self.problem.typical[j]
        cdef double size = size_of(self.problem, self.main.point.x, j)
        cdef double bound = self.problem.upper[j] if sign > 0.0 else self.problem.lower[j]
        cdef double widest = BETWEEN_BOUNDS * (self.problem.upper[j] - self.problem.lower[j])
        cdef double scale = min(fabs(centre) if centre else typical, typical) * NEAR_ZERO
        cdef double leg = FIRST_LEG * min(error / hypot(centre, scale), 1.0)
        cdef double place = asinh(centre / scale)
        cdef double last_fall = 0.0
        cdef double value, rise, fall, longest, share
        cdef int cuts = 0
        cdef bint was_cut = False, is_idle = False
        cdef bint is_falling
        cdef bint was_level_far_out
        self._set_out(j)
        side[0] = Side(TO_FAR_END, centre, 0.0, INFINITY, INFINITY)
        for _ in range(MAX_LEGS):
            if side.last == bound:
                side.reach = TO_BOUND
                side.distance = fabs(bound - centre)
                return 0
            value = fabs(scale * sinh(place + sign * leg) - side.last)
            value = side.last + sign * min(max(value, SHORTEST_MOVE * fabs(side.last)), widest)
            if sign * side.last < FAR * size < sign * value:
                value = sign * FAR * size
            value = clipped(value, self.problem.lower[j], self.problem.upper[j])
            leg = max(fabs(asinh(value / scale) - place), EPS)
            rise = self._refit(j, value)
            was_level_far_out = side.last_rise <= SLIGHT and sign * side.last > WIDE * size
            if not rise <= LEVEL and was_level_far_out and not is_idle:
                return 0
            if rise > LEVEL and rank_at_folds >= 0:
                if self.rank_at(self.side) <= rank_at_folds:
                    side.reach = TO_FOLD
                    return 0
                rank_at_folds = -1
            if not rise <= 1.0:
                if side.last_rise > LEVEL or cuts == MAX_CUTS:
                    break
                cuts += 1
                was_cut = True
                leg /= GROWTH
                continue
            if cost_noise(self.problem, &self.side.point, self.model.noise) > max(
                self.scatter ** 2, SWAMPED * self._centre_blur
            ):
                side.reach = TO_NOISE
                return 0
            is_falling = self._note_lowest(value == bound)
            if self.is_lower() and not is_falling:
                return 0
            is_idle = self.unfelt[j] and (
                centre == self.problem.start[j]
                or are_equal(self.side.point.r, self._last.r, self.problem.residuals.count)
            )
            fall = (side.last_rise - rise) / fabs(value - side.last)
            is_falling = is_falling or 0.0 < KEPT_SPEED * last_fall < fall < last_fall / KEPT_SPEED
            last_fall = fall
            self._accept(j)
            self._note_range(0.0)
            if rise <= LEVEL and fabs(value) > GROWTH * scale:
                self._note_speeds(j)
            side.last = value
            side.last_rise = rise
            if rise > LEVEL:
                side.level_up_to = min(side.level_up_to, fabs(value - centre))
            place = asinh(value / scale)
            if sign * value >= (FURTHEST if is_idle or is_falling else FAR) * size:
                return 0
            # Far from the parameter's typical size, there is less to pass over.
            longest = max(DECADE, 0.5 * fabs(log(max(fabs(value), scale) / typical)))
            if is_idle and sign * value > FAR * size:
                longest *= GROWTH
            leg = min(leg if was_cut or rise > LEVEL * GROWTH ** 2 else GROWTH * leg, longest)
            was_cut = False
        else:
            side.reach = TO_NOISE
            return 0
        # The root of the rise is about linear in the value.
        share = 0.0
        if side.last_rise > LEVEL and rise < INFINITY:
            share = (1.0 - sqrt(side.last_rise)) / (sqrt(rise) - sqrt(side.last_rise))
            self._note_range((1.0 - side.last_rise) / (rise - side.last_rise))
        side.reach = TO_CROSSING if side.last_rise > LEVEL else TO_UNDEFINED if isnan(rise) else TO_WALL
        side.distance = fabs(side.last + share * (value - side.last) - centre)
        return 0

    cdef double rise_at(self, Py_ssize_t j, double value) except? -1.0 nogil:
        """One point of the profile, straight from the centre."""
        cdef double rise
        self._set_out(j)
        rise = self._refit(j, value)
        if rise < 0.0:
            self._note_lowest(False)
        return rise

    cdef void _set_out(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            self.problem.held[k] = k == j or (self.soft[k] if self.holds_all_soft else self.unfelt[k])
        self.problem.assign(&self._last, &self.main.point)
        self._find_tangent(self.centre_model, self._last.x, j)
        copy(self._mark, self._last.x, self.n)
        fill(self._powers, 1.0, self.n)
        clear(self.speeds, self.n)
        clear(self._last_speeds, self.n)

    cdef double _refit(self, Py_ssize_t j, double value) except? -1.0 nogil:
        """The rise in chi-square.

        NaN where the model is undefined, and infinite if the refit does not end.
        """
        cdef Py_ssize_t k
        cdef Point* point = &self.side.point
        cdef double last = self._last.x[j]
        cdef double logarithm = log(value / last) if value / last > 0.0 and last else NAN
        cdef double move, exponent, rise
        for k in range(self.n):
            move = value - last
            if self._powers[k] != 1.0 and not isnan(logarithm):
                exponent = clipped(self._powers[k] * logarithm, -STEEPEST, STEEPEST)
                move = last * logarithm * (expm1(exponent) / exponent if exponent else 1.0)
            point.x[k] = self._last.x[k] + self._tangent[k] * move
            point.x[k] = clipped(point.x[k], self.problem.lower[k], self.problem.upper[k])
        point.x[j] = value
        self.problem.evaluate(point)
        if not self._rise(point, self.centre_model.noise) <= 1.0:
            copy(self.side._other.x, self._last.x, self.n)
            self.side._other.x[j] = value
            if not are_equal(self.side._other.x, point.x, self.n):
                self.problem.evaluate(&self.side._other)
                if self.side._other.cost < point.cost or isnan(point.cost):
                    self.problem.assign(point, &self.side._other)
        if isnan(point.cost):
            return NAN
        if not self._descend():
            rise = self._rise(point, self.centre_model.noise)
            return NAN if self.side.quality < ESTIMATED else rise if rise <= LEVEL else INFINITY
        return self._rise(point, self.model.noise)

    cdef bint _descend(self) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            self._work[k] = fabs(self.side.point.x[k]) if self.side.point.x[k] else self.problem.typical[k]
        if not self.side.begin(RELATIVE, self._work, NULL):
            return False
        self.side.goal = self.main.point.cost + 0.5 * self.scatter ** 2
        return self.side.run(ESTIMATED, self.last_gain, self.most_iterations, True)

    cdef double _rise(self, const Point* point, double noise) noexcept nogil:
        """In chi-square, less what noise may account for."""
        cdef double change = point.cost - self.main.point.cost
        cdef double blur = NOISE_LEVELS * max(cost_noise(self.problem, point, noise), self._centre_blur)
        return 2.0 * (change - clipped(change, -blur, blur)) / self.scatter ** 2

    cdef void _find_tangent(self, DenseGaussNewton model, const double* x, Py_ssize_t j) noexcept nogil:
        """How the free parameters that are not soft make up for a move in this one."""
        cdef Py_ssize_t k
        for k in range(self.n):
            self._free[k] = not self.soft[k] and self.problem.lower[k] < x[k] < self.problem.upper[k]
            self._tangent[k] = -model.squares[j * self.n + k]
        model.rank(self._free, model.accuracy)
        solve_by(&model.factor, self._tangent, self.n)

    cdef void _accept(self, Py_ssize_t j) noexcept nogil:
        """Make the refit the last point, and find the power with which each other parameter follows."""
        cdef Py_ssize_t k
        cdef double ratio = self.side.point.x[j] / self._last.x[j]
        copy(self._earlier, self._tangent, self.n)
        self._find_tangent(self.model, self.side.point.x, j)
        for k in range(self.n):
            self._powers[k] = 1.0
            if self._tangent[k] * self._earlier[k] > 0.0 and 0.0 < ratio < INFINITY and ratio != 1.0:
                self._powers[k] += log(self._tangent[k] / self._earlier[k]) / log(ratio)
        self.problem.assign(&self._last, &self.side.point)

    cdef void _note_range(self, double share) noexcept nogil:
        """At this share of the way from the last point to the refit."""
        cdef Py_ssize_t k
        cdef double move
        for k in range(self.n):
            move = self._last.x[k] + share * (self.side.point.x[k] - self._last.x[k]) - self.main.point.x[k]
            self.up[k] = max(self.up[k], move)
            self.down[k] = max(self.down[k], -move)

    cdef void _note_speeds(self, Py_ssize_t j) noexcept nogil:
        """Over the stretch that ends at the last point, once the held parameter has changed enough."""
        cdef Py_ssize_t k
        cdef double stretch = fabs(log(self._last.x[j] / self._mark[j]))
        cdef double speed
        if stretch < SHORTEST_STRETCH:
            return
        for k in range(self.n):
            speed = fabs(self._last.x[k] - self._mark[k]) / stretch if stretch < INFINITY else 0.0
            self.speeds[k] = speed if speed >= KEPT_SPEED * self._last_speeds[k] and k != j else 0.0
            self._last_speeds[k] = speed
        copy(self._mark, self._last.x, self.n)

    cdef bint _note_lowest(self, bint is_on_bound) noexcept nogil:
        """Whether the refit is now the lowest point. On a bound, any fall beyond noise will do."""
        cdef double fall = (
            self._rise(&self.lowest, self.centre_model.noise) - self._rise(&self.side.point, self.model.noise)
        )
        if not fall > (0.0 if is_on_bound else SLIGHT):
            return False
        self.problem.assign(&self.lowest, &self.side.point)
        self.has_lower = True
        return True

    cdef bint displace(self) except -1 nogil:
        """Move all soft parameters at once, both ways, and refit everything. Says whether that leads lower.

        At a saddle such as a * b * c has at zero, each one's own profile is level.
        """
        cdef Py_ssize_t k
        cdef double sign = -1.0
        cdef double* centre = self.main.point.x
        for k in range(self.n):
            self.problem.held[k] = False
        for _ in range(2):
            sign = -sign
            for k in range(self.n):
                self._work[k] = 0.0
                if self.soft[k]:
                    self._work[k] = (
                        FIRST_LEG * sign * self.problem.generic[k] * size_of(self.problem, centre, k)
                    )
                if centre[k] == self.problem.lower[k]:
                    self._work[k] = fabs(self._work[k])
                elif centre[k] == self.problem.upper[k]:
                    self._work[k] = -fabs(self._work[k])
            self.problem.evaluate_after(&self.side.point, centre, 1.0, self._work)
            if not isnan(self.side.point.cost):
                self._descend()
                if self.side.quality >= ESTIMATED or not self.side.derivatives.is_exact:
                    self._note_lowest(False)
            if self.is_lower():
                return True
        return False

    cdef Py_ssize_t rank_at(self, Descent descent) except -1 nogil:
        """That of J in all parameters that are not fixed. Beyond what can be, if J is not finite."""
        cdef Py_ssize_t k
        for k in range(self.n):
            self._free[k] = self.problem.held[k]
            self.problem.held[k] = False
        # Differences take less care over the columns of held parameters.
        if descent.quality == MEASURED and not descent.derivatives.is_exact:
            descent.quality = ESTIMATED
        descent.linearize(MEASURED)
        for k in range(self.n):
            self.problem.held[k] = self._free[k]
        if descent.quality != MEASURED:
            return self.n + 1
        return self.rank_of(<DenseGaussNewton>descent.model, -1, REDUNDANT_ACCURACY)

    cdef Py_ssize_t rank_of(
        self, DenseGaussNewton model, Py_ssize_t left_out, double accuracy
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            self._free[k] = k != left_out and self.problem.lower[k] < self.problem.upper[k]
        return model.rank(self._free, accuracy)

    cdef Py_ssize_t rank_at_start(self) except -1 nogil:
        copy(self.side.point.x, self.problem.start, self.n)
        self.problem.evaluate(&self.side.point)
        self.side.quality = STALE
        return self.rank_at(self.side) if self.side.linearize(ESTIMATED) else self.n + 1
