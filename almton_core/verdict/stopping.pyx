# cython: boundscheck=True, wraparound=True
"""When the loop stops. A stop is not yet a status; `decision` gives that.

    converged:   |g| <= gtol;   or, without gtol,   |H^-1 g| <= 2 eps |x|  in every variable

The loop also stops when no more progress can be measured, when f keeps falling short of the prediction by
one factor, and when x or f runs far away. After a failure, `is_unbounded` tells whether f has no lower limit.
"""

from libc.math cimport INFINITY, fabs, floor, isfinite, log10, sqrt

from enum import Enum, auto

from almton_core.linalg.vectors import largest, norm
from almton_core.verdict.scales import NEARBY

from ..linalg.strips cimport EPS, TINY
from ..linalg.vectors cimport address, contiguous

# x is resolved when Newton's step would move each variable by no more than a few last digits.
cdef double RESOLVED = 2.0 * EPS
# The loop stops after this many iterations in a row that gain next to nothing. In f's noise, an iteration
# gains if it takes the gradient below this share of its least so far.
IDLE_ITERATIONS, GRADIENT_PROGRESS = 3, 0.999
# Unless the run is patient, it also stops after this many iterations in f's noise.
NOISY_ITERATIONS = 20
# Iterations in a row without a move. Doubling sigma this often spans 60 decades.
MAX_REFUSALS = 200
# This many ratios rho in a row, all below the first figure and within the second factor of each other,
# suggest that the gradient is too large. A smooth f gives ratios near 1 as the steps shrink.
SHORTFALLS, SHORTFALL, ALIKE = 3, 0.55, 1.25
# Factors by which x has grown. From the first, f may be unbounded. At the second the loop stops unless the
# Hessian is definite, and at the third in any case.
SUSPICIOUS, HUGE, ENORMOUS = 1e6, 1e15, 1e50
# x has crept out along a tail if it had iterates in this many decades of the second half of its growth, and
# the last tenfold growth gave less than this share of f's fall in that half.
CREEPING_DECADES = 3
TAIL_SHARE = 0.1


class Stop(Enum):
    """Why the loop has stopped."""

    STATIONARY = auto()  # within gtol, or Newton's step is below the rounding of x
    NO_PROGRESS = auto()  # no more progress can be measured
    STEADY_SHORTFALL = auto()  # f keeps falling by the same small share of the prediction
    DIVERGING = auto()
    OUT_OF_ITERATIONS = auto()


cdef bint is_resolved(const double* newton_step, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        if not fabs(newton_step[j]) <= RESOLVED * (fabs(x[j]) + TINY):
            return False
    return True


cdef bint keeps_falling(double first, double middle, double last) noexcept nogil:
    """f must be negative, and while x grew over the second half, have fallen half as much as over the first.

    Even -log x does.
    """
    return last < min(0.0, 2.0 * first, middle - 0.5 * (first - middle))


cdef class StoppingRule:
    """Follows one run. If `patient`, a run in f's noise goes on for as long as its gradient falls."""

    cdef readonly object scales, gtol
    cdef bint _patient, _stuck
    cdef double _reach, _lowest, _least_value, _least_gradient, _ignoring_gtol
    cdef int _scale_tests, _noisy, _idle, _tiny, _refused
    cdef list _ratios

    def __init__(self, scales, start, gtol, bint patient):
        self.scales = scales
        self.gtol = gtol
        self._patient = patient or gtol is not None
        self._reach = max(1.0, largest(start.x), largest(scales.typical))
        self._lowest = -(ENORMOUS**2) * max(1.0, abs(start.value) + start.gradient_norm * self._reach)
        # Only the user's gradient can be wrong, and it is tested at most twice.
        self._scale_tests = 2 if scales.evaluator.oracle.has_users_gradient and not patient else 0
        self.reset(0)

    def reset(self, ignore_gtol):
        """Begin again, and take this many iterations before gtol can stop the loop."""
        self._stuck = False
        self._ignoring_gtol = ignore_gtol
        self._ratios = []
        self._noisy = self._idle = self._tiny = self._refused = 0
        self._least_value = self._least_gradient = INFINITY

    def observe(self, model, trial, double rho, reached, bint in_noise):
        """Take note of an iteration from `model`. It was `in_noise` if f was too noisy to judge its step."""
        scales = self.scales
        self._ignoring_gtol -= 1
        if self._scale_tests:
            self._ratios = [*self._ratios[1 - SHORTFALLS :], rho] if 0.0 < rho < SHORTFALL else []
        self._refused = self._refused + 1 if reached is None else 0
        if trial.step is None or self._refused >= MAX_REFUSALS:
            self._stuck = self._refused >= MAX_REFUSALS or not isfinite(trial.sigma)
        elif reached is not None:
            # Towards a minimum like that of x^4 at 0, steps would go on until underflow. So a step counts as
            # tiny once f and its fall are rounding errors of the run's whole gain.
            fall = INFINITY if in_noise else model.value - reached.value
            gain = scales.gain(model)
            tiny = abs(model.value) <= EPS * gain and fall <= scales.accuracy**2 * gain
            tiny = tiny and scales.relative_length(trial.step, model.x) <= NEARBY
            # A limited memory takes short steps far from any minimum too, and its turn has its own limit.
            self._tiny = self._tiny + 1 if tiny and not (model.is_estimate and model.by_products) else 0
        # A rejected step that is lost in the rounding of x cannot be made any shorter.
        elif (length := scales.relative_length(trial.step, model.x)) <= EPS:
            self._stuck = length <= EPS**2 or bool((model.x + trial.step == model.x).all())
        if in_noise:
            self._least_gradient = min(self._least_gradient, model.gradient_norm)
            falls = reached is not None and reached.gradient_norm <= GRADIENT_PROGRESS * self._least_gradient
            self._noisy += 1
            self._idle = 0 if falls else self._idle + 1
            # If even Newton's own step does not lower the gradient, a regularized one will not.
            self._stuck |= reached is None and trial.sigma == 0.0
            self._stuck |= self._noisy >= NOISY_ITERATIONS and not self._patient
        elif reached is not None and reached.value < self._least_value:
            self._noisy = self._idle = 0
            self._least_value = reached.value
            self._least_gradient = INFINITY
        self._stuck |= max(self._idle, self._tiny) >= IDLE_ITERATIONS

    def check(self, model):
        """The reason to stop at this iterate, if there is one."""
        if self._stuck or model.is_exhausted:
            return Stop.NO_PROGRESS
        if model.gradient_norm <= (0.0 if self.gtol is None or self._ignoring_gtol > 0 else self.gtol):
            return Stop.STATIONARY
        if len(self._ratios) == SHORTFALLS and max(self._ratios) < ALIKE * min(self._ratios):
            self._scale_tests -= 1
            return Stop.STEADY_SHORTFALL
        if self.gtol is None and model.newton_step is not None:
            x = contiguous(model.x, len(model.x))
            step = contiguous(model.newton_step, len(x))
            if is_resolved(address(step), address(x), len(x)):
                return Stop.STATIONARY
        growth = norm(model.x) / self._reach
        if growth > ENORMOUS or ((growth > HUGE or model.value < self._lowest) and model.newton_step is None):
            return Stop.DIVERGING
        return None

    def is_unbounded(self, model, history):
        """Whether x or f has run far away, and f has not begun to level off."""
        growth = largest(model.x) / self._reach
        if model.value < self._lowest or growth < SUSPICIOUS:
            return model.value < self._lowest
        # Halfway is on a logarithmic scale. Unless x is beyond HUGE, the first iterate past halfway marks the
        # middle, so that one leap to a distant valley, as in a fit through dates, does not count.
        halfway = sqrt(growth) * self._reach
        last = max([i for i, row in enumerate(history) if largest(row.x) <= halfway])
        middle = history[last + 1 if growth < HUGE else last].fun
        # The first half begins where x began to grow. A start high up a wall would dwarf all later falls.
        first = min([row.fun for row in history[: last + 1] if largest(row.x) <= self._reach])
        return keeps_falling(first, middle, model.value)

    def has_crept_away(self, model, history):
        """Whether x has grown far, step by step, while f levelled off. Rounding then ends the run."""
        growth = largest(model.x) / self._reach
        if growth < SUSPICIOUS:
            return False
        halfway = sqrt(growth) * self._reach
        decades = {floor(log10(largest(row.x))) for row in history if largest(row.x) > halfway}
        middle = min([row.fun for row in history if largest(row.x) <= halfway])
        late = min([row.fun for row in history if largest(row.x) <= 0.1 * largest(model.x)])
        return len(decades) >= CREEPING_DECADES and late - model.value < TAIL_SHARE * (middle - model.value)
