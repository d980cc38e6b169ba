from .derivatives cimport Derivatives
from .gauss_newton cimport GaussNewton, Step
from .problem cimport Point, Problem
from .progress cimport Progress


# How steps are measured: against each parameter's magnitude, by their effect on the residuals, or plainly.
cdef enum Metric:
    RELATIVE
    BY_EFFECT
    PLAIN

# What the model's Jacobian is: that of an earlier point, or the cheapest or the most accurate at this one.
cdef enum Quality:
    STALE
    ESTIMATED
    MEASURED


cdef class Descent:
    cdef Problem problem
    cdef Derivatives derivatives
    cdef GaussNewton model
    # None for a descent on the side, which leaves no history.
    cdef Progress progress
    cdef Py_ssize_t n
    # Always the best so far.
    cdef Point point
    cdef Quality quality
    # Whether the linear model has ever failed it, so that other steps might end elsewhere.
    cdef bint has_wandered
    # Set after `begin`, by a caller who has no use for a cost above this.
    cdef double goal
    cdef Metric _metric
    cdef double _first_radius, _floor
    cdef bint _lands
    cdef double* _magnitudes
    cdef double* _sizes
    cdef Step _step
    cdef Point _trial, _other
    cdef double* _linear
    cdef double* _strip
    cdef double* _bent
    cdef double* _change

    cdef bint begin(self, Metric metric, const double* magnitudes, const double* sizes) except -1 nogil
    cdef bint linearize(self, Quality quality) except -1 nogil
    cdef int move_to(self, Point* point) except -1 nogil
    cdef int record_move(self, const double* before, double sigma) except -1 nogil
    cdef bint run(self, Quality quality, double last_gain, Py_ssize_t most, bint may_leap) except -1 nogil
    cdef int record(self, double sigma, double rho, const double* move, bint accepted) except -1 nogil
    cdef void _resize(self) noexcept nogil
    cdef bint _advance(self, Quality quality) except -1 nogil
    cdef double _try_step(self, bint is_leap) except? -1.0 nogil
    cdef int _bend(self) except -1 nogil
    cdef double _miss(self) except? -1.0 nogil
    cdef double _effect(self, const double* move) noexcept nogil
    cdef bint _blames_jacobian(self) except -1 nogil
    cdef int _try_zeros(self) except -1 nogil
