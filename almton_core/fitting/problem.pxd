from libc.math cimport fabs, sqrt

from ..linalg.strips cimport EPS, TINY, Workspace, short_dot
from ..problem.losses cimport Loss
from .residuals cimport Residuals
from .tolerances cimport NO_EFFECT, NOISE_LEVELS


# `squares` is r'r. The cost is NaN where the residuals are undefined.
cdef struct Point:
    double* x
    double* r
    double cost
    double squares


cdef class Problem:
    cdef readonly Residuals residuals
    cdef readonly Loss loss
    cdef Workspace workspace
    cdef Py_ssize_t n, stride
    # Whether each residual is known to have unit variance.
    cdef bint is_absolute
    cdef bint is_bounded
    cdef double* lower
    cdef double* upper
    cdef double* start
    # The size of each parameter at the start. A zero says nothing of its unit, so it counts as 1.
    cdef double* typical
    cdef double* generic
    # The parameters that the verdict keeps where they are.
    cdef bint* held
    cdef readonly Py_ssize_t evaluations, jacobians
    cdef public double deadline
    # Has `is_set()`, by which another thread stops the fit.
    cdef public object stop
    cdef double _noise, _cost_at_noise, _work
    cdef bint* _wanted

    cdef void begin(self) noexcept nogil
    cdef int allocate(self, Point* point) except -1
    cdef void assign(self, Point* point, const Point* other) noexcept nogil
    cdef int evaluate(self, Point* point) except -1 nogil
    cdef int evaluate_after(
        self, Point* point, const double* x, double share, const double* move
    ) except -1 nogil
    cdef int sample(self, const double* points, Py_ssize_t count, double* out) except -1 nogil
    cdef double cost_of(self, const double* r) except? -1.0 nogil
    cdef int check_time(self, double grace) except -1 nogil
    cdef bint contains(self, const double* x) noexcept nogil
    cdef Py_ssize_t mark_free(self, const double* x, bint* free) noexcept nogil
    cdef Py_ssize_t count_free(self, const double* x) noexcept nogil
    cdef double longest_share(self, const double* x, const double* move, double of_size) noexcept nogil
    cdef int _count(self, Py_ssize_t evaluations) except -1 nogil
    cdef int _look_up(self) except -1 with gil


cdef inline void swap(Point* first, Point* second) noexcept nogil:
    cdef Point kept = first[0]
    first[0] = second[0]
    second[0] = kept


cdef inline double size_of(Problem problem, const double* x, Py_ssize_t j) noexcept nogil:
    return max(fabs(x[j]), problem.typical[j])


cdef inline double room_of(Problem problem, const double* x, Py_ssize_t j) noexcept nogil:
    """The distance to the nearer bound."""
    return min(problem.upper[j] - x[j], x[j] - problem.lower[j])


cdef inline double variance_at(Problem problem, const Point* point) noexcept nogil:
    """What the sum of squares changes by when chi-square changes by 1."""
    cdef double variance = 2.0 * fabs(point.cost) / max(problem.residuals.count - problem.n, 1)
    return min(variance, 1.0) if problem.is_absolute else variance


cdef inline double scatter_at(Problem problem, const Point* point, double noise) noexcept nogil:
    """The change in r over one standard error. It counts as clear of the model's own noise."""
    return max(sqrt(variance_at(problem, point)), NOISE_LEVELS * noise)


cdef inline double cost_noise(Problem problem, const Point* point, double noise) noexcept nogil:
    """What that noise in r, if it is spread over the residuals, does to the cost."""
    return noise * (sqrt(point.squares / problem.residuals.count) + noise) + 4.0 * EPS * fabs(point.cost)


cdef inline bint has_pattern(Problem problem, const Point* point) noexcept nogil:
    """Whether neighbouring residuals are correlated by twice what chance gives."""
    cdef Py_ssize_t count = problem.residuals.count
    return short_dot(point.r + 1, point.r, count - 1) * sqrt(count) > 2.0 * point.squares


cdef inline double gain(Problem problem, double cost_before, const Point* after) noexcept nogil:
    """The fall in chi-square."""
    return 2.0 * (cost_before - after.cost) / (variance_at(problem, after) + TINY)


cdef inline double measured_noise(Problem problem, const Point* point) noexcept nogil:
    """Noise beyond rounding. What was measured at twice the cost may have gone with the size of r."""
    return problem._noise if point.cost > 0.5 * problem._cost_at_noise else 0.0


cdef inline void note_noise(Problem problem, const Point* point, double noise) noexcept nogil:
    problem._noise = noise
    problem._cost_at_noise = point.cost


cdef inline bint has_no_effect(Problem problem, const Point* point, Py_ssize_t j, double norm) noexcept nogil:
    """Whether a parameter whose column has this norm is all but unfelt."""
    return norm * size_of(problem, point.x, j) <= NO_EFFECT * sqrt(point.squares)
