"""The Taylor model of one problem of a batch: small, dense and within its bounds."""

from libc.math cimport INFINITY

from almton_core.linalg.layouts import dense_layout

from ..linalg.algebra cimport Algebra, algebra_for
from ..linalg.factors cimport factor_for
from ..linalg.strips cimport copy, moved_within
from ..linalg.vectors cimport add_multiple, length_of, weighted_squares
from ..taylor.compiled cimport FOUND, CompiledBackend
from ..taylor.pinning cimport stiffness


cdef inline bint is_held(double x, double slope, double lower, double upper) noexcept nogil:
    return (x == lower and slope > 0.0) or (x == upper and slope < 0.0) or lower == upper


cdef Restriction new_restriction(Algebra algebra) except *:
    cdef Py_ssize_t n = algebra.n
    return Restriction(
        algebra.workspace.doubles(n), algebra.workspace.doubles(n * n), algebra.workspace.doubles(n * n * n)
    )


cdef void restrict(
    Restriction* out, const double* x, const double* g, const double* H, const double* T, const bint* free,
    Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, entry
    for i in range(n):
        out.gradient[i] = g[i] if free[i] else 0.0
        for j in range(n):
            entry = i * n + j
            out.hessian[entry] = H[entry] if free[i] and free[j] else 0.0
            for k in range(n):
                out.third[entry * n + k] = T[entry * n + k] if free[i] and free[j] and free[k] else 0.0
        if not free[i]:
            out.hessian[i * n + i] = stiffness(H[i * n + i], g[i], x[i])


cdef DenseTensor new_tensor(Py_ssize_t n):
    cdef DenseTensor tensor = DenseTensor()
    tensor.count = n
    return tensor


cdef CompiledTrial new_trial(Algebra algebra):
    cdef CompiledTrial trial = CompiledTrial()
    trial.step = algebra.workspace.doubles(algebra.n)
    trial.factor = factor_for(algebra.layout)
    return trial


cdef class DensePinning(Pinning):
    """`trial` is left with the factor of the last cubic that was solved."""

    def __init__(self, StepFinder finder, CompiledTrial trial):
        self.prepare(finder.algebra)
        self.finder = finder
        self.trial = trial
        self.rest = new_trial(self.algebra)
        self.tensor = new_tensor(self.algebra.n)
        self.cubic = new_restriction(self.algebra)
        self.tensor.slices = self.cubic.third

    cdef bint solve_rest(self, const double* slope, const double* matrix, double* step) except -1 nogil:
        cdef double* at_step = self.algebra.matrices[0]
        restrict(&self.cubic, self.x, slope, matrix, self.third, self.free, self.algebra.n)
        outcome = self.finder.find(self.tensor, self.cubic.gradient, self.cubic.hessian, 0.0, NULL, self.rest)
        if outcome != FOUND:
            return False
        copy(step, self.rest.step, self.algebra.n)
        self.tensor.contract(self.algebra, step, at_step)
        add_multiple(at_step, at_step, 1.0, self.cubic.hessian, self.algebra.size)
        return self.trial.factor.take(at_step, 0.0, NULL)


cdef class DenseModel(CompiledModel):
    """`point` has the derivatives in all the variables. The strategy sees those in the `free` ones."""

    def __init__(self, TracedFunction function, CompiledBackend backend):
        self.n = function.n
        self.function = function
        self.order = 3
        self.prepare(algebra_for(dense_layout(self.n)))
        self.finder = StepFinder(backend)
        self.finder.prepare(self.algebra)
        self.tensor = new_tensor(self.n)
        self.trial = new_trial(self.algebra)
        self.pinning = DensePinning(self.finder, self.trial)
        self.point = self.new_point()
        self.free = self.algebra.workspace.flags(self.n)
        self._restricted = new_restriction(self.algebra)
        self._regularized = self.algebra.workspace.doubles(self.algebra.size)

    cdef Point new_point(self) except *:
        cdef Restriction room = new_restriction(self.algebra)
        return Point(self.algebra.workspace.doubles(self.n), 0.0, room.gradient, room.hessian, room.third)

    cdef void set_bounds(self, const double* lower, const double* upper) noexcept nogil:
        cdef Py_ssize_t j
        self.lower = lower
        self.upper = upper
        self.has_bounds = False
        self.holds_any = False
        self.solves = 0
        for j in range(self.n):
            self.free[j] = True
            if lower[j] > -INFINITY or upper[j] < INFINITY:
                self.has_bounds = True

    cdef void step_from(self, const double* x, const double* step, double* out) noexcept nogil:
        """x + step, exactly on each bound that the step reaches."""
        cdef Py_ssize_t j
        if not self.has_bounds:
            add_multiple(out, x, 1.0, step, self.n)
            return
        for j in range(self.n):
            out[j] = moved_within(x[j], step[j], self.lower[j], self.upper[j])

    cdef void free_part(self, const Point* point, double* out) noexcept nogil:
        """The gradient at a point, without the variables that a bound holds there."""
        cdef Py_ssize_t j
        for j in range(self.n):
            out[j] = point.gradient[j]
            if self.has_bounds and is_held(point.x[j], point.gradient[j], self.lower[j], self.upper[j]):
                out[j] = 0.0

    cdef void move_to(self, Point* point) noexcept nogil:
        """Take a point with all its derivatives, and leave the old one in its place."""
        cdef Py_ssize_t j
        cdef Point new = point[0]
        point[0] = self.point
        self.point = new
        self.x = new.x
        if self.has_bounds:
            self.holds_any = False
            for j in range(self.n):
                self.free[j] = not is_held(new.x[j], new.gradient[j], self.lower[j], self.upper[j])
                if not self.free[j]:
                    self.holds_any = True
        if self.holds_any:
            restrict(&self._restricted, new.x, new.gradient, new.hessian, new.third, self.free, self.n)
            self.take_derivatives(self._restricted.gradient, self._restricted.hessian)
            self.tensor.slices = self._restricted.third
        else:
            self.take_derivatives(new.gradient, new.hessian)
            self.tensor.slices = new.third
        self.gradient_norm = length_of(self.gradient, self.n)

    cdef bint solve(self, double sigma, const double* weights) except -1 nogil:
        self.solves += 1
        if self.finder.find(self.tensor, self.gradient, self.hessian, sigma, weights, self.trial) != FOUND:
            return False
        if not (self.has_bounds and self.pinning.crosses(self.x, self.lower, self.upper, self.trial.step)):
            return True
        copy(self._regularized, self.hessian, self.algebra.size)
        if sigma:
            self.algebra.add_to_diagonal(self._regularized, 2.0 * sigma, weights)
        self.pinning.x = self.x
        self.pinning.third = self.tensor.slices
        value = self.pinning.pin(self.tensor, self.gradient, self._regularized, self.trial.step)
        self.trial.decrease = -value
        self.trial.taylor_decrease = self.trial.decrease
        if sigma:
            self.trial.taylor_decrease += sigma * weighted_squares(weights, self.trial.step, self.n)
        return self.trial.decrease > 0.0

    cdef int third_along(self, const double* d, double* out) except -1 nogil:
        return self.tensor.contract_twice(self.algebra, d, out)
