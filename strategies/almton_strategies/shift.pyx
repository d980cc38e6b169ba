"""Choosing sigma from a radius by factorizations alone, after Moré and Sorensen."""

from libc.math cimport INFINITY, fabs, sqrt

from almton_core.linalg.strips cimport EPS, TINY, largest
from almton_core.linalg.vectors cimport inner, length_of, multiply_entries

# A step within this factor of the radius is near enough: the cubic term will change it anyway.
cdef double RADIUS_SLACK = 1.25
# Each factorization halves the logarithm of the bracket at least, so this is rarely approached.
cdef int MAX_FACTORIZATIONS = 40
# The bracket is closed when its ends are within this factor: the gradient misses the lowest curvature.
cdef double CLOSED_BRACKET = 1.1
# With a singular Hessian, a smaller share of |g| / radius would let rounding steer along its null space.
cdef double LEAST_PULL = 1e-5
# With no lower end to the bracket, the search drops by this factor.
cdef double DROP = 1e-3


cdef int find_shift(CompiledModel model, Sizes sizes, double radius, Shift* found) except -1 nogil:
    """About the least sigma at which A = H + 2 sigma diag(weights) is definite and A^-1 g fits the radius.

    The search starts from the sigma that is in `found`.
    """
    cdef Py_ssize_t n = sizes.n
    cdef double* step = model.algebra.vectors[0]
    cdef double* pushed = model.algebra.vectors[1]
    cdef double length, bound
    cdef double shift = 2.0 * found.sigma
    found.newton_length = sizes.length(model.newton_step) if model.has_newton_step() else INFINITY
    if found.newton_length <= RADIUS_SLACK * radius:
        found.sigma = 0.0
        found.length = found.newton_length
        return 0
    multiply_entries(step, model.gradient, sizes.sizes, n)
    cdef double pull = length_of(step, n) / radius
    cdef double low = 0.0
    cdef double high = pull + TINY
    if not model.has_newton_step():
        bound_eigenvalues(model, sizes, &bound)
        low = max(EPS * bound, LEAST_PULL * pull)
        high += 2.0 * bound
    found.length = radius
    for _ in range(MAX_FACTORIZATIONS):
        if not low < shift < high:
            shift = sqrt(low) * sqrt(high) if low > 0.0 else DROP * high
        if not model.algebra.factor.take(model.hessian, shift, sizes.weights):
            low = shift
        else:
            model.algebra.factor.solve(model.gradient, step)
            length = sizes.length(step)
            if length > RADIUS_SLACK * radius:
                low = shift
            else:
                high = shift
                found.length = length
                if length * RADIUS_SLACK >= radius:
                    break
            # Newton's method on 1 / length, which is nearly linear in the shift.
            multiply_entries(pushed, sizes.weights, step, n)
            model.algebra.factor.solve(pushed, step)
            shift += (length / radius - 1.0) * length * length / inner(pushed, step, n)
        if high <= CLOSED_BRACKET * low:
            break
    found.sigma = 0.5 * high
    return 0


cdef int bound_eigenvalues(CompiledModel model, Sizes sizes, double* bound) except -1 nogil:
    """Those of diag(sizes) H diag(sizes), by Gershgorin's theorem."""
    cdef Py_ssize_t i
    cdef double* absolute = model.algebra.matrices[0]
    cdef double* sums = model.algebra.vectors[0]
    for i in range(model.algebra.size):
        absolute[i] = fabs(model.hessian[i])
    model.algebra.multiply(absolute, sizes.sizes, sums)
    multiply_entries(sums, sums, sizes.sizes, sizes.n)
    bound[0] = largest(sums, sizes.n)
    return 0
