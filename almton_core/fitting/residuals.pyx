"""What the engine asks of a problem. It does not know whether a program or the user's function answers."""

from ..linalg.strips cimport Workspace, padded


cdef class Residuals:
    """Serves one problem after another, each with n parameters and at most `capacity` residuals.

    Results go into strips, whose padding is zero. Outside the model's domain they are NaN.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t capacity):
        self.workspace = Workspace()
        self.n = n
        self.count = capacity
        self.width = self.stride = padded(capacity)

    cdef double values(self, const double* x, double* r) except -1.0 nogil:
        """Returns their sum of squares."""
        raise NotImplementedError

    cdef int rows(
        self, const double* points, const bint* wanted, Py_ssize_t count, double* out
    ) except -1 nogil:
        """The values at those of several points that are wanted, in any order."""
        cdef Py_ssize_t k
        for k in range(count):
            if wanted[k]:
                self.values(points + k * self.n, out + k * self.stride)
        return 0

    cdef int jacobian(self, const double* x, double* out) except -1 nogil:
        """A strip for each parameter, if it `has_jacobian`."""
        raise NotImplementedError

    cdef int curvature(self, const double* x, const double* pull, double* out) except -1 nogil:
        """S, the sum of the residuals' Hessians with the weights `pull`, if it `has_curvature`."""
        raise NotImplementedError

    cdef int information(self, const double* x, double* scales) except -1 nogil:
        """If it `is_counts`: the factor for each row of J with which J'J is Fisher's information."""
        raise NotImplementedError

    cdef object library_jacobian(self, const double* x):
        """The Jacobian as a dense or sparse array with a row for each residual. None if it is undefined."""
        raise NotImplementedError
