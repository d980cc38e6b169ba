from .covariance cimport Covariance
from .descent cimport Descent
from .endings cimport Ending, Opening
from .gauss_newton cimport DenseGaussNewton
from .newton cimport Outcome, StrictTest
from .problem cimport Problem
from .profile cimport Profile, Side
from .roughness cimport Roughness


cdef class Verdict:
    cdef Problem problem
    cdef Descent descent
    cdef DenseGaussNewton model
    cdef StrictTest test
    cdef Profile profile
    cdef Roughness roughness
    cdef Covariance covariance
    cdef Py_ssize_t n
    # Whether no point was found that matters to the error bars, and the fit is not stuck on its start's
    # plateau.
    cdef bint is_best
    cdef Opening* openings
    # Set by the engine: the parameters that had no effect at the start.
    cdef bint* was_unfelt
    cdef bint _is_strict, _has_determined, _was_searched
    # The soft parameters, the softest first.
    cdef Py_ssize_t* _order
    cdef Py_ssize_t _soft_count
    cdef Py_ssize_t _rank_at_start
    cdef Ending _cause
    cdef double* _errors
    cdef double* _speeds
    cdef double* _variances
    cdef bint* _free

    cdef void begin(self) noexcept nogil
    cdef Ending of_minimizer(self, Outcome outcome) except Ending.RAISED nogil
    cdef Ending of_hard_fit(self, Outcome outcome) except Ending.RAISED nogil
    cdef Py_ssize_t find_softest(self, double* softness) noexcept nogil
    cdef Ending _judge(self, Outcome outcome) except Ending.RAISED nogil
    cdef Outcome _hold_soft_parameters(self, Outcome outcome) except? Outcome.UNDEFINED nogil
    cdef Ending _profile_all(self) except Ending.RAISED nogil
    cdef Ending _profile_one(self, Py_ssize_t j) except Ending.RAISED nogil
    cdef void _note_followers(self) noexcept nogil
    cdef bint _is_dependent(self, Py_ssize_t j, double accuracy) noexcept nogil
    cdef bint _may_hide_slope(self, Py_ssize_t j) noexcept nogil
    cdef Opening _opening(self, Py_ssize_t j, const Side* side, double sign) noexcept nogil
    cdef bint _is_redundant(self, const Side* sides, Py_ssize_t rank) except -1 nogil
    cdef Ending _judge_closed(self, Py_ssize_t j, const Side* sides) except Ending.RAISED nogil
    cdef Ending _of_rough(self) except Ending.RAISED nogil
    cdef Ending _of_doubted(self) except Ending.RAISED nogil
    cdef Ending _among_roughness(self, Ending cause) except Ending.RAISED nogil
    cdef bint _is_on_plateau(self) noexcept nogil
    cdef bint _feels_any(self) noexcept nogil
