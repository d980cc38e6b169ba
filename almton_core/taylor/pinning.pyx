"""The cubic's minimizer within a box: pin the variables that cross a bound, and solve for the rest.

If that fails the strategy raises sigma, and as that grows the step becomes the projected gradient's.
"""

from libc.math cimport INFINITY, fabs

from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.taylor.certificate import Certificate
from almton_core.taylor.cubic import Cubic

from ..linalg.algebra cimport algebra_for, tensor_for
from ..linalg.strips cimport array_of, clipped, copy, mask_of, read_array
from ..linalg.vectors cimport add_multiple, address, contiguous, inner, new_vector

# Each round pins every variable that crosses, so few are needed. The last one's step is cut to the box.
cdef int MAX_ROUNDS = 8


cdef double stiffness(double curvature, double slope, double x) noexcept nogil:
    """A positive diagonal entry, in its own units, for a variable that is cut off from the rest."""
    cdef double entry = fabs(curvature) + fabs(slope / (x if x else 1.0))
    return entry if 0.0 < entry < INFINITY else 1.0


def restricted(matrix, free, gradient, x):
    """The matrix for the free variables."""
    cdef Py_ssize_t j, n = len(x)
    curvatures = contiguous(matrix.diagonal(), n)
    gradient = contiguous(gradient, n)
    x = contiguous(x, n)
    entries = new_vector(n)
    for j in range(n):
        address(entries)[j] = stiffness(address(curvatures)[j], address(gradient)[j], address(x)[j])
    return matrix.restricted(free, entries)


cdef class Pinning:
    cdef int prepare(self, Algebra algebra) except -1:
        self.algebra = algebra
        self.free = algebra.workspace.flags(algebra.n)
        self._low = algebra.workspace.doubles(algebra.n)
        self._high = algebra.workspace.doubles(algebra.n)
        self._first = algebra.workspace.doubles(algebra.n)
        self._pins = algebra.workspace.doubles(algebra.n)
        self._slope = algebra.workspace.doubles(algebra.n)
        self._rest = algebra.workspace.doubles(algebra.n)
        self._matrix = algebra.workspace.doubles(algebra.size)
        return 0

    cdef bint crosses(
        self, const double* x, const double* lower, const double* upper, const double* step
    ) noexcept nogil:
        """Whether the step leaves this box, which `pin` then keeps to."""
        cdef Py_ssize_t j
        cdef bint leaves = False
        for j in range(self.algebra.n):
            self._low[j] = lower[j] - x[j]
            self._high[j] = upper[j] - x[j]
            if step[j] < self._low[j] or step[j] > self._high[j]:
                leaves = True
        return leaves

    cdef double pin(self, Tensor T, const double* g, const double* Q, double* step) except? -1.5 nogil:
        """Turn the unconstrained minimizer into a step within the box. Returns the cubic's value there."""
        cdef Py_ssize_t j, n = self.algebra.n
        cdef bint has_new_pins
        copy(self._first, step, n)
        for j in range(n):
            self.free[j] = True
        for _ in range(MAX_ROUNDS):
            has_new_pins = False
            for j in range(n):
                if step[j] < self._low[j] or step[j] > self._high[j]:
                    self.free[j] = False
                    has_new_pins = True
                self._pins[j] = 0.0 if self.free[j] else clipped(step[j], self._low[j], self._high[j])
            if not has_new_pins:
                break
            self._move_to(T, g, Q, self._pins)
            if not self.solve_rest(self._slope, self._matrix, self._rest):
                break
            for j in range(n):
                step[j] = self._rest[j] if self.free[j] else self._pins[j]
        for j in range(n):
            step[j] = clipped(step[j], self._low[j], self._high[j])
        cdef double value = self._move_to(T, g, Q, step)
        # Pins that pull against each other can raise the cubic. The first bound on the way is still of use.
        self._stop_at_first_bound(self._first)
        cdef double short_value = self._move_to(T, g, Q, self._first)
        if short_value < value:
            copy(step, self._first, n)
            return short_value
        return value

    cdef double _move_to(
        self, Tensor T, const double* g, const double* Q, const double* s
    ) except? -1.5 nogil:
        """The cubic's value at s. Its gradient and Hessian there are left in `_slope` and `_matrix`."""
        cdef Py_ssize_t n = self.algebra.n
        cdef double* Qs = self.algebra.vectors[0]
        cdef double* Tss = self.algebra.vectors[1]
        T.contract(self.algebra, s, self._matrix)
        self.algebra.multiply(self._matrix, s, Tss)
        self.algebra.multiply(Q, s, Qs)
        add_multiple(self._matrix, self._matrix, 1.0, Q, self.algebra.size)
        add_multiple(self._slope, g, 1.0, Qs, n)
        add_multiple(self._slope, self._slope, 0.5, Tss, n)
        return inner(s, g, n) + inner(s, Qs, n) / 2.0 + inner(s, Tss, n) / 6.0

    cdef void _stop_at_first_bound(self, double* step) noexcept nogil:
        cdef Py_ssize_t j
        cdef double inside, least = 1.0
        for j in range(self.algebra.n):
            inside = clipped(step[j], self._low[j], self._high[j])
            if inside != step[j]:
                least = min(least, inside / step[j])
        for j in range(self.algebra.n):
            inside = clipped(step[j], self._low[j], self._high[j])
            step[j] = inside if inside != step[j] and inside / step[j] == least else least * step[j]

    cdef bint solve_rest(self, const double* slope, const double* matrix, double* step) except -1 nogil:
        """Whether the cubic with this gradient and Hessian has a minimizer in the `free` variables."""
        raise NotImplementedError


cdef class PinningByCalls(Pinning):
    """`local_min` takes a `Cubic`. `solver` is from the last certificate."""

    cdef object third, x, local_min, solver

    cdef bint solve_rest(self, const double* slope, const double* matrix, double* step) except -1 nogil:
        with gil:
            free = mask_of(self.free, self.algebra.n)
            gradient = array_of(slope, self.algebra.n)
            hessian = SymmetricMatrix(self.algebra.layout, array_of(matrix, self.algebra.size))
            hessian = restricted(hessian, free, gradient, self.x)
            gradient[~free] = 0.0
            rest = self.local_min(Cubic(gradient, hessian, self.third.restricted(free)))
            if isinstance(rest, str):
                return False
            read_array(step, rest.step, self.algebra.n)
            self.solver = rest.solve
            return True


def pinned(cubic, found, x, box, local_min):
    """A certificate for a step within the box, from that of the unconstrained minimizer; or an outcome."""
    if box.admits(x, found.step):
        return found
    cdef PinningByCalls pinning = PinningByCalls()
    layout = cubic.Q.layout
    pinning.prepare(algebra_for(layout))
    pinning.third = cubic.T
    pinning.x = x
    pinning.local_min = local_min
    pinning.solver = found.solve
    x, lower, upper, g, step = [
        contiguous(each, layout.n) for each in (x, box.lower, box.upper, cubic.g, found.step.copy())
    ]
    Q = contiguous(cubic.Q.data, layout.size)
    pinning.crosses(address(x), address(lower), address(upper), address(step))
    value = pinning.pin(tensor_for(cubic.T, layout), address(g), address(Q), address(step))
    return Certificate(step, -value, pinning.solver) if value < 0.0 else "undecided"
