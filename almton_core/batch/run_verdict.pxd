from ..verdict.strict cimport StrictTest
from .run_model cimport DenseModel

cdef enum Ending:
    UNFINISHED
    STRICT
    MAX_ITERATIONS
    UNBOUNDED
    FLAT
    UNDEFINED
    UNSETTLED


cdef class DenseVerdict(StrictTest):
    cdef DenseModel model
    cdef double* _sizes
    cdef double* _errors
    cdef double* _point

    cdef const double* sizes_from(self, const double* typical) noexcept nogil
    cdef bint is_strict(self, const double* typical, bint within_gtol) except -1 nogil
    cdef bint _rises_off_bounds(self) except -1 nogil
    cdef bint has_levelled(self, const double* start, double fall) except -1 nogil
    cdef int write_inverse(self, double* out) except -1 nogil
