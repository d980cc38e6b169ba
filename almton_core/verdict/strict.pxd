from ..linalg.factors cimport Factor
from ..linalg.strips cimport Workspace


cdef class StrictTest:
    cdef Py_ssize_t n
    cdef Workspace workspace
    cdef object _generic
    cdef const double* generic
    # What the test is about. `free` may be NULL, and `errors` are those of the Hessian's diagonal.
    cdef Factor solver
    cdef const double* x
    cdef const double* gradient
    cdef const double* diagonal
    cdef const double* sizes
    cdef const double* errors
    cdef const bint* free
    cdef double accuracy, noise
    # Newton's step turned round, and twice the fall that it promises.
    cdef double* uphill
    cdef double promise
    cdef double* _direction
    cdef double* _step
    cdef double* _product

    cdef int multiply(self, const double* vector, double* out) except -1 nogil
    cdef double change(self, double* step) except? -1.5 nogil
    cdef bint is_ripple(self, const double* step) except -1 nogil

    cdef bint is_stationary(self) except -1 nogil
    cdef bint is_confirmed(self, bint within_gtol) except -1 nogil
    cdef bint rises_as_predicted(self, const double* direction) except -1 nogil
    cdef double miss(self, double* step, double* rise) except? -1.5 nogil
    cdef bint _find_softest(self, double* soft) except -1 nogil
    cdef bint _holds_at(self, double length) except -1 nogil
