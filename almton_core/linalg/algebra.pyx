"""Symmetric matrices and third derivatives as compiled algorithms see them: flat arrays in one layout.

An algorithm is written once, over these classes. Those for layouts and tensors that have no compiled loops
call the Python objects, with the interpreter's lock. No output may overlap an input.
"""

import numpy as np

from almton_core.linalg.layouts import DenseLayout
from almton_core.linalg.third import DenseThird, SparseThird

from .factors cimport factor_for, is_compiled, read_shape
from .strips cimport array_of, clear, read_array
from .vectors cimport add_multiple, address, borrowed, contiguous, inner, scale


cdef class Algebra:
    """The matrices of one layout, with work space for one thread."""

    def __init__(self, layout):
        cdef Py_ssize_t k
        self.layout = layout
        self.n = layout.n
        self.size = layout.size
        self.factor = factor_for(layout)
        self.workspace = Workspace()
        for k in range(SPARE_VECTORS):
            self.vectors[k] = self.workspace.doubles(self.n)
        for k in range(SPARE_MATRICES):
            self.matrices[k] = self.workspace.doubles(self.size)

    cdef int multiply(self, const double* matrix, const double* vector, double* out) except -1 nogil:
        raise NotImplementedError

    cdef void read_diagonal(self, const double* matrix, double* out) noexcept nogil:
        pass

    cdef void add_to_diagonal(self, double* matrix, double shift, const double* weights) noexcept nogil:
        pass


cdef class BandAlgebra(Algebra):
    """For the storage that `factors` describes."""

    cdef Py_ssize_t stride, width

    def __init__(self, layout):
        Algebra.__init__(self, layout)
        read_shape(layout, &self.stride, &self.width)

    cdef int multiply(self, const double* matrix, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t j, k, n = self.n
        cdef const double* entry
        cdef double total, weight
        if self.stride == 1 == self.width:
            multiply_tridiagonal(matrix, vector, out, n)
            return 0
        clear(out, n)
        for j in range(n):
            entry = matrix + j * self.stride + j
            k = min(self.width, n - j - 1)
            weight = vector[j]
            total = entry[0] * weight + inner(entry + 1, vector + j + 1, k)
            add_multiple(out + j + 1, out + j + 1, weight, entry + 1, k)
            out[j] += total
        return 0

    cdef void read_diagonal(self, const double* matrix, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            out[j] = matrix[j * self.stride + j]

    cdef void add_to_diagonal(self, double* matrix, double shift, const double* weights) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            matrix[j * self.stride + j] += shift * weights[j]


cdef inline void multiply_tridiagonal(
    const double* matrix, const double* vector, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double from_before = 0.0
    for j in range(n - 1):
        out[j] = from_before + matrix[2 * j] * vector[j] + matrix[2 * j + 1] * vector[j + 1]
        from_before = matrix[2 * j + 1] * vector[j]
    out[n - 1] = from_before + matrix[2 * n - 2] * vector[n - 1]


cdef class LibraryAlgebra(Algebra):
    cdef object _owner
    cdef const Py_ssize_t* diagonal

    def __init__(self, layout):
        Algebra.__init__(self, layout)
        places = layout.diagonal
        if isinstance(places, slice):
            places = np.arange(*places.indices(self.size))
        self._owner = np.ascontiguousarray(places, np.intp)
        self.diagonal = <const Py_ssize_t*>address(self._owner)

    cdef int multiply(self, const double* matrix, const double* vector, double* out) except -1 nogil:
        with gil:
            product = self.layout.product(borrowed(matrix, self.size), borrowed(vector, self.n))
            return read_array(out, product, self.n)

    cdef void read_diagonal(self, const double* matrix, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            out[j] = matrix[self.diagonal[j]]

    cdef void add_to_diagonal(self, double* matrix, double shift, const double* weights) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            matrix[self.diagonal[j]] += shift * weights[j]


cdef Algebra algebra_for(layout):
    return BandAlgebra(layout) if is_compiled(layout) else LibraryAlgebra(layout)


cdef class Tensor:
    """A third derivative T, for matrices in one layout."""

    cdef int contract(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        """The matrix T[d]."""
        raise NotImplementedError

    cdef int contract_twice(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        """The vector T[d, d]. It overwrites the first of the spare matrices."""
        self.contract(algebra, d, algebra.matrices[0])
        return algebra.multiply(algebra.matrices[0], d, out)


cdef class DenseTensor(Tensor):
    """So many flat `slices`, one after another."""

    cdef int contract(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        cdef Py_ssize_t k
        scale(out, d[0], self.slices, algebra.size)
        for k in range(1, self.count):
            add_multiple(out, out, d[k], self.slices + k * algebra.size, algebra.size)
        return 0


cdef class SparseTensor(Tensor):
    """T[d] sums `values` * d[`k`] into `slots`."""

    cdef int contract(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        cdef Py_ssize_t entry
        clear(out, algebra.size)
        for entry in range(self.count):
            out[self.slots[entry]] += self.values[entry] * d[self.k[entry]]
        return 0


cdef class LibraryTensor(Tensor):
    cdef object third

    def __init__(self, third):
        self.third = third

    cdef int contract(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        with gil:
            return read_array(out, self.third.packed(array_of(d, algebra.n), algebra.layout), algebra.size)

    cdef int contract_twice(self, Algebra algebra, const double* d, double* out) except -1 nogil:
        with gil:
            direction = array_of(d, algebra.n)
            return read_array(out, self.third.vector(direction, direction), algebra.n)


cdef DenseTensor dense_tensor(slices, Py_ssize_t size):
    """From an array with a row of this size for each slice."""
    cdef DenseTensor tensor = DenseTensor.__new__(DenseTensor)
    tensor.is_compiled = True
    tensor.count = len(slices)
    tensor._owner = contiguous(slices, tensor.count * size)
    tensor.slices = address(tensor._owner)
    return tensor


cdef SparseTensor sparse_tensor(slots, k, values):
    cdef SparseTensor tensor = SparseTensor.__new__(SparseTensor)
    tensor.is_compiled = True
    tensor.count = len(values)
    tensor._owner = slots, k, values
    tensor.slots = <const Py_ssize_t*>address(slots)
    tensor.k = <const Py_ssize_t*>address(k)
    tensor.values = address(values)
    return tensor


cdef Tensor tensor_for(third, layout):
    """It raises `LayoutTooNarrowError` if a sparse one has entries for which the layout has no room."""
    if third.n != layout.n:
        raise ValueError(f"The third derivative has {third.n} variables, and the Hessian has {layout.n}.")
    if type(third) is SparseThird:
        slots, k, values = third.entries(layout)
        return sparse_tensor(slots, k, values)
    if type(third) is DenseThird and type(layout) is DenseLayout and is_compiled(layout):
        return dense_tensor(third.slices, layout.size)
    return LibraryTensor(third)
