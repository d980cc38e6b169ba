"""The arithmetic of the test in `curvature`, for single runs and batches alike."""

from libc.math cimport INFINITY, fabs, sqrt

from almton_core.linalg.vectors import generic_direction
from almton_core.verdict import scales as shared

from ..linalg.factors cimport as_factor
from ..linalg.strips cimport EPS, array_of, copy, read_array
from ..linalg.vectors cimport (
    add_multiple,
    address,
    contiguous,
    inner,
    largest_share,
    new_vector,
    scale,
    weighted_squares,
)

cdef double CLEARLY = shared.CLEARLY
cdef double CLOSE = shared.CLOSE
cdef double X_RESOLUTION = shared.X_RESOLUTION
# The share of the predicted rise by which f may miss it.
cdef double ALLOWED_MISS = 0.5
# A test step goes this many times as far as Newton's. An inflection or an asymptote shows itself there.
cdef double BEYOND_NEWTON = 4.0
MISMATCH = ALLOWED_MISS
OVERSHOOT = BEYOND_NEWTON


cdef class StrictTest:
    def __init__(self, Py_ssize_t n):
        self.n = n
        self._generic = generic_direction(n)
        self.generic = address(self._generic)
        self.workspace = Workspace()
        self.uphill = self.workspace.doubles(n)
        self._direction = self.workspace.doubles(n)
        self._step = self.workspace.doubles(n)
        self._product = self.workspace.doubles(n)

    cdef int multiply(self, const double* vector, double* out) except -1 nogil:
        """By the Hessian."""
        raise NotImplementedError

    cdef double change(self, double* step) except? -1.5 nogil:
        """The change in f. The step becomes the one that was really taken, after rounding and bounds."""
        raise NotImplementedError

    cdef bint is_ripple(self, const double* step) except -1 nogil:
        """Whether f along this step may be no more than its own rounding."""
        raise NotImplementedError

    cdef bint is_stationary(self) except -1 nogil:
        """The first inequality. The other tests need the `promise` that it finds."""
        self.solver.solve(self.gradient, self.uphill)
        self.promise = inner(self.gradient, self.uphill, self.n)
        # Differences place a minimizer only to their own accuracy.
        scale(self._step, self.accuracy / CLEARLY + EPS, self.x, self.n)
        return self.promise <= CLEARLY * (self.noise + weighted_squares(self.diagonal, self._step, self.n))

    cdef bint is_confirmed(self, bint within_gtol) except -1 nogil:
        """Both inequalities, along the softest direction and along Newton's step."""
        if not (self.is_stationary() or within_gtol):
            return False
        # A Hessian that overstates some curvature shortens Newton's step there. So unless that step is lost
        # in the last digits of x, its direction is tested too.
        scale(self._step, X_RESOLUTION, self.x, self.n)
        cdef double last_digits = weighted_squares(self.diagonal, self._step, self.n)
        cdef bint is_resolved = within_gtol or self.promise <= last_digits
        if not self._find_softest(self._direction):
            return False
        if not self.rises_as_predicted(self._direction):
            return False
        return (self.promise <= self.noise and is_resolved) or self.rises_as_predicted(self.uphill)

    cdef bint _find_softest(self, double* soft) except -1 nogil:
        """A direction of about the least curvature. False if that curvature is within the Hessian's error."""
        cdef Py_ssize_t j, n = self.n
        cdef bint is_free
        # One step of inverse iteration leans towards the lowest eigenvector of H scaled to a unit diagonal.
        for j in range(n):
            is_free = self.free == NULL or self.free[j]
            soft[j] = self.generic[j] * sqrt(fabs(self.diagonal[j])) if is_free else 0.0
        self.solver.solve(soft, soft)
        self.multiply(soft, self._product)
        if not weighted_squares(self.errors, soft, n) < inner(soft, self._product, n) < INFINITY:
            return False
        # A second leans towards the variables that have the least effect on f for their size.
        cdef double length = largest_share(soft, self.sizes, n)
        for j in range(n):
            soft[j] = soft[j] / self.sizes[j] / (length * self.sizes[j])
        self.solver.solve(soft, soft)
        return True

    cdef bint rises_as_predicted(self, const double* direction) except -1 nogil:
        """The second inequality, both ways along a direction. One of zero has nothing to show."""
        cdef Py_ssize_t j, n = self.n
        cdef double* unit = self._direction
        cdef double most = 0.0
        cdef double length = largest_share(direction, self.sizes, n)
        if length == 0.0:
            return True
        for j in range(n):
            unit[j] = direction[j] / length
        self.multiply(unit, self._product)
        cdef double curvature = inner(unit, self._product, n)
        if not 0.0 < curvature < INFINITY:
            return False
        # The shortest step whose rise is clear of the noise, of the rounding of x, and of Newton's promise.
        for j in range(n):
            self._step[j] = unit[j] * sqrt(fabs(self.diagonal[j]))
            most = max(most, fabs(self._step[j]))
        for j in range(n):
            self._step[j] = EPS * self.x[j] * (self._step[j] / most)
        cdef double blur = self.noise + weighted_squares(self.diagonal, self._step, n)
        cdef double shortest = BEYOND_NEWTON * sqrt((CLEARLY * blur + fabs(self.promise)) / curvature)
        if shortest <= 1.0 and self._holds_at(max(shortest, CLOSE)):
            return True
        # f may stop being a parabola sooner than CLOSE, as when x is a date or lies near an edge. But the
        # bottom of one ripple of f's rounding is such a parabola too, so the rise must then go on beyond it.
        if not (shortest <= CLOSE and self._holds_at(shortest)):
            return False
        scale(self._step, CLOSE, unit, n)
        return not self.is_ripple(self._step)

    cdef bint _holds_at(self, double length) except -1 nogil:
        cdef double miss, rise
        for _ in range(2):
            scale(self._step, length, self._direction, self.n)
            miss = self.miss(self._step, &rise)
            if not fabs(miss) <= max(ALLOWED_MISS * rise, self.noise):
                return False
            # With unequal lengths on the two sides, a rise as the fourth power cannot pass for a parabola.
            length *= -2.0
        return True

    cdef double miss(self, double* step, double* rise) except? -1.5 nogil:
        """By how much f misses the quadratic model after this step. `rise` is that model's second term."""
        cdef double change = self.change(step)
        self.multiply(step, self._product)
        rise[0] = 0.5 * inner(step, self._product, self.n)
        return change - inner(self.gradient, step, self.n) - rise[0]


cdef class ModelTest(StrictTest):
    """The test of a single run's model, in the directions that `solve` covers."""

    cdef object scales, model, hessian, _arrays

    def __init__(self, scales, model, solve, double noise):
        cdef Py_ssize_t j, n = len(model.x)
        cdef bint* free
        StrictTest.__init__(self, n)
        self.scales = scales
        self.model = model
        self.hessian = model.hessian
        self.solver = as_factor(solve, n)
        self.noise = noise
        self.accuracy = scales.accuracy
        self._arrays = [
            contiguous(each, n)
            for each in (model.x, model.gradient, self.hessian.diagonal(), scales.size(model.x))
        ]
        self.x = address(self._arrays[0])
        self.gradient = address(self._arrays[1])
        self.diagonal = address(self._arrays[2])
        self.sizes = address(self._arrays[3])
        if model.free is not None:
            mask = contiguous(model.free, n)
            free = self.workspace.flags(n)
            for j in range(n):
                free[j] = address(mask)[j] != 0.0
            self.free = free

    cdef int multiply(self, const double* vector, double* out) except -1 nogil:
        with gil:
            return read_array(out, self.hessian @ array_of(vector, self.n), self.n)

    cdef double change(self, double* step) except? -1.5 nogil:
        with gil:
            x = new_vector(self.n)
            add_multiple(address(x), self.x, 1.0, step, self.n)
            point = self.model.probe(x)
            x = contiguous(point.x, self.n)
            add_multiple(step, address(x), -1.0, self.x, self.n)
            return point.value - self.model.value

    cdef bint is_ripple(self, const double* step) except -1 nogil:
        with gil:
            changes = list(shared.changes_along(self.model, array_of(step, self.n)))
            return self.scales.is_ripple(self.model, changes, self.noise)

    def stationary(self):
        return self.is_stationary()

    def confirmed(self, errors, bint within_gtol):
        errors = contiguous(errors, self.n)
        self.errors = address(errors)
        return self.is_confirmed(within_gtol)

    def newton_step(self):
        """Turned round, as `stationary` has found it."""
        return array_of(self.uphill, self.n)

    def rises_along(self, direction):
        direction = contiguous(direction, self.n)
        return self.rises_as_predicted(address(direction))

    def miss_after(self, step):
        cdef double rise
        step = contiguous(step, self.n)
        copy(self._step, address(step), self.n)
        return self.miss(self._step, &rise)
