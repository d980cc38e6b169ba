from .descent cimport Descent
from .gauss_newton cimport GaussNewton
from .hessian cimport Hessian
from .problem cimport Point, Problem


cdef enum Outcome:
    # The residuals are zero to rounding.
    ZERO
    # A strict minimizer, with H confirmed over a good part of a standard error, or only over less.
    CLEAR_MINIMIZER
    NARROW_MINIMIZER
    # A parameter is on a bound that does not hold it.
    LOOSE_BOUND
    INDEFINITE
    # Newton's steps do not converge, or values do not confirm H.
    UNCONFIRMED
    # The Jacobian is not finite.
    UNDEFINED


cdef class StrictTest:
    cdef Problem problem
    cdef Descent descent
    cdef GaussNewton model
    cdef Hessian hessian
    cdef Py_ssize_t n
    # The norm of the gradient that has to be reached. Infinite unless the caller has set it.
    cdef double gtol
    # Whether it goes on although Newton's steps do not shrink, as they do not on the way to infinity.
    cdef bint is_patient
    # After LOOSE_BOUND, the parameter. After a minimizer, whether J is unlike the slopes over an error bar.
    cdef Py_ssize_t loose
    cdef bint is_rough
    cdef double* _move
    cdef double* _slope
    cdef double* _wide
    cdef double* _strip
    cdef double* _work
    cdef Point _ahead, _behind

    cdef Outcome run(self) except? UNDEFINED nogil
    cdef bint _is_last(self, double length, double enough, double scale) noexcept nogil
    cdef bint _is_only_rounding(self, double errors) except -1 nogil
    cdef bint _find_loose_bound(self) noexcept nogil
    cdef double _take_step(self, bint is_last) except? -1.0 nogil
    cdef bint reach_gtol(self) except -1 nogil
    cdef Outcome _probe(self) except? UNDEFINED nogil
    cdef int _sample(self, double length) except -1 nogil
    cdef bint _rises_as_predicted(self, double length, double tilt) except -1 nogil
    cdef bint _shows_roughness(self, double length) except -1 nogil
