from .profile cimport Profile


# A value of the profiled parameter, and the root of the rise there. That is 1 at an end of the interval.
cdef struct Mark:
    double value
    double root

# One side's search. `outside` has no value until the profile has passed 1, or become undefined. `change` is
# that of the rise over the last leg inside, and `earlier_change` over the one before.
cdef struct Search:
    Py_ssize_t j
    double sign
    double centre
    double bound
    Mark inside
    Mark outside
    Mark latest
    Mark earlier
    double change
    double earlier_change
    # Where to keep a point of the profile as a start for other parameters' refits, or NULL.
    double* anchor


cdef class Intervals(Profile):
    cdef double* _variances
    cdef double* _half_widths
    # For each side, a point of its profile, and whether that was crooked.
    cdef double* _anchors
    cdef bint* _is_anchor

    cdef int find(self, double rise, double* ends) except -1 nogil
    cdef double _half_width(self, Py_ssize_t j) noexcept nogil
    cdef void _start(self, Search* search, Py_ssize_t side) noexcept nogil
    cdef double _first_end(self, Py_ssize_t side) except? -1.0 nogil
    cdef bint _is_within(self, const double* x, const double* ends) noexcept nogil
    cdef int _try_anchors(self, Py_ssize_t side, double* end) except -1 nogil
    cdef double _follow(self, Search* search) except? -1.0 nogil
    cdef bint _leap(self, Search* search, double half_width) except -1 nogil
    cdef double _root_at(self, Py_ssize_t j, double value) except? -1.0 nogil
    cdef void _note(self, Search* search, Mark mark) noexcept nogil
    cdef double _further(self, const Search* search) noexcept nogil
    cdef bint _is_felt(self, const Search* search) noexcept nogil
    cdef bint _is_open(self, const Search* search) noexcept nogil
