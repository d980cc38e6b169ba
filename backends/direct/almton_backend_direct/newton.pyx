"""Stage 2: Newton's method inside the convex set C on which M(s) = Q + T[s] is positive definite."""

from libc.math cimport INFINITY, fabs, sqrt

from almton_core.linalg.algebra cimport Algebra, Tensor, algebra_for, tensor_for
from almton_core.linalg.strips cimport clear, copy
from almton_core.linalg.vectors cimport add_multiple, address, contiguous, inner
from almton_core.taylor cimport compiled
from almton_core.taylor.stationarity cimport is_negligible

cdef enum Ending:
    AT_MINIMIZER
    BELOW_BOUND
    AT_EDGE
    NOT_INSIDE

FOUND = AT_MINIMIZER
NONE = BELOW_BOUND
JAMMED = AT_EDGE
OUTSIDE = NOT_INSIDE

# The squared relative decrement at which Newton's method takes its last step.
cdef double TOLERANCE = 1e-16
# Ordinary models take 3 to 5 iterations.
cdef int MAX_ITERATIONS = 40
# A step is halved this often to stay inside C, and this many steps may be cut short, before it is a jam.
cdef int MAX_HALVINGS = 8
cdef int MAX_SHORT_STEPS = 4
# Where psi has no minimum along the step, go this share of the way to its inflection.
cdef double TO_INFLECTION = 0.75
# A decrement that keeps more than this share of the last has stopped falling. Below this relative residual,
# the cause is rounding.
cdef double STAGNANT = 0.25
cdef double ROUNDING_FLOOR = 1e-11
# psi(s*) >= psi(s) - 2/3 lambda^2, with room for the error in lambda^2 from an ill-conditioned M...
cdef double BOUND_FACTOR = 0.7
# ...and for rounding in psi, relative to its terms.
cdef double BOUND_SLACK = 1e-9


cdef int iterate(
    Algebra algebra, Tensor T, const double* g, const double* Q, double* s, double* bound, double tolerance
) except -1 nogil:
    """Move s, and raise the lower `bound` on psi(s*). Returns an `Ending`.

    It ends when the squared decrement lambda^2 is at most `tolerance` * s.Ms. The last step, which is
    taken unseen, squares that ratio again.
    """
    cdef Py_ssize_t n = algebra.n
    cdef double* M = algebra.matrices[0]
    cdef double* moved = algebra.matrices[1]
    cdef double* change = algebra.matrices[2]
    cdef double* product = algebra.vectors[0]
    cdef double* residual = algebra.vectors[1]
    cdef double* uphill = algebra.vectors[2]
    cdef double decrement, slope, base, energy, value, bend, t
    cdef double previous = INFINITY
    cdef int short_steps = 0
    cdef bint is_short
    cdef bint is_at_zero = not inner(s, s, n)
    if not is_at_zero:
        T.contract(algebra, s, M)
        add_multiple(M, M, 1.0, Q, algebra.size)
    else:
        copy(M, Q, algebra.size)
    if not algebra.factor.take(M, 0.0, NULL):
        return NOT_INSIDE
    for _ in range(MAX_ITERATIONS):
        if is_at_zero:
            clear(residual, n)
            clear(product, n)
            is_at_zero = False
        else:
            algebra.multiply(Q, s, residual)
            algebra.multiply(M, s, product)
        base = inner(s, residual, n)
        energy = inner(s, product, n)
        add_multiple(residual, residual, 1.0, product, n)
        add_multiple(residual, g, 0.5, residual, n)
        algebra.factor.solve(residual, uphill)
        decrement = inner(residual, uphill, n)
        if decrement <= tolerance * energy:
            add_multiple(s, s, -1.0, uphill, n)
            return AT_MINIMIZER
        if decrement > STAGNANT * previous:
            if is_negligible(algebra, Q, M, residual, NULL, s, ROUNDING_FLOOR):
                return AT_MINIMIZER
        slope = inner(g, s, n)
        value = slope + base / 3.0 + energy / 6.0
        if value < bound[0] - BOUND_SLACK * (fabs(slope) + fabs(base) + energy):
            return BELOW_BOUND
        if short_steps > MAX_SHORT_STEPS or not decrement < INFINITY:
            break
        bound[0] = max(bound[0], value - BOUND_FACTOR * decrement)
        previous = decrement

        # Along the step, psi' = lambda^2 (t - 1 - bend t^2 / 2).
        T.contract(algebra, uphill, change)
        algebra.multiply(change, uphill, product)
        bend = inner(uphill, product, n) / decrement
        is_short = not bend < 0.5
        t = TO_INFLECTION / bend if is_short else 2.0 / (1.0 + sqrt(1.0 - 2.0 * bend))
        for _ in range(MAX_HALVINGS):
            add_multiple(moved, M, -t, change, algebra.size)
            if algebra.factor.take(moved, 0.0, NULL):
                break
            t *= 0.5
            is_short = True
        else:
            break
        add_multiple(s, s, -t, uphill, n)
        M, moved = moved, M
        if is_short:
            short_steps += 1
    return AT_EDGE


def newton(cubic, start, double bound):
    """Returns the outcome, the last point, and the best lower bound on psi(s*)."""
    layout = cubic.Q.layout
    cdef Algebra algebra = algebra_for(layout)
    g = contiguous(cubic.g, algebra.n)
    Q = contiguous(cubic.Q.data, algebra.size)
    s = contiguous(start, algebra.n).copy()
    tolerance = max(TOLERANCE, cubic.T.accuracy**2)
    cdef Tensor T = tensor_for(cubic.T, layout)
    outcome = iterate(algebra, T, address(g), address(Q), address(s), &bound, tolerance)
    return outcome, s, bound


cdef class NewtonBackend(compiled.CompiledBackend):
    """This stage alone, which is all that a small cubic gets with `decide=False`."""

    cdef int local_min(
        self, Algebra algebra, Tensor T, const double* g, const double* Q, double* step
    ) except -1 nogil:
        cdef double bound = -INFINITY
        clear(step, algebra.n)
        cdef int ending = iterate(algebra, T, g, Q, step, &bound, TOLERANCE)
        if ending == AT_MINIMIZER:
            return compiled.FOUND
        return compiled.NONE if ending == BELOW_BOUND else compiled.UNDECIDED
