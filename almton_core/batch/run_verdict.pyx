"""The tests of where a batch's run has stopped. What they cannot settle gets a single run.

A run succeeds only by the strict test of `verdict/curvature.py`, with f's rounding for its noise, and with a
clear slope on each bound that x touches.
"""

from libc.math cimport NAN, fabs

from almton_core.models.model import HESSIAN_ROUNDING
from almton_core.verdict import scales

from ..linalg.factors cimport factor_for
from ..linalg.strips cimport EPS, are_equal, clear
from ..linalg.vectors cimport add_multiple, scale, weighted_squares
from ..verdict.scales cimport rounding_of

cdef double CLEARLY = scales.CLEARLY
cdef double CLOSE = scales.CLOSE
cdef double ACCURACY = scales.accuracy_of(0.0)
cdef double HESSIAN_ERROR = max(ACCURACY, HESSIAN_ROUNDING)
# f is tried beyond the end of a run at these multiples of its whole move.
cdef double[3] BEYOND = [0.1, 1.0, 10.0]


cdef class DenseVerdict(StrictTest):
    def __init__(self, DenseModel model):
        StrictTest.__init__(self, model.n)
        self.model = model
        self.solver = factor_for(model.algebra.layout)
        self.accuracy = ACCURACY
        self._sizes = self.workspace.doubles(self.n)
        self._errors = self.workspace.doubles(self.n)
        self._point = self.workspace.doubles(self.n)
        self.sizes = self._sizes
        self.errors = self._errors
        self.diagonal = model.diagonal
        self.free = model.free

    cdef int multiply(self, const double* vector, double* out) except -1 nogil:
        return self.model.algebra.multiply(self.model.hessian, vector, out)

    cdef double change(self, double* step) except? -1.5 nogil:
        self.model.step_from(self.model.x, step, self._point)
        add_multiple(step, self._point, -1.0, self.model.x, self.n)
        return self.model.function.value(self._point) - self.model.point.value

    cdef bint is_ripple(self, const double* step) except -1 nogil:
        """Only a single run measures the noise, which it would take to say no."""
        return True

    cdef const double* sizes_from(self, const double* typical) noexcept nogil:
        """The length against which a change in each variable is judged."""
        cdef Py_ssize_t j
        for j in range(self.n):
            self._sizes[j] = max(fabs(self.model.x[j]), typical[j])
        return self._sizes

    cdef bint is_strict(self, const double* typical, bint within_gtol) except -1 nogil:
        cdef Py_ssize_t j
        cdef bint has_free = False
        if not self.solver.take_beyond_rounding(self.model.hessian, self.diagonal):
            return False
        self.x = self.model.x
        self.gradient = self.model.gradient
        self.sizes_from(typical)
        scale(self._errors, HESSIAN_ERROR, self.diagonal, self.n)
        # A minimizer at zero is located to a rounding error of its start.
        scale(self._step, EPS, self.sizes, self.n)
        self.noise = rounding_of(self.model.point.value, EPS)
        self.noise += weighted_squares(self.diagonal, self._step, self.n)
        for j in range(self.n):
            has_free = has_free or self.free[j]
        if has_free and not self.is_confirmed(within_gtol):
            return False
        return not self.model.has_bounds or self._rises_off_bounds()

    cdef bint _rises_off_bounds(self) except -1 nogil:
        """Each variable on a bound must be held there by a slope that is clear beside its curvature."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double* room = self._product
        cdef const double* slopes = self.model.point.gradient
        cdef double rounding = rounding_of(self.model.point.value, EPS)
        cdef double rise
        cdef bint touches = False
        for j in range(n):
            room[j] = min(self.sizes[j], self.model.upper[j] - self.model.lower[j])
        clear(self._step, n)
        for j in range(n):
            if not room[j] or (self.x[j] != self.model.lower[j] and self.x[j] != self.model.upper[j]):
                continue
            rise = 0.0
            for i in range(n):
                rise += fabs(self.model.point.hessian[j * n + i]) * room[i] * room[j]
            if self.free[j] or not fabs(slopes[j]) * room[j] > CLOSE * rise + CLEARLY * rounding:
                return False
            self._step[j] = CLOSE * (room[j] if slopes[j] > 0.0 else -room[j])
            touches = True
        return not touches or self.change(self._step) >= -rounding

    cdef bint has_levelled(self, const double* start, double fall) except -1 nogil:
        """Whether f has fallen along the run's whole move, and then neither rises nor falls much further."""
        cdef Py_ssize_t j, k
        cdef const double* x = self.model.x
        cdef double rounding = rounding_of(self.model.point.value, EPS)
        cdef double change
        if not fall > CLEARLY * rounding:
            return False
        for k in range(3):
            for j in range(self.n):
                self._point[j] = x[j] + BEYOND[k] * (x[j] - start[j])
                if not self.model.lower[j] <= self._point[j] <= self.model.upper[j]:
                    return False
            if are_equal(self._point, x, self.n):
                return False
            change = self.model.function.value(self._point) - self.model.point.value
            if not -CLOSE * fall <= change <= rounding:
                return False
        return True

    cdef int write_inverse(self, double* out) except -1 nogil:
        """That of the Hessian of a strict minimizer, with NaN for the variables that are held."""
        cdef Py_ssize_t i, j, n = self.n
        clear(out, n * n)
        for j in range(n):
            out[j * n + j] = 1.0
            self.solver.solve(out + j * n, out + j * n)
            for i in range(n):
                if not (self.free[i] and self.free[j]):
                    out[j * n + i] = NAN
        return 0
