from .covariance cimport Covariance
from .derivatives cimport Derivatives
from .descent cimport Descent, Metric
from .endings cimport Ending
from .gauss_newton cimport DenseGaussNewton, GaussNewton
from .newton cimport Outcome, StrictTest
from .problem cimport Problem
from .progress cimport Progress
from .verdict cimport Verdict


cdef class Engine:
    cdef readonly Problem problem
    cdef readonly Progress progress
    # Whether no point was found that matters to the error bars. Only then are there errors.
    cdef readonly bint is_best
    cdef Derivatives derivatives
    cdef GaussNewton model
    # The model whose J'J is the information about the parameters. None if the fit is wide.
    cdef DenseGaussNewton informed
    cdef Descent descent, side
    cdef StrictTest test
    cdef Covariance covariance
    # None if the fit is too large for the profile.
    cdef Verdict verdict
    cdef Py_ssize_t n
    # Whether the descent has a point with a Jacobian, and whether the test has left S at it.
    cdef bint has_begun, has_curvature
    cdef double* _x_scale
    cdef double _last_gain
    cdef int _other_starts

    cdef Ending run(self) except Ending.RAISED nogil
    cdef void reset(self) noexcept nogil
    cdef Ending start(self) except Ending.RAISED nogil
    cdef Ending finish(self) except Ending.RAISED nogil
    cdef int write_covariance(self, double* out) except -1 nogil
    cdef int inform(self) except -1 nogil
    cdef Ending _begin_descent(self) except Ending.RAISED nogil
    cdef int _descend(self) except -1 nogil
    cdef Ending _settle(self) except Ending.RAISED nogil
    cdef Ending _accept(self, Outcome outcome) except Ending.RAISED nogil
    cdef bint _try_other_starts(self, bint is_first) except -1 nogil
    cdef bint _is_soft(self) noexcept nogil
    cdef bint _is_poor(self) noexcept nogil
    cdef bint _is_same_place(self) noexcept nogil
