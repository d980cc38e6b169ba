"""The test of a strict minimizer, and Newton's steps that lead to it. x is one if

    H is definite,   g'H^-1 g <= (LAST_STEP standard errors)^2,

the gradient presses each other parameter against its bound, and values confirm H. In words: the residuals'
own curvature takes away less than J'J gives, Newton's step is negligible, and on both sides of x along a
generic direction the cost rises as H says. Whatever fails this goes to the profile.
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..linalg.strips cimport EPS, are_equal, combine, dot, norm, short_dot
from ..linalg.vectors cimport multiply_entries
from .descent cimport MEASURED, STALE
from .gauss_newton cimport Step
from .problem cimport cost_noise, gain, room_of, scatter_at, swap, variance_at
from .tolerances cimport HIDDEN_ROUNDING, LEVEL, NOISE_LEVELS

# The answer is wanted to this share of a standard error.
cdef double ACCURACY = 1e-7
# The last step is taken without another Jacobian. It is at most this many standard errors long, and moves no
# parameter by more than the second share. Or else it leaves no more than the accuracy, judged by how it has
# shrunk, and moves none by more than the first share.
cdef double LAST_STEP = 1e-5
cdef double LAST_MOVE = 1e-3
# Newton's steps in one test, and those among them that gain nothing much and fail to shrink by this factor.
cdef int MAX_STEPS = 16
cdef int MAX_SLOW_STEPS = 1
cdef double CONTRACTION = 0.3
# H is kept while the steps are below this many standard errors, and each is below this share of the last.
cdef double KEEPS_HESSIAN = 0.4
cdef double QUICK = 0.02
# A step that raises the cost is cut to this share, at most this often.
cdef double BACKTRACK = 0.25
cdef int MAX_BACKTRACKS = 3
# A step that multiplies the rounding of r by this much counts only if it gains something, and r follows
# its linear model.
cdef double MORE_ROUNDING = 10.0
# A bound holds its parameter if the cost would fall beyond it by this much in chi-square.
cdef double PRESSED = 1e-8
# A probe confirms H if the cost misses the predicted rise by less than this share of it.
cdef double MISMATCH = 0.5
# The first probe moves no parameter by more than this share. Each further one is this many times as long or
# as short. A minimizer is clear if one of that many standard errors confirms it.
cdef double FIRST_PROBE = 0.5
cdef double PROBE_RATIO = 0.1
cdef int MAX_PROBES = 5
# Slopes over one standard error that differ from J by this share matter to the errors.
cdef double ROUGH = 0.03
# A Jacobian of the user's is checked against differences if they differ by this share.
cdef double DOUBTFUL = 1e-3


cdef class StrictTest:
    """It moves the descent's point, and leaves the held parameters where they are."""

    def __init__(self, Descent descent, Hessian hessian):
        self.problem = descent.problem
        self.descent = descent
        self.model = descent.model
        self.hessian = hessian
        self.n = self.problem.n
        self.gtol = INFINITY
        self._move = self.problem.workspace.doubles(self.n)
        self._work = self.problem.workspace.doubles(self.n)
        self._slope = self.problem.workspace.doubles(self.problem.stride)
        self._wide = self.problem.workspace.doubles(self.problem.stride)
        self._strip = self.problem.workspace.doubles(self.problem.stride)
        self.problem.allocate(&self._ahead)
        self.problem.allocate(&self._behind)

    cdef Outcome run(self) except? UNDEFINED nogil:
        cdef Point* point = &self.descent.point
        cdef double last_length = INFINITY
        cdef double scatter, enough, length, gained
        cdef Py_ssize_t count, last_count = -1
        cdef int slow = 0
        cdef bint is_fresh
        cdef Outcome outcome
        cdef bint is_worth_taking
        self.is_rough = False
        for count in range(self.n):
            self.hessian.silent[count] = False
        for _ in range(MAX_STEPS):
            if not self.descent.linearize(MEASURED):
                return UNDEFINED
            if self.model.is_zero:
                return ZERO
            if self._find_loose_bound():
                return LOOSE_BOUND
            count = self.problem.mark_free(point.x, self.hessian.free)
            scatter = scatter_at(self.problem, point, self.model.noise)
            enough = NOISE_LEVELS * (self.model.noise + self.descent.derivatives.error * sqrt(point.squares))
            enough = max(
                LAST_STEP * scatter, min(enough, max(LEVEL * scatter, NOISE_LEVELS * self.model.noise))
            )
            is_fresh = count != last_count or last_length > KEEPS_HESSIAN * scatter
            last_count = count
            for _ in range(2):
                if is_fresh and not self.hessian.prepare(point):
                    return INDEFINITE
                if not self.hessian.newton_step(point, self._move, enough):
                    return INDEFINITE
                length = sqrt(fabs(short_dot(self.model.gradient, self._move, self.n)))
                if is_fresh or length <= QUICK * max(last_length, enough):
                    break
                is_fresh = True
            if self._is_only_rounding(length / scatter):
                return INDEFINITE
            if self._is_last(length, enough, scatter * last_length):
                outcome = self._probe() if count else CLEAR_MINIMIZER
                if outcome != CLEAR_MINIMIZER and outcome != NARROW_MINIMIZER:
                    return outcome
                is_worth_taking = length > ACCURACY * scatter or not self.descent.derivatives.is_exact
                if is_worth_taking and self.descent.progress.has_room():
                    self._take_step(True)
                return outcome
            gained = self._take_step(False)
            if gained == -INFINITY:
                return UNCONFIRMED
            if length > CONTRACTION * last_length and gained < LEVEL:
                slow += 1
            if slow > (MAX_STEPS if self.is_patient else MAX_SLOW_STEPS):
                return UNCONFIRMED
            last_length = length
        return UNCONFIRMED

    cdef bint _is_last(self, double length, double enough, double scale) noexcept nogil:
        """`scale` is the scatter times the length of the step before."""
        if length <= self.model.noise:
            return True
        if length <= enough:
            return self.problem.longest_share(self.descent.point.x, self._move, LAST_MOVE) >= 1.0
        if length * length <= ACCURACY * scale < INFINITY:
            return self.problem.longest_share(self.descent.point.x, self._move, LAST_STEP) >= 1.0
        return False

    cdef bint _is_only_rounding(self, double errors) except -1 nogil:
        """Whether the step is a huge one along a null direction, to which J's rounding has given a slope.

        It is so many standard errors long.
        """
        cdef Py_ssize_t j
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef Point* point = &self.descent.point
        cdef double added = 0.0
        for j in range(self.n):
            added += EPS * fabs(self._move[j]) * self.model.plain_norms[j]
        if added <= MORE_ROUNDING * self.model.rounding:
            return False
        if errors * errors < LEVEL:
            return True
        self.problem.evaluate_after(&self._ahead, point.x, 1.0, self._move)
        self.model.image(self._move, self._slope)
        combine(self._strip, 1.0, self._ahead.r, -1.0, point.r, width)
        combine(self._strip, 1.0, self._strip, -1.0, self._slope, width)
        return not norm(self._strip, width) <= MISMATCH * norm(self._slope, width)

    cdef bint _find_loose_bound(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef Point* point = &self.descent.point
        cdef double least, outwards
        if not self.problem.is_bounded:
            return False
        least = max(sqrt(PRESSED * variance_at(self.problem, point)), self.model.noise)
        for j in range(self.n):
            if self.problem.held[j] or room_of(self.problem, point.x, j) > 0.0:
                continue
            outwards = (
                self.model.gradient[j] if point.x[j] == self.problem.lower[j] else -self.model.gradient[j]
            )
            if self.problem.lower[j] < self.problem.upper[j] and not outwards > least * self.model.norms[j]:
                self.loose = j
                return True
        return False

    cdef double _take_step(self, bint is_last) except? -1.0 nogil:
        """The fall in chi-square, or -infinity if the cost rises however the step is cut."""
        cdef Point* point = &self.descent.point
        cdef double before = point.cost
        cdef double allowed = NOISE_LEVELS * cost_noise(self.problem, point, self.model.noise)
        cdef double share = 1.0
        allowed = max(allowed, HIDDEN_ROUNDING * variance_at(self.problem, point))
        for _ in range(1 if is_last else 1 + MAX_BACKTRACKS):
            self.problem.evaluate_after(&self._ahead, point.x, share, self._move)
            if self._ahead.cost <= before + allowed:
                break
            share *= BACKTRACK
        else:
            return -INFINITY
        if are_equal(self._ahead.x, point.x, self.n):
            return -INFINITY
        self.descent.progress.demand_room()
        swap(point, &self._ahead)
        self.descent.quality = STALE
        if self.descent.derivatives.carry(point, self.model) or is_last:
            self.model.update(point, 0.0)
            self.descent.quality = MEASURED
        self.descent.linearize(MEASURED)
        self.descent.record_move(self._ahead.x, 0.0)
        return gain(self.problem, before, point)

    cdef bint reach_gtol(self) except -1 nogil:
        """Further steps from a minimizer, for as long as they shrink the gradient."""
        cdef Point* point = &self.descent.point
        cdef double size, last = INFINITY
        for _ in range(MAX_STEPS):
            if self.descent.derivatives.is_exact:
                self.descent.quality = STALE
            if not self.descent.linearize(MEASURED):
                break
            size = self.model.gradient_norm(point.x)
            if size <= self.gtol:
                return True
            if not (size < last and self.hessian.newton_step(point, self._move, 0.0)):
                break
            if self._take_step(False) == -INFINITY:
                break
            last = size
        return False

    cdef Outcome _probe(self) except? UNDEFINED nogil:
        """Sample both sides of x, one standard error away or as near to that as confirms H."""
        cdef Py_ssize_t j
        cdef Point* point = &self.descent.point
        cdef double* direction = self.hessian.direction
        cdef double scatter = scatter_at(self.problem, point, self.model.noise)
        cdef double blur = NOISE_LEVELS * cost_noise(self.problem, point, self.model.noise)
        cdef double longest = scatter
        cdef double length, tilt
        cdef bint is_confirmed = False, was_cut = False
        cdef int attempt
        if not self.hessian.find_direction(point):
            return INDEFINITE
        if self.problem.is_bounded:
            for j in range(self.n):
                if direction[j]:
                    longest = min(longest, 0.9 * room_of(self.problem, point.x, j) / fabs(direction[j]))
        length = min(longest, self.problem.longest_share(point.x, direction, FIRST_PROBE))
        self.model.image(direction, self._slope)
        tilt = dot(self._slope, self.model.pull, self.problem.residuals.width)
        for attempt in range(MAX_PROBES):
            self._sample(length)
            if self._rises_as_predicted(length, tilt):
                if attempt == 0:
                    self.is_rough = self._shows_roughness(length)
                if length >= 0.999 * PROBE_RATIO * scatter:
                    return CLEAR_MINIMIZER
                if was_cut or length == longest:
                    return NARROW_MINIMIZER
                is_confirmed = True
                length = min(length / PROBE_RATIO, longest)
                continue
            if min(self._ahead.cost, self._behind.cost) < point.cost - fabs(length * tilt) - blur:
                if gain(self.problem, point.cost, &self._behind) > LEVEL:
                    self.descent.move_to(&self._behind)
                elif gain(self.problem, point.cost, &self._ahead) > LEVEL:
                    self.descent.move_to(&self._ahead)
                return UNCONFIRMED
            if attempt == 0:
                self.is_rough = self._shows_roughness(length)
            length *= PROBE_RATIO
            was_cut = True
            if is_confirmed or 0.5 * length * length < blur:
                break
        return NARROW_MINIMIZER if is_confirmed else UNCONFIRMED

    cdef int _sample(self, double length) except -1 nogil:
        cdef bint was_lenient = self.problem.residuals.is_lenient
        self.problem.residuals.is_lenient = True
        self.problem.evaluate_after(&self._ahead, self.descent.point.x, length, self.hessian.direction)
        self.problem.evaluate_after(&self._behind, self.descent.point.x, -length, self.hessian.direction)
        self.problem.residuals.is_lenient = was_lenient
        return 0

    cdef bint _rises_as_predicted(self, double length, double tilt) except -1 nogil:
        """A straight line leaves a curved valley.

        On its floor, the bend of r lacks what parameters can undo.
        """
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef Point* point = &self.descent.point
        cdef double rise = 0.5 * length * length
        cdef double ahead = point.cost + length * tilt + rise
        cdef double behind = point.cost - length * tilt + rise
        cdef double allowed = MISMATCH * rise
        cdef Step step
        if fabs(self._ahead.cost - ahead) <= allowed and fabs(self._behind.cost - behind) <= allowed:
            return True
        if not self._ahead.cost + self._behind.cost < INFINITY:
            return False
        step.move = self._work
        self.model.step(&step, self.hessian.free, self.problem.typical, INFINITY)
        combine(self._strip, 0.5, self._ahead.r, 0.5, self._behind.r, width)
        combine(self._strip, 1.0, self._strip, -1.0, point.r, width)
        if self.model.weights != NULL:
            multiply_entries(self._strip, self._strip, self.model.weights, self.problem.residuals.count)
        self.model.pulled(self._strip, self._work)
        self.model.solve(self._work)
        self.model.image(self._work, self._wide)
        combine(self._strip, 1.0, self._ahead.r, -1.0, self._wide, width)
        if not fabs(self.problem.cost_of(self._strip) - ahead) <= allowed:
            return False
        combine(self._strip, 1.0, self._behind.r, -1.0, self._wide, width)
        return fabs(self.problem.cost_of(self._strip) - behind) <= allowed

    cdef bint _shows_roughness(self, double length) except -1 nogil:
        """Whether the slopes over the probe are unlike J, and like those over half of it, as among jumps."""
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef double differs, apart
        combine(self._wide, 0.5 / length, self._ahead.r, -0.5 / length, self._behind.r, width)
        combine(self._strip, 1.0, self._wide, -1.0, self._slope, width)
        differs = norm(self._strip, width)
        if self.problem.residuals.may_be_wrong:
            return differs > DOUBTFUL
        if not ROUGH < differs < INFINITY:
            return False
        self._sample(0.5 * length)
        combine(self._ahead.r, 1.0 / length, self._ahead.r, -1.0 / length, self._behind.r, width)
        combine(self._strip, 1.0, self._wide, -1.0, self._ahead.r, width)
        apart = norm(self._strip, width)
        combine(self._strip, 1.0, self._ahead.r, -1.0, self._slope, width)
        return apart < min(norm(self._strip, width), 0.1 * norm(self._wide, width), differs)
