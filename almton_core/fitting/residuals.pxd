from ..linalg.strips cimport Workspace


cdef class Residuals:
    cdef Workspace workspace
    # The parameters; the residuals of the present problem, without and with padding; and the most of those.
    cdef readonly Py_ssize_t n, count, width, stride
    cdef readonly bint has_jacobian, has_curvature
    # Whether they are those of counts, whose covariance is not that of J'J.
    cdef readonly bint is_counts
    # Whether those of zero counts go on to negative means, as they do for intervals.
    cdef bint is_extended
    # Whether the Jacobian rests on the user's word, and the relative error of each of its columns.
    cdef bint may_be_wrong
    cdef double accuracy
    # While this is set, the fit can do without the points, so any error at one marks an edge of the domain.
    cdef bint is_lenient
    # About how many arithmetic operations one evaluation takes.
    cdef double work

    cdef double values(self, const double* x, double* r) except -1.0 nogil
    cdef int rows(
        self, const double* points, const bint* wanted, Py_ssize_t count, double* out
    ) except -1 nogil
    cdef int jacobian(self, const double* x, double* out) except -1 nogil
    cdef int curvature(self, const double* x, const double* pull, double* out) except -1 nogil
    cdef int information(self, const double* x, double* scales) except -1 nogil
    cdef object library_jacobian(self, const double* x)
