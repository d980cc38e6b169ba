from ...linalg.strips cimport Operation, Workspace
from .listing cimport Value


cdef class Machine:
    cdef Workspace _workspace
    # It holds the Python objects that the operations point to.
    cdef object _listing
    cdef double** _registers
    cdef Operation* _operations
    # Where each stage begins, and where the last ends.
    cdef Py_ssize_t* _starts

    cdef double* register(self, Value value) except NULL
    cdef int run(self, int stage) except -1 nogil
    cdef int _set_up(self, Operation* operation, Value value) except -1
