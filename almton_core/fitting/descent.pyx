"""Regularized Gauss-Newton steps, which bend along a curved valley, until Newton's would do better."""

from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..linalg.strips cimport EPS, TINY, clipped, combine, copy, fill, norm, short_dot
from ..linalg.vectors cimport multiply_entries, upper_median
from .problem cimport cost_noise, swap, variance_at

# The least ratio of the actual to the predicted fall for a step to be accepted, not poor, and good.
cdef double ETA = 1e-4
cdef double POOR_RHO = 0.25
cdef double GOOD_RHO = 0.7
# The next radius, as a multiple of the step: after a good, a poor and a rejected one; and at most.
cdef double GROW = 2.0
cdef double HOLD_BACK = 0.5
cdef double SHRINK = 1.0 / 3.0
cdef double WIDEST = 1e3
# The first radius with each metric, as a share of the length of the start.
cdef double[3] FIRST_RADIUS = [0.1, 100.0, 1.0]
# A magnitude follows |x| down by at most this factor an iteration, to carry it through zero.
cdef double DECAY = 0.5
# Its effect on r is kept between these multiples of the median: a parameter may be small by chance, or large
# because it is a position. But it stays above the last share of its parameter, since the median may be of
# parameters that have next to no effect.
cdef double FAINTEST = 0.2
cdef double STIFFEST = 3.0
cdef double LEAST_SIZE = 1e-2
# Nor is a size less than a move of this many standard errors, unless the parameter started smaller.
cdef double FEW_ERRORS = 3.0
# An unregularized step beyond the size of a parameter may land in any basin, or on a plateau. It counts only
# if the residuals there miss their linear model by less than this share of their change.
cdef double STRAIGHT = 0.25
# A step that gains less than this share of its promise is bent, at most this often. A bend must promise at
# least this share of what the step did, and be no longer than this share of it.
cdef double GOOD_GAIN = 0.5
cdef int MAX_BENDS = 3
cdef double WORTH_A_CALL = 0.1
cdef double LONGEST_BEND = 0.5
# A refused step below this share of each parameter shows that the Jacobian is wrong. So do this many.
cdef double ROUGH_STEP = 1e-6
cdef int MAX_REFUSALS = 25
# Progress is slow after this many steps in a row that each lower chi-square by less than this. On the way off
# a plateau the gains are small too, but they grow by this factor.
cdef int SLOW_STEPS = 3
cdef double SLOW_GAIN = 1e-3
cdef double GATHERING = 1.5
# A fall below this share of the way to a goal counts as slow too.
cdef double HOPELESS = 0.05
# Steps land on a bound once the last lowered the cost by less than this share. Sooner, an amplitude at
# zero would hide the other parameters of its term.
cdef double LANDING = 1e-2
# After this many steps that each halve the cost, a parameter that has shrunk to this share is tried at zero.
cdef int HALVINGS = 8
cdef double VANISHED = 0.1
# Under a loss, the weights keep at least this share of those of iterated reweighting.
cdef double LEAST_FLOOR = 1e-2


cdef inline double next_radius(double radius, double length, double rho) noexcept nogil:
    """After a step of this length, whose actual fall was rho times the predicted."""
    radius = min(radius, WIDEST * length)
    if not rho >= ETA:
        return SHRINK * min(radius, length)
    if rho < POOR_RHO:
        return HOLD_BACK * length
    return max(radius, GROW * length) if rho > GOOD_RHO else radius


cdef class Descent:
    """Put the start in `point`, and then call `begin` and `run`."""

    def __init__(self, Problem problem, Derivatives derivatives, GaussNewton model, Progress progress):
        self.problem = problem
        self.derivatives = derivatives
        self.model = model
        self.progress = progress
        self.n = problem.n
        problem.allocate(&self.point)
        problem.allocate(&self._trial)
        problem.allocate(&self._other)
        self._magnitudes = problem.workspace.doubles(self.n)
        self._sizes = problem.workspace.doubles(self.n)
        self._step.move = problem.workspace.doubles(self.n)
        self._bent = problem.workspace.doubles(self.n)
        self._change = problem.workspace.doubles(self.n)
        self._linear = problem.workspace.doubles(problem.stride)
        self._strip = problem.workspace.doubles(problem.stride)

    cdef bint begin(self, Metric metric, const double* magnitudes, const double* sizes) except -1 nogil:
        """False if the Jacobian is not finite. `sizes` are the user's for the parameters, or NULL."""
        cdef Py_ssize_t j
        cdef double total = 0.0
        self._metric = metric if sizes == NULL else PLAIN
        self._floor = 1.0
        self.goal = INFINITY
        self._lands = self.has_wandered = False
        self.quality = STALE
        if not self.linearize(ESTIMATED):
            return False
        copy(self._magnitudes, magnitudes, self.n)
        if sizes != NULL:
            copy(self._sizes, sizes, self.n)
        elif metric == BY_EFFECT:
            for j in range(self.n):
                self._sizes[j] = magnitudes[j] / (self.model.accuracy * sqrt(self.point.squares) + TINY)
        else:
            fill(self._sizes, 1.0, self.n)
        self._resize()
        for j in range(self.n):
            total += (magnitudes[j] / self._sizes[j]) ** 2
        self._first_radius = FIRST_RADIUS[<int>metric] * sqrt(total)
        return True

    cdef bint linearize(self, Quality quality) except -1 nogil:
        """Bring the model to the point, with a Jacobian at least this good. False if there is none."""
        if self.quality >= quality:
            return True
        if quality == ESTIMATED:
            self.derivatives.estimate(&self.point, self.model)
        elif not self.derivatives.measure(&self.point, self.model):
            return False
        self.quality = STALE
        if not self.model.update(&self.point, self._floor):
            return False
        self.quality = MEASURED if self.derivatives.is_exact else quality
        return True

    cdef int move_to(self, Point* point) except -1 nogil:
        """Take a point that was found by no step, and leave the present one in its place."""
        self.progress.demand_room()
        swap(&self.point, point)
        self.quality = STALE
        return self.record_move(point.x, NAN)

    cdef int record_move(self, const double* before, double sigma) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self._change[j] = self.point.x[j] - before[j]
        return self.record(sigma, NAN, self._change, True)

    cdef int record(self, double sigma, double rho, const double* move, bint accepted) except -1 nogil:
        cdef double gradient_norm = NAN, length = NAN
        if self.progress.listener is not None:
            gradient_norm = self.model.gradient_norm(self.point.x)
            length = 0.0 if move == NULL else sqrt(short_dot(move, move, self.n))
        return self.progress.record(&self.point, gradient_norm, sigma, rho, length, accepted)

    cdef bint run(self, Quality quality, double last_gain, Py_ssize_t most, bint may_leap) except -1 nogil:
        """End with a step that promises chi-square less than `last_gain`, or else when progress is slow.

        False if `most` iterations were too few. If it `may_leap`, the first trial is the unregularized step.
        """
        cdef Step* step = &self._step
        cdef double radius = self._first_radius
        cdef double last_fall = INFINITY
        cdef double variance, hopeless, straight_for, rho, fall
        cdef int refusals = 0, slow = 0, halvings = 0
        cdef bint is_bold = may_leap and self._metric == RELATIVE
        cdef bint is_last, is_leap, accepted
        if not self.linearize(quality):
            return True
        for _ in range(most):
            if self.model.is_zero or refusals == MAX_REFUSALS or slow == SLOW_STEPS:
                return True
            variance = variance_at(self.problem, &self.point)
            self.model.step_in_box(
                step, self.point.x, self._sizes, INFINITY if is_bold else radius, self._lands
            )
            hopeless = HOPELESS * (self.point.cost - self.goal)
            is_last = (
                not (step.sigma or step.is_cut) and step.fall <= max(0.5 * last_gain * variance, hopeless)
            )
            if is_last and (self.derivatives.is_exact and self.derivatives.is_small or not step.fall > 0.0):
                return True
            if not (is_last or step.fall > cost_noise(self.problem, &self.point, self.model.noise)):
                if not step.is_cut:
                    return True
                if not self._lands:
                    self._lands = True
                    continue
            if self.progress is not None:
                self.progress.demand_room()
            is_leap = is_bold and step.length > radius
            straight_for = self._try_step(is_leap)
            fall = self.point.cost - self._trial.cost
            rho = fall / step.fall if step.fall > 0.0 else -INFINITY
            accepted = rho >= ETA
            if step.is_cut or not rho > POOR_RHO:
                self.has_wandered = True
            if accepted or not is_leap:
                radius = next_radius(radius, step.length, rho)
            else:
                # The leap has shown how far the model holds, though never beyond the parameters' own sizes.
                radius = max(radius, min(HOLD_BACK * straight_for, 1.0))
            is_bold = not step.sigma and rho > GOOD_RHO and self._metric == RELATIVE
            if accepted and is_last:
                swap(&self.point, &self._trial)
                self.quality = STALE
            elif accepted:
                halvings = halvings + 1 if self._trial.cost < 0.5 * self.point.cost else 0
                if halvings >= HALVINGS:
                    self._try_zeros()
                accepted = self._advance(quality)
                if not accepted:
                    radius = SHRINK * step.length
                    is_bold = False
                slow_fall = min(max(0.5 * SLOW_GAIN * variance, hopeless), GATHERING * last_fall)
                slow = slow + 1 if fall < slow_fall else 0
                last_fall = fall
            refusals = 0 if accepted else refusals + 1
            if self.progress is not None:
                self.record(step.sigma, rho, step.move, accepted)
                self.problem.check_time(0.0)
            if is_last or (refusals and self._blames_jacobian()):
                return True
        return False

    cdef bint _advance(self, Quality quality) except -1 nogil:
        """Move to the trial point, unless its Jacobian is not finite."""
        cdef double share = (self.point.cost - self._trial.cost) / (fabs(self.point.cost) + TINY)
        self._lands = share < LANDING
        self._floor = clipped(share / LANDING, LEAST_FLOOR, 1.0)
        swap(&self.point, &self._trial)
        self.quality = STALE
        if self.linearize(quality):
            self._resize()
            return True
        swap(&self.point, &self._trial)
        self.linearize(ESTIMATED)
        self.linearize(quality)
        return False

    cdef void _resize(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* norms = self.model.norms
        cdef double* effects = self._change
        cdef double largest = 0.0
        cdef double least_effect = FEW_ERRORS * sqrt(variance_at(self.problem, &self.point))
        cdef double magnitude, median, inverse, reach
        if self._metric == BY_EFFECT:
            for j in range(self.n):
                if norms[j]:
                    self._sizes[j] = min(self._sizes[j], 1.0 / norms[j])
        if self._metric != RELATIVE:
            return
        for j in range(self.n):
            self._magnitudes[j] = max(DECAY * self._magnitudes[j], fabs(self.point.x[j]), sqrt(sqrt(TINY)))
            largest = max(largest, self._magnitudes[j])
            effects[j] = self._magnitudes[j] * norms[j]
        median = upper_median(effects, self.n)
        for j in range(self.n):
            magnitude = self._magnitudes[j]
            inverse = 1.0 / (norms[j] + TINY)
            reach = median * inverse if median > 0.0 else magnitude
            self._sizes[j] = min(
                max(magnitude, FAINTEST * reach), max(STIFFEST * reach, LEAST_SIZE * magnitude), largest
            )
            self._sizes[j] = max(self._sizes[j], min(least_effect * inverse, self.problem.typical[j]))

    cdef double _try_step(self, bint is_leap) except? -1.0 nogil:
        """After a leap that was too crooked to count, returns the length over which it was straight.

        Else 0.
        """
        cdef Step* step = &self._step
        cdef double share
        self.problem.evaluate_after(&self._trial, self.point.x, 1.0, step.move)
        if is_leap and self.problem.longest_share(self.point.x, step.move, 1.0) < 1.0:
            share = self._miss()
            share = STRAIGHT * norm(self._linear, self.problem.residuals.width) / share
            if not share >= 1.0:
                self._trial.cost = NAN
                return share * step.length if share > 0.0 else 0.0
        if self.point.cost - self._trial.cost < GOOD_GAIN * step.fall:
            self._bend()
        return 0.0

    cdef double _miss(self) except? -1.0 nogil:
        """By how much the trial's residuals miss the linear model. That leaves its change in `_linear`."""
        cdef Py_ssize_t width = self.problem.residuals.width
        self.model.image(self._step.move, self._linear)
        combine(self._strip, 1.0, self._trial.r, -1.0, self.point.r, width)
        combine(self._strip, 1.0, self._strip, -1.0, self._linear, width)
        return norm(self._strip, width)

    cdef double _effect(self, const double* move) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0.0
        for j in range(self.n):
            total += (self.model.norms[j] * move[j]) ** 2
        return sqrt(total)

    cdef int _bend(self) except -1 nogil:
        """Bend a poor step, to take off what the residuals at its end have beyond the linear.

        The first bend is the cubic term J' r''[s, s], from a difference as long as the step.
        """
        cdef Py_ssize_t j
        cdef Py_ssize_t width = self.problem.residuals.width
        cdef Step* step = &self._step
        cdef double hoped
        cdef double* bend = self._bent
        self.model.image(step.move, self._linear)
        combine(self._linear, 1.0, self._linear, 1.0, self.point.r, width)
        fill(bend, 0.0, self.n)
        for _ in range(MAX_BENDS):
            combine(self._strip, 1.0, self._linear, -1.0, self._trial.r, width)
            if self.model.weights != NULL:
                multiply_entries(self._strip, self._strip, self.model.weights, self.problem.residuals.count)
            self.model.pulled(self._strip, self._change)
            self.model.solve(self._change)
            self.model.image(self._change, self._strip)
            combine(self._strip, 1.0, self._strip, 1.0, self._trial.r, width)
            hoped = self.problem.cost_of(self._strip)
            for j in range(self.n):
                bend[j] += self._change[j]
                self._change[j] = step.move[j] + bend[j]
            if not hoped < min(self.point.cost, self._trial.cost) - WORTH_A_CALL * step.fall:
                break
            if not self._effect(bend) <= LONGEST_BEND * self._effect(step.move):
                break
            self.problem.evaluate_after(&self._other, self.point.x, 1.0, self._change)
            if not self._other.cost < self._trial.cost:
                break
            swap(&self._trial, &self._other)
        return 0

    cdef bint _blames_jacobian(self) except -1 nogil:
        """Whether the step is so short, or missed by so little, that no shorter one would mend it."""
        cdef Py_ssize_t j
        cdef double* move = self._step.move
        for j in range(self.n):
            if not fabs(move[j]) <= ROUGH_STEP * fabs(self.point.x[j]):
                return self._miss() <= self.model.accuracy * self._effect(move) + self.model.noise
        return True

    cdef int _try_zeros(self) except -1 nogil:
        """Where J is singular at a root with zero entries, steps would only halve them until underflow."""
        cdef Py_ssize_t j
        cdef bint is_any = False
        cdef bint was_lenient = self.problem.residuals.is_lenient
        copy(self._other.x, self._trial.x, self.n)
        for j in range(self.n):
            if fabs(self._trial.x[j]) < min(VANISHED * self.problem.typical[j], fabs(self.point.x[j])):
                self._other.x[j] = clipped(0.0, self.problem.lower[j], self.problem.upper[j])
                is_any = True
        if is_any:
            self.problem.residuals.is_lenient = True
            self.problem.evaluate(&self._other)
            self.problem.residuals.is_lenient = was_lenient
            if self._other.cost < 4.0 * EPS * self._trial.cost:
                swap(&self._trial, &self._other)
        return 0
