"""Counting a fit's iterations, and passing each on to its history."""

from libc.math cimport isnan

from almton_core.problem.scope import LimitError

from ..linalg.strips cimport array_of


class OutOfIterationsError(LimitError):
    """The fit would have to go beyond `maxiter`."""


cdef int raise_out_of_iterations() except -1 with gil:
    raise OutOfIterationsError


cdef class Progress:
    def __init__(self, Problem problem):
        self.problem = problem

    cdef bint has_room(self) noexcept nogil:
        return self.iterations < self.maxiter

    cdef int demand_room(self) except -1 nogil:
        return 0 if self.iterations < self.maxiter else raise_out_of_iterations()

    cdef int record(
        self, const Point* point, double gradient_norm, double sigma, double rho, double length, bint accepted
    ) except -1 nogil:
        """One iteration. Without a sigma, it is a move that the verdict found."""
        self.iterations += 1
        if self.listener is not None:
            self._tell(point, gradient_norm, sigma, rho, length, accepted)
        return 0

    cdef int _tell(
        self, const Point* point, double gradient_norm, double sigma, double rho, double length, bint accepted
    ) except -1 with gil:
        outcome = "start" if not self.iterations else "escape" if isnan(sigma) else "found"
        x = array_of(point.x, self.problem.n)
        self.listener(point.cost, gradient_norm, sigma, rho, length, outcome, accepted, x)
        return 0
