from libc.math cimport INFINITY

from .descent cimport Descent
from .gauss_newton cimport DenseGaussNewton
from .problem cimport Point, Problem


# How a profile ends on one side, if it has not first risen.
cdef enum Reach:
    # It is level as far as it was followed, or up to a bound.
    TO_FAR_END
    TO_BOUND
    # It is level up to where the model is undefined, or to where it rises too suddenly to follow.
    TO_UNDEFINED
    TO_WALL
    # Rounding hides whether it is level.
    TO_NOISE
    # It passes 1, and some way before that it has risen.
    TO_CROSSING
    # It rises where J has no higher rank than at the centre.
    TO_FOLD

cdef struct Side:
    Reach reach
    # The last value of the parameter at which chi-square had not risen by 1, and that rise.
    double last
    double last_rise
    # How far from the centre it has first risen. Infinite if it has not.
    double level_up_to
    # How far from the centre the profile passes 1, or meets a wall or a bound. Otherwise infinite.
    double distance


cdef class Profile:
    cdef Problem problem
    cdef Descent main, side
    cdef DenseGaussNewton centre_model, model
    cdef Py_ssize_t n
    # The lowest point, if it `has_lower`: one that is lower than the centre at all to speak of.
    cdef Point lowest
    cdef bint has_lower
    # For each parameter: how far up and down it has moved where chi-square had not risen by 1; and on the
    # last side, how fast it moved at the end, for a relative change in the profiled one, if that was not
    # slowing.
    cdef double* up
    cdef double* down
    cdef double* speeds
    # The soft parameters, and among them the unfelt. Those stay held while another is profiled, or all may.
    cdef bint* soft
    cdef bint* unfelt
    cdef bint holds_all_soft
    cdef double scatter
    # A refit ends once it promises this fall in chi-square, or after so many iterations.
    cdef double last_gain
    cdef Py_ssize_t most_iterations
    cdef Point _last
    cdef double _centre_blur
    cdef double* _tangent
    cdef double* _earlier
    cdef double* _powers
    cdef double* _last_speeds
    cdef double* _mark
    cdef double* _work
    cdef bint* _free

    cdef void begin(self) noexcept nogil
    cdef int walk(
        self, Side* side, Py_ssize_t j, double sign, double error, Py_ssize_t rank_at_folds
    ) except -1 nogil
    cdef double rise_at(self, Py_ssize_t j, double value) except? -1.0 nogil
    cdef bint displace(self) except -1 nogil
    cdef Py_ssize_t rank_at(self, Descent descent) except -1 nogil
    cdef Py_ssize_t rank_of(self, DenseGaussNewton model, Py_ssize_t left_out, double accuracy) noexcept nogil
    cdef Py_ssize_t rank_at_start(self) except -1 nogil
    cdef bint is_lower(self) noexcept nogil
    cdef void _set_out(self, Py_ssize_t j) noexcept nogil
    cdef double _refit(self, Py_ssize_t j, double value) except? -1.0 nogil
    cdef bint _descend(self) except -1 nogil
    cdef double _rise(self, const Point* point, double noise) noexcept nogil
    cdef void _find_tangent(self, DenseGaussNewton model, const double* x, Py_ssize_t j) noexcept nogil
    cdef void _accept(self, Py_ssize_t j) noexcept nogil
    cdef void _note_range(self, double share) noexcept nogil
    cdef void _note_speeds(self, Py_ssize_t j) noexcept nogil
    cdef bint _note_lowest(self, bint is_on_bound) noexcept nogil


cdef inline bint has_risen(const Side* side) noexcept nogil:
    return side.level_up_to < INFINITY
