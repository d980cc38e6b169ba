"""The size of each variable at the start of a run."""

from libc.math cimport fabs, sqrt

from ..linalg.vectors cimport address, contiguous, new_vector

# A variable is as good as zero if setting it to zero changes f by less than this share.
cdef double NO_EFFECT = 1e-10
# Such a variable is taken to be at most this many times the change in it that doubles f.
cdef double REACH = 1e3


cdef inline double effect_of(double x, double slope, double curvature) noexcept nogil:
    return fabs(x) * (fabs(slope) + fabs(x) * fabs(curvature))


cdef void find_sizes(
    double* sizes, const double* x, double value, const double* gradient, const double* curvatures,
    Py_ssize_t n,
) noexcept nogil:
    """|x|. A variable that is as good as zero counts as 1, or less if f changes far sooner."""
    cdef Py_ssize_t j
    cdef double reach, most = 0.0
    # Where f is zero, a slope that is only the rounding of a difference would give a size of next to nothing.
    cdef double least_reach = NO_EFFECT if value == 0.0 else 0.0
    for j in range(n):
        most = max(most, effect_of(x[j], gradient[j], curvatures[j]))
    for j in range(n):
        sizes[j] = fabs(x[j])
        if effect_of(x[j], gradient[j], curvatures[j]) <= NO_EFFECT * (most + fabs(value)):
            reach = REACH * (sqrt(fabs(value / curvatures[j])) + fabs(gradient[j] / curvatures[j]))
            sizes[j] = max(sizes[j], min(reach, 1.0) if reach > least_reach else 1.0)


def sizes_at(x, double value, gradient, curvatures):
    cdef Py_ssize_t n = len(x)
    x = contiguous(x, n)
    gradient = contiguous(gradient, n)
    curvatures = contiguous(curvatures, n)
    sizes = new_vector(n)
    find_sizes(address(sizes), address(x), value, address(gradient), address(curvatures), n)
    return sizes
