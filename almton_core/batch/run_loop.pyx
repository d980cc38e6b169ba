"""The paper's Algorithm 1 for one problem of a batch, on the rules that single runs use.

It has the common cases of `run/loop.py`. A run fails here only if it is out of iterations or far away, if f
does not rise again along the way that it came, or if x keeps growing along a valley in which f has levelled
off. Any other is UNSETTLED.
"""

from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from almton_core.run import acceptance
from almton_core.verdict import scales, stopping

from ..linalg.strips cimport EPS, copy, largest
from ..linalg.vectors cimport add_multiple, inner, largest_share, length_of
from ..taylor.sizes cimport find_sizes
from ..verdict.scales cimport rounding_of
from ..verdict.stopping cimport is_resolved, keeps_falling
from .run_verdict cimport FLAT, MAX_ITERATIONS, STRICT, UNBOUNDED, UNDEFINED, UNSETTLED

cdef double LEVELLING = acceptance.LEVELLING
cdef int MAX_EXTENSIONS = acceptance.MAX_EXTENSIONS
cdef int MAX_CORRECTIONS = acceptance.MAX_CORRECTIONS
cdef double CLOSE = scales.CLOSE
cdef double HUGE = stopping.HUGE
cdef double ENORMOUS = stopping.ENORMOUS
cdef int IDLE_ITERATIONS = stopping.IDLE_ITERATIONS
# A run that needs more iterations than this is no common case, and gains from all that a single run can do.
cdef int MOST_ITERATIONS = 100
# A run is on its way to infinity if x has grown by the first factor, and by the second over the later half of
# those iterations, in which f has fallen by less than `LEVELLING` of itself.
cdef double FAR_AWAY = 1e3
cdef double STILL_GROWING = 3.0


cdef inline void swap(Point* a, Point* b) noexcept nogil:
    a[0], b[0] = b[0], a[0]


cdef class DenseRun:
    """It makes its work space once, and then solves one problem after another."""

    def __init__(self, TracedFunction function, CompiledStrategy strategy, backend, gtol, double maxiter):
        self.n = function.n
        self.function = function
        self.strategy = strategy
        self.gtol = -1.0 if gtol is None else gtol
        self.maxiter = maxiter
        self.model = DenseModel(function, backend)
        self.verdict = DenseVerdict(self.model)
        self._reached = self.model.new_point()
        self._further = self.model.new_point()
        self._typical = self.model.algebra.workspace.doubles(self.n)
        self._step = self.model.algebra.workspace.doubles(self.n)
        self._slope = self.model.algebra.workspace.doubles(self.n)

    cdef int solve(self, const double* start, const double* lower, const double* upper) except -1 nogil:
        """Returns an `Ending`. The model is left at the best point."""
        cdef Point* first = &self._reached
        self.model.set_bounds(lower, upper)
        self._start = start
        self.iterations = 0
        self._idle = 0
        self._is_diverging = False
        copy(first.x, start, self.n)
        first.value = self.function.value(start)
        if isnan(first.value):
            return UNSETTLED if self.function.is_lost or self.model.has_bounds else UNDEFINED
        if not self.function.find_gradient(start, first.gradient):
            return UNSETTLED
        if not self.function.find_curvature(start, first.hessian, first.third):
            return UNSETTLED
        self._first_value = first.value
        self._middle_value = first.value
        self.model.move_to(first)
        find_sizes(self._typical, start, self._first_value, self.model.gradient, self.model.diagonal, self.n)
        self._reach = max(1.0, largest(start, self.n), largest(self._typical, self.n))
        self.record(NAN, NAN, 0.0, False, True)
        cdef int ending = self._iterate() or self._find_ending()
        return UNSETTLED if self.function.is_lost else ending

    cdef int record(self, double sigma, double rho, double length, bint found, bint accepted) except -1 nogil:
        """Called at the start and after each iteration, for a subclass that keeps the history."""
        return 0

    cdef int _iterate(self) except -1 nogil:
        """Returns MAX_ITERATIONS, or else zero."""
        cdef double rho
        self.strategy.start(self.model, self._typical)
        while True:
            # Step 1: termination.
            if self._stops():
                return 0
            if self.iterations >= self.maxiter:
                return MAX_ITERATIONS
            if self.iterations == MOST_ITERATIONS:
                return 0
            self.iterations += 1

            # Step 2: the model phase.
            if not self.strategy.propose(self.model):
                return self.record(INFINITY, -INFINITY, 0.0, False, False)

            # Step 3: acceptance of the trial point.
            rho = self._judge()
            copy(self._step, self.model.trial.step, self.n)
            if rho >= self.strategy.eta:
                add_multiple(self._step, self._reached.x, -1.0, self.model.x, self.n)
                self.model.move_to(&self._reached)

            # Step 4: the update of sigma.
            self.strategy.update(self.model.trial, rho)
            self.record(
                self.model.trial.sigma, rho, length_of(self._step, self.n), True, rho >= self.strategy.eta
            )

    cdef bint _stops(self) except -1 nogil:
        cdef double length = length_of(self.model.x, self.n)
        cdef double growth = length / self._reach
        if self.iterations == MOST_ITERATIONS // 2:
            self._halfway_length = length
            self._halfway_value = self.model.point.value
        if growth <= sqrt(HUGE):
            self._middle_value = self.model.point.value
        self._is_diverging = growth > ENORMOUS or (growth > HUGE and not self.model.has_newton_step())
        if self._is_diverging or self._idle >= IDLE_ITERATIONS or self.function.is_lost:
            return True
        if self.model.gradient_norm <= max(self.gtol, 0.0):
            return True
        if self.gtol >= 0.0 or not self.model.has_newton_step():
            return False
        return is_resolved(self.model.newton_step, self.model.x, self.n)

    cdef double _judge(self) except? -1.5 nogil:
        """rho. If the trial is accepted, `_reached` is the next iterate, with its derivatives."""
        cdef Point* reached = &self._reached
        cdef double value = self.model.point.value
        cdef double expected = self.model.trial.taylor_decrease
        cdef const double* sizes = self.verdict.sizes_from(self._typical)
        cdef double length = largest_share(self.model.trial.step, sizes, self.n)
        self.model.step_from(self.model.x, self.model.trial.step, reached.x)
        reached.value = self.function.value(reached.x)
        if isnan(reached.value):
            self._idle = self._idle + 1 if length <= EPS else 0
            return -INFINITY
        cdef double rho = (value - reached.value) / expected if expected > 0.0 else -INFINITY
        cdef bint in_noise = max(expected, fabs(value - reached.value)) <= rounding_of(value, EPS)
        # Over a step this short the model is right, so a failure is the noise of f.
        in_noise = in_noise or (rho < self.strategy.eta and length <= CLOSE)
        self._idle = self._idle + 1 if in_noise or length <= EPS else 0
        if in_noise:
            if not self._gradient_falls():
                self._idle = IDLE_ITERATIONS
                return 0.0
            rho = 1.0
        elif rho < self.strategy.eta:
            return rho
        else:
            self._extend(rho)
            if not self._correct():
                return -INFINITY
        return rho if self.function.find_curvature(reached.x, reached.hessian, reached.third) else -INFINITY

    cdef bint _gradient_falls(self) except -1 nogil:
        """At the point reached, in the norm of the model's inverse Hessian."""
        if not self.function.find_gradient(self._reached.x, self._reached.gradient):
            return False
        self.model.trial.factor.solve(self.model.gradient, self._step)
        cdef double before = inner(self.model.gradient, self._step, self.n)
        self.model.free_part(&self._reached, self._slope)
        self.model.trial.factor.solve(self._slope, self._step)
        return inner(self._slope, self._step, self.n) < before

    cdef int _extend(self, double rho) except -1 nogil:
        """Go on to the last of the strategy's further steps up to which f keeps falling."""
        cdef double gain
        self.strategy.plan_extensions(self.model, rho)
        for _ in range(MAX_EXTENSIONS):
            if not self.strategy.next_extension(self._step):
                break
            self.model.step_from(self.model.x, self._step, self._further.x)
            self._further.value = self.function.value(self._further.x)
            gain = self._reached.value - self._further.value
            if not gain > rounding_of(self._reached.value, EPS):
                break
            swap(&self._reached, &self._further)
            if gain < LEVELLING * (self.model.point.value - self._reached.value):
                break
        return 0

    cdef bint _correct(self) except -1 nogil:
        """Go on to the last of its corrections up to which f does not rise. False if it has no gradient."""
        cdef Point* reached = &self._reached
        cdef Point* further = &self._further
        if not self.function.find_gradient(reached.x, reached.gradient):
            return False
        for _ in range(MAX_CORRECTIONS):
            if not self.strategy.may_correct():
                break
            self.model.free_part(reached, self._slope)
            if self.gtol >= 0.0 and length_of(self._slope, self.n) <= self.gtol:
                break
            if not self.strategy.correction(self.model.trial, self._slope, self._step):
                break
            self.model.step_from(reached.x, self._step, further.x)
            further.value = self.function.value(further.x)
            if not further.value <= reached.value + rounding_of(reached.value, EPS):
                break
            if not self.function.find_gradient(further.x, further.gradient):
                break
            swap(reached, further)
        return True

    cdef int _find_ending(self) except -1 nogil:
        cdef double value = self.model.point.value
        cdef double first = self._first_value
        if self._is_diverging:
            return UNBOUNDED if keeps_falling(first, self._middle_value, value) else UNSETTLED
        cdef bint within_gtol = self.model.gradient_norm <= self.gtol
        if (within_gtol or self.gtol < 0.0) and self.verdict.is_strict(self._typical, within_gtol):
            return STRICT
        if self._is_running_away() or self.verdict.has_levelled(self._start, first - value):
            return FLAT
        return UNSETTLED

    cdef bint _is_running_away(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double value = self.model.point.value
        if self.iterations < MOST_ITERATIONS:
            return False
        for j in range(self.n):
            if fabs(self.model.upper[j] if self.model.x[j] > 0.0 else self.model.lower[j]) < INFINITY:
                return False
        cdef double length = length_of(self.model.x, self.n)
        if length < max(FAR_AWAY * self._reach, STILL_GROWING * self._halfway_length):
            return False
        return self._halfway_value - value <= LEVELLING * min(fabs(value), self._first_value - value)
