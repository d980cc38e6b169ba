from ..taylor.compiled cimport CompiledStrategy
from .run_function cimport TracedFunction
from .run_model cimport DenseModel, Point
from .run_verdict cimport DenseVerdict


cdef class DenseRun:
    cdef Py_ssize_t n
    cdef TracedFunction function
    cdef DenseModel model
    cdef DenseVerdict verdict
    cdef CompiledStrategy strategy
    # A negative gtol stands for none.
    cdef double gtol, maxiter
    cdef int iterations
    cdef const double* _start
    cdef double* _typical
    cdef double* _step
    cdef double* _slope
    cdef Point _reached, _further
    cdef int _idle
    cdef bint _is_diverging
    # The size of x at the start. Then f there, when x had grown halfway to far away, and after half of the
    # iterations, with the length of x then.
    cdef double _reach, _first_value, _middle_value, _halfway_value, _halfway_length

    cdef int solve(self, const double* start, const double* lower, const double* upper) except -1 nogil
    cdef int record(self, double sigma, double rho, double length, bint found, bint accepted) except -1 nogil
    cdef int _iterate(self) except -1 nogil
    cdef bint _stops(self) except -1 nogil
    cdef double _judge(self) except? -1.5 nogil
    cdef bint _gradient_falls(self) except -1 nogil
    cdef int _extend(self, double rho) except -1 nogil
    cdef bint _correct(self) except -1 nogil
    cdef int _find_ending(self) except -1 nogil
    cdef bint _is_running_away(self) noexcept nogil
