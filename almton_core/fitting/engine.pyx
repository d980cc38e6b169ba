"""The engine of every fit: descend, test, profile if the test fails, report.

It makes its workspace once, and then takes one problem after another. Nothing of one reaches the next.
"""

from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from ..linalg.strips cimport clear, copy, fill, read_array
from ..linalg.vectors cimport multiply_entries
from .derivatives cimport ExactDerivatives
from .descent cimport BY_EFFECT, ESTIMATED, MEASURED, PLAIN, RELATIVE
from .differences cimport Differences
from .endings cimport (
    BAD_JACOBIAN,
    BAD_VALUES,
    GOES_ON,
    ILL_CONDITIONED,
    PRECISION_LIMIT,
    STRICT,
    UNSETTLED,
    ZERO_RESIDUALS,
)
from .gauss_newton cimport DenseGaussNewton
from .hessian cimport HessianProducts, WholeHessian
from .newton cimport CLEAR_MINIMIZER, LOOSE_BOUND, NARROW_MINIMIZER, ZERO
from .problem cimport Point, gain, has_no_effect, has_pattern, size_of
from .profile cimport Profile
from .roughness cimport Roughness
from .tolerances cimport LEVEL, MATTERS, NO_EFFECT
from .wide cimport WideGaussNewton

# The descent ends with a step that promises this fall in chi-square. Where the test that follows costs many
# Jacobians, it goes on to the second.
cdef double LAST_GAIN = 0.1
cdef double LAST_GAIN_OF_MANY = 1e-10
# Rounds of descent and tests, and the iterations of a descent by other steps from the start.
cdef int MAX_ROUNDS = 30
cdef Py_ssize_t OTHER_ITERATIONS = 100
cdef Metric[3] OTHER_METRICS = [BY_EFFECT, RELATIVE, PLAIN]
# The main descent is limited by `maxiter`, and by this.
cdef Py_ssize_t MOST_ITERATIONS = 1_000_000
# A descent on the most accurate Jacobians has this many iterations to show that it gains something.
cdef Py_ssize_t TRIAL_ITERATIONS = 3
# Two descents that end within this share of each parameter leave little hope for a third.
cdef double SAME_PLACE = 1e-2
# A start on a bound, where the model is not smooth, moves inside by this share: several steps of a
# difference.
cdef double OFF_BOUND = 1e-3
# Beyond this many parameters, the profiles of the soft ones cost more than the general loop's verdict.
MOST_PROFILED = 50


cdef class Engine:
    """If it `is_wide`, the Jacobian is kept as a library's matrix.

    `x_scale` is None or the parameters' sizes.
    """

    def __init__(self, Problem problem not None, bint is_wide, x_scale, double maxiter, double gtol):
        self.problem = problem
        self.n = problem.n
        self.progress = Progress(problem)
        self.progress.maxiter = maxiter
        kind = WideGaussNewton if is_wide else DenseGaussNewton
        self.model = kind(problem)
        if problem.residuals.has_jacobian:
            self.derivatives = ExactDerivatives(problem, kind(problem))
        else:
            self.derivatives = Differences(problem, not is_wide)
        self.descent = Descent(problem, self.derivatives, self.model, self.progress)
        self.side = Descent(problem, self.derivatives, kind(problem), None)
        if not is_wide:
            self.informed = self.side.model if problem.residuals.is_counts else self.model
        kind = WholeHessian if self.derivatives.is_small else HessianProducts
        self.test = StrictTest(self.descent, kind(problem, self.derivatives, self.model))
        self.test.gtol = gtol
        self.covariance = Covariance(problem)
        if not is_wide and self.n <= MOST_PROFILED:
            differences = Differences(problem, True) if self.derivatives.is_exact else self.derivatives
            roughness = Roughness(self.descent, self.side, differences)
            self.verdict = Verdict(self.test, Profile(self.descent, self.side), roughness, self.covariance)
        self._last_gain = LAST_GAIN if self.derivatives.is_small else LAST_GAIN_OF_MANY
        if x_scale is not None:
            self._x_scale = problem.workspace.doubles(self.n)
            read_array(self._x_scale, x_scale, self.n)

    cdef Ending run(self) except Ending.RAISED nogil:
        """Fit the problem that has been set up, after a `reset`.

        A limit raises its error, and leaves the best point so far.
        """
        cdef Ending ending = self.start()
        if ending != GOES_ON:
            return ending
        self.progress.demand_room()
        self._descend()
        if self.descent.has_wandered:
            self._try_other_starts(True)
        return self.finish()

    cdef Ending finish(self) except Ending.RAISED nogil:
        cdef Ending ending
        for _ in range(MAX_ROUNDS):
            ending = self._settle()
            if ending != GOES_ON:
                return ending
            self._descend()
        return ILL_CONDITIONED

    cdef void reset(self) noexcept nogil:
        self.problem.begin()
        self.derivatives.begin()
        self.covariance.begin()
        self.progress.iterations = -1
        self.is_best = self.has_begun = self.has_curvature = False
        self._other_starts = 0
        self.test.is_patient = self.verdict is None
        if self.verdict is not None:
            self.verdict.begin()

    cdef Ending start(self) except Ending.RAISED nogil:
        cdef Py_ssize_t j
        cdef double* x = self.problem.start
        cdef double inwards
        cdef bint has_moved = False
        cdef Ending ending = self._begin_descent()
        if ending != GOES_ON:
            for j in range(self.n):
                inwards = OFF_BOUND * min(
                    self.problem.typical[j], self.problem.upper[j] - self.problem.lower[j]
                )
                if inwards and (x[j] == self.problem.lower[j] or x[j] == self.problem.upper[j]):
                    x[j] += inwards if x[j] == self.problem.lower[j] else -inwards
                    has_moved = True
            if has_moved:
                ending = self._begin_descent()
        if ending != GOES_ON:
            return ending
        self.has_begun = True
        if self.verdict is not None:
            for j in range(self.n):
                self.verdict.was_unfelt[j] = has_no_effect(
                    self.problem, &self.descent.point, j, self.model.norms[j]
                )
        self.descent.record(NAN, NAN, NULL, True)
        return GOES_ON

    cdef Ending _begin_descent(self) except Ending.RAISED nogil:
        copy(self.descent.point.x, self.problem.start, self.n)
        self.problem.evaluate(&self.descent.point)
        if isnan(self.descent.point.cost):
            return BAD_VALUES
        return GOES_ON if self.descent.begin(RELATIVE, self.problem.typical, self._x_scale) else BAD_JACOBIAN

    cdef int _descend(self) except -1 nogil:
        return self.descent.run(ESTIMATED, self._last_gain, MOST_ITERATIONS, True)

    cdef Ending _settle(self) except Ending.RAISED nogil:
        """One round of tests, which ends the fit or leads lower."""
        cdef double before = self.descent.point.cost
        cdef double last_gain = min(self._last_gain, LEVEL * LEVEL)
        cdef Outcome outcome = self.test.run()
        cdef Ending ending
        if outcome not in (ZERO, CLEAR_MINIMIZER, NARROW_MINIMIZER):
            # The descent may have ended for want of digits in its Jacobian, or be about to leave a bound.
            self.descent.run(MEASURED, last_gain, TRIAL_ITERATIONS, True)
            if self.model.is_zero or gain(self.problem, before, &self.descent.point) > LEVEL:
                self.descent.run(MEASURED, last_gain, MOST_ITERATIONS, True)
                return GOES_ON
            if self._try_other_starts(False):
                return GOES_ON
            if outcome == LOOSE_BOUND or (self.descent.point.cost < before and not self._is_soft()):
                outcome = self.test.run()
        if outcome in (ZERO, CLEAR_MINIMIZER, NARROW_MINIMIZER):
            return self._accept(outcome)
        if self.verdict is None:
            return UNSETTLED
        ending = self.verdict.of_hard_fit(outcome)
        self.is_best = ending != GOES_ON and self.verdict.is_best
        return ending

    cdef bint _is_soft(self) noexcept nogil:
        cdef double softness = 0.0
        if self.verdict is not None:
            self.verdict.find_softest(&softness)
        return softness > 1.0

    cdef Ending _accept(self, Outcome outcome) except Ending.RAISED nogil:
        cdef Py_ssize_t j
        cdef Ending ending = ZERO_RESIDUALS if outcome == ZERO else STRICT
        if ending == STRICT and self.verdict is not None:
            ending = self.verdict.of_minimizer(outcome)
        if ending == GOES_ON:
            return ending
        self.is_best = ending in (STRICT, ZERO_RESIDUALS) or self.verdict.is_best
        if ending == STRICT:
            self.has_curvature = self.derivatives.is_small
            for j in range(self.n):
                if self.test.hessian.silent[j]:
                    self.covariance.hold(j, INFINITY)
            if self.test.gtol < INFINITY and not self.test.reach_gtol():
                return PRECISION_LIMIT
        return ending

    cdef int write_covariance(self, double* out) except -1 nogil:
        if not self.is_best:
            fill(out, NAN, self.n * self.n)
            self.covariance.freedom = self.problem.residuals.count
            self.covariance.freedom -= self.problem.count_free(self.descent.point.x)
            return 0
        self.inform()
        self.covariance.fill(self.informed, &self.descent.point, out)
        return 0

    cdef int inform(self) except -1 nogil:
        """Bring `informed` to the point."""
        cdef Py_ssize_t j
        cdef Py_ssize_t stride = self.problem.stride
        cdef double* scales = self.side.point.r
        # The descent's weights are not quite the loss's own.
        if self.problem.loss is not None:
            self.model.update(&self.descent.point, 0.0)
        if self.problem.residuals.is_counts:
            clear(scales, self.problem.residuals.width)
            self.problem.residuals.information(self.descent.point.x, scales)
            for j in range(self.n):
                multiply_entries(
                    self.informed.jacobian + j * stride, self.model.jacobian + j * stride, scales,
                    self.problem.residuals.width,
                )
            self.informed.accuracy = self.model.accuracy
            self.informed.update(&self.descent.point, 0.0)
        return 0

    cdef bint _try_other_starts(self, bint is_first) except -1 nogil:
        """After a poor fit, steps of another shape may lead lower from the start. Says whether they did."""
        cdef bint has_moved = False
        cdef Metric metric
        while self._other_starts < 3 and self.progress.has_room() and self._is_poor():
            metric = OTHER_METRICS[self._other_starts]
            self._other_starts += 1
            copy(self.side.point.x, self.problem.start, self.n)
            self.problem.evaluate(&self.side.point)
            if isnan(self.side.point.cost) or not self.side.begin(metric, self.problem.typical, NULL):
                break
            self.side.run(ESTIMATED, self._last_gain, OTHER_ITERATIONS, False)
            if gain(self.problem, self.descent.point.cost, &self.side.point) > MATTERS:
                self.descent.move_to(&self.side.point)
                self.descent.begin(metric, self.problem.typical, NULL)
                has_moved = True
            elif is_first and self._is_same_place():
                break
        return has_moved

    cdef bint _is_poor(self) noexcept nogil:
        """Whether a parameter has lost its effect, or the residuals have a pattern."""
        cdef Py_ssize_t j
        cdef Point* point = &self.descent.point
        if self.model.is_zero or sqrt(point.squares) <= self.model.noise / NO_EFFECT:
            return False
        for j in range(self.n):
            if self.problem.lower[j] < self.problem.upper[j] and has_no_effect(
                self.problem, point, j, self.model.norms[j]
            ):
                return True
        return has_pattern(self.problem, point)

    cdef bint _is_same_place(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* x = self.descent.point.x
        for j in range(self.n):
            if not fabs(self.side.point.x[j] - x[j]) < SAME_PLACE * size_of(self.problem, x, j):
                return False
        return True
