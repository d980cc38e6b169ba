"""Factors of positive definite matrices: compiled for small dense and narrow banded ones, or a library's.

The compiled ones find entry (i, j), with j <= i <= j + width, at j * stride + i. A stride of n gives dense
storage, and a stride equal to the width gives LAPACK's band storage.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport free, malloc

from almton_core.arrays import real_array
from almton_core.linalg.layouts import BandLayout, DenseLayout
from almton_core.linalg.matrices import SymmetricMatrix

from .strips cimport EPS, array_of, copy, read_array
from .vectors cimport add_multiple, address, borrowed, contiguous, inner, new_vector, scale

# Above this size or bandwidth, LAPACK's blocked Cholesky is worth the interpreter's overhead.
WIDEST_COMPILED = 48
# A singular matrix can pass Cholesky's test by a few rounding errors in its diagonal.
cdef double PIVOT_ROUNDING = 8.0 * EPS


cdef class Factor:
    """Calling it solves with the matrix that it took last."""

    cdef bint take(self, const double* matrix, double shift, const double* weights) except -1 nogil:
        """Factorize matrix + shift diag(weights). Returns whether that is positive definite."""
        raise NotImplementedError

    cdef int solve(self, const double* vector, double* out) except -1 nogil:
        """`out` may be the vector."""
        raise NotImplementedError

    cdef bint take_beyond_rounding(self, const double* matrix, const double* diagonal) except -1 nogil:
        return self.take(matrix, -PIVOT_ROUNDING, diagonal)

    def __deepcopy__(self, memo):
        """One that Python has been given never takes another matrix."""
        return self

    def __call__(self, vector):
        solution = real_array(vector, "vector")
        if solution.shape != (self.n,):
            raise ValueError(f"vector must have shape ({self.n},), not {solution.shape}.")
        solution = contiguous(solution, self.n)
        self.solve(address(solution), address(solution))
        return solution


cdef inline bint is_pivot(double inverse) noexcept nogil:
    return 0.0 < inverse < INFINITY


cdef class BandFactor(Factor):
    """L D L', where L has a unit diagonal. In the place of that, `data` holds the inverse of D."""

    def __cinit__(self, Py_ssize_t n, Py_ssize_t stride, Py_ssize_t width):
        self.n = n
        self.stride = stride
        self.width = width
        self.size = n * (width + 1)
        self.data = <double*>malloc(self.size * sizeof(double))
        if self.data == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.data)

    cdef void _copy_shifted(self, const double* matrix, double shift, const double* weights) noexcept nogil:
        cdef Py_ssize_t j
        copy(self.data, matrix, self.size)
        if shift:
            for j in range(self.n):
                self.data[j * self.stride + j] += shift * weights[j]

    cdef bint take(self, const double* matrix, double shift, const double* weights) except -1 nogil:
        cdef Py_ssize_t j, k, end
        cdef double* column
        cdef double* later
        cdef double ratio
        self._copy_shifted(matrix, shift, weights)
        for j in range(self.n):
            column = self.data + j * self.stride
            column[j] = 1.0 / column[j]
            if not is_pivot(column[j]):
                return False
            end = min(j + self.width + 1, self.n)
            for k in range(j + 1, end):
                later = self.data + k * self.stride + k
                ratio = column[k] * column[j]
                add_multiple(later, later, -ratio, column + k, end - k)
                column[k] = ratio
        return True

    cdef void forward(self, double* vector) noexcept nogil:
        """Overwrite the vector with L^-1 times it."""
        cdef Py_ssize_t j
        cdef double* below
        for j in range(self.n - 1):
            below = vector + j + 1
            add_multiple(
                below, below, -vector[j], self.data + j * self.stride + j + 1, min(self.width, self.n - j - 1)
            )

    cdef int solve(self, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef const double* pivot
        if out != vector:
            copy(out, vector, self.n)
        BandFactor.forward(self, out)
        for j in range(self.n - 1, -1, -1):
            pivot = self.data + j * self.stride + j
            out[j] = out[j] * pivot[0] - inner(pivot + 1, out + j + 1, min(self.width, self.n - j - 1))
        return 0


cdef class TridiagonalFactor(BandFactor):
    """Its recurrences run four times faster when they are kept in registers."""

    cdef bint take(self, const double* matrix, double shift, const double* weights) except -1 nogil:
        cdef Py_ssize_t j
        cdef double* data = self.data
        cdef double pivot, beside, ratio
        self._copy_shifted(matrix, shift, weights)
        pivot = data[0]
        for j in range(self.n - 1):
            beside = data[2 * j + 1]
            ratio = beside / pivot
            data[2 * j] = 1.0 / pivot
            if not is_pivot(data[2 * j]):
                return False
            data[2 * j + 1] = ratio
            pivot = data[2 * j + 2] - beside * ratio
        data[2 * self.n - 2] = 1.0 / pivot
        return is_pivot(1.0 / pivot)

    cdef int solve(self, const double* vector, double* out) except -1 nogil:
        """Two rows at a time, so that each waits for half as many products."""
        cdef Py_ssize_t j, n = self.n
        cdef const double* data = self.data
        cdef double first, second, last = vector[0]
        out[0] = last
        for j in range(1, n - 1, 2):
            first = vector[j]
            second = vector[j + 1] - data[2 * j + 1] * first
            out[j] = first - data[2 * j - 1] * last
            last = second + (data[2 * j + 1] * data[2 * j - 1]) * last
            out[j + 1] = last
        if n % 2 == 0:
            last = vector[n - 1] - data[2 * n - 3] * last
        last *= data[2 * n - 2]
        out[n - 1] = last
        for j in range(n - 2, 0, -2):
            first = out[j] * data[2 * j]
            second = out[j - 1] * data[2 * j - 2] - data[2 * j - 1] * first
            out[j] = first - data[2 * j + 1] * last
            last = second + (data[2 * j - 1] * data[2 * j + 1]) * last
            out[j - 1] = last
        if n % 2 == 0:
            out[0] = out[0] * data[0] - data[1] * last
        return 0


cdef class LibraryFactor(Factor):
    """By LAPACK or SuperLU, or any function that solves. It takes the interpreter's lock."""

    cdef object layout, solver

    def __init__(self, Py_ssize_t n, layout, solver):
        self.n = n
        self.layout = layout
        self.solver = solver

    cdef bint take(self, const double* matrix, double shift, const double* weights) except -1 nogil:
        with gil:
            # The last factor is dropped first, so that there is never memory for two.
            self.solver = None
            whole = SymmetricMatrix(self.layout, borrowed(matrix, self.layout.size))
            if shift:
                whole = whole.shifted(shift * borrowed(weights, self.n))
            self.solver = whole.factorize()
            return self.solver is not None

    cdef int solve(self, const double* vector, double* out) except -1 nogil:
        with gil:
            return read_array(out, self.solver(array_of(vector, self.n)), self.n)


cdef bint is_compiled(layout) except -1:
    if type(layout) is DenseLayout:
        return layout.n <= WIDEST_COMPILED
    return type(layout) is BandLayout and layout.order is None and layout.width <= WIDEST_COMPILED


def has_compiled_factor(layout):
    return is_compiled(layout)


cdef int read_shape(layout, Py_ssize_t* stride, Py_ssize_t* width) except -1:
    """Of a layout that `is_compiled`."""
    if type(layout) is DenseLayout:
        stride[0] = layout.n
        width[0] = stride[0] - 1
    else:
        stride[0] = layout.width
        width[0] = stride[0]
    return 0


cdef Factor factor_for(layout):
    cdef Py_ssize_t stride, width
    if not is_compiled(layout):
        return LibraryFactor(layout.n, layout, None)
    read_shape(layout, &stride, &width)
    if stride == 1 == width:
        return TridiagonalFactor.__new__(TridiagonalFactor, layout.n, stride, width)
    return BandFactor.__new__(BandFactor, layout.n, stride, width)


cdef Factor as_factor(solver, Py_ssize_t n):
    if isinstance(solver, Factor) and (<Factor>solver).n == n:
        return solver
    return LibraryFactor(n, None, solver)


def newton_step(hessian, gradient):
    """A solver for H, and -H^-1 g; or None for both, unless H is definite beyond rounding."""
    cdef Factor factor = factor_for(hessian.layout)
    matrix = contiguous(hessian.data, hessian.layout.size)
    diagonal = contiguous(hessian.diagonal(), factor.n)
    if not factor.take_beyond_rounding(address(matrix), address(diagonal)):
        return None, None
    gradient = contiguous(gradient, factor.n)
    step = new_vector(factor.n)
    scale(address(step), -1.0, address(gradient), factor.n)
    factor.solve(address(step), address(step))
    return factor, step
