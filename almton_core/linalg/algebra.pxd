from .factors cimport Factor
from .strips cimport Workspace

cdef enum:
    SPARE_VECTORS = 6
    SPARE_MATRICES = 3


cdef class Algebra:
    cdef object layout
    cdef Py_ssize_t n, size
    cdef Workspace workspace
    # Any routine may overwrite these, so none keeps them across a call of another.
    cdef double* vectors[SPARE_VECTORS]
    cdef double* matrices[SPARE_MATRICES]
    cdef Factor factor

    cdef int multiply(self, const double* matrix, const double* vector, double* out) except -1 nogil
    cdef void read_diagonal(self, const double* matrix, double* out) noexcept nogil
    cdef void add_to_diagonal(self, double* matrix, double shift, const double* weights) noexcept nogil


cdef class Tensor:
    cdef bint is_compiled

    cdef int contract(self, Algebra algebra, const double* d, double* out) except -1 nogil
    cdef int contract_twice(self, Algebra algebra, const double* d, double* out) except -1 nogil


cdef class DenseTensor(Tensor):
    cdef object _owner
    cdef Py_ssize_t count
    cdef const double* slices


cdef class SparseTensor(Tensor):
    cdef object _owner
    cdef Py_ssize_t count
    cdef const Py_ssize_t* slots
    cdef const Py_ssize_t* k
    cdef const double* values


cdef Algebra algebra_for(layout)
cdef Tensor tensor_for(third, layout)
cdef DenseTensor dense_tensor(slices, Py_ssize_t size)
