from ..linalg.strips cimport Workspace
from ..oracles.program.expansion cimport Expansion


cdef class TracedFunction:
    cdef Py_ssize_t n
    cdef Workspace _workspace
    cdef object _programs, _arrays
    cdef list _owned
    cdef void** _expansions
    # The row whose data each of them has.
    cdef Py_ssize_t* _loaded
    cdef int _count, _current
    # For each array of data: its first row, and the length of one.
    cdef Py_ssize_t _data_count
    cdef const double** _data
    cdef Py_ssize_t* _data_sizes
    cdef Py_ssize_t row
    cdef Py_ssize_t _length
    cdef const double* _u
    cdef const double* _v
    cdef const Py_ssize_t* _in_hessian
    cdef const Py_ssize_t* _in_third
    cdef double* _products
    cdef double* _thirds
    cdef bint is_lost
    cdef int values, gradients, hessians

    cdef void start(self, Py_ssize_t row) noexcept nogil
    cdef bint _move_to(self, const double* x) except -1 nogil
    cdef bint _holds(self, int number, const double* x) except -1 nogil
    cdef bint _add_program(self, const double* x) except -1 with gil
    cdef double value(self, const double* x) except? -1.5 nogil
    cdef bint find_gradient(self, const double* x, double* gradient) except -1 nogil
    cdef bint find_curvature(self, const double* x, double* hessian, double* third) except -1 nogil
