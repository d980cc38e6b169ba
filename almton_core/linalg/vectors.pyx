"""Rounding, and the small routines on vectors that every room uses."""

cimport numpy as cnp

from functools import lru_cache

import numpy as np

from . cimport strips

cnp.import_array()

EPS = strips.EPS
TINY = strips.TINY
# Every direction that looks random comes from this seed, so that a run can be repeated exactly.
SEED = 0
# Far above the rounding of another order of operations, and far below that of single precision.
AGREEMENT = 1e-10
# Rounds of the selection. An order of the values that needs more gets a value near their median.
cdef int MAX_PARTITIONS = 64


cdef inline cnp.ndarray as_doubles(object values):
    if cnp.PyArray_CheckExact(values) and cnp.PyArray_TYPE(values) == cnp.NPY_DOUBLE:
        if cnp.PyArray_ISCARRAY_RO(values):
            return values
    return cnp.PyArray_FROM_OTF(values, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)


cdef object contiguous(object values, Py_ssize_t count):
    """An array of so many doubles in a row, which is `values` itself if that is one."""
    cdef cnp.ndarray array = as_doubles(values)
    if cnp.PyArray_SIZE(array) != count:
        raise ValueError(f"Expected {count} numbers, but got {cnp.PyArray_SIZE(array)}.")
    return array


cdef object new_vector(Py_ssize_t count):
    cdef cnp.npy_intp length = count
    return cnp.PyArray_EMPTY(1, &length, cnp.NPY_DOUBLE, 0)


cdef object borrowed(const double* values, Py_ssize_t count):
    """An array on this memory, for a routine that neither changes nor keeps it."""
    cdef cnp.npy_intp length = count
    return cnp.PyArray_SimpleNewFromData(1, &length, cnp.NPY_DOUBLE, <void*>values)


cdef double* address(object array) noexcept:
    """Of an array from `contiguous` or `new_vector`, which the caller must keep."""
    return <double*>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef double rescaled_length(const double* vector, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    cdef double most = strips.largest(vector, count)
    if not 0.0 < most < INFINITY:
        return inner(vector, vector, count)
    for i in range(count):
        total += (vector[i] / most) * (vector[i] / most)
    return most * sqrt(total)


cdef double upper_median(double* values, Py_ssize_t count) noexcept nogil:
    """By Hoare's selection, which reorders the values. None may be NaN."""
    cdef Py_ssize_t i, j, low = 0, high = count - 1, middle = count // 2
    cdef double pivot
    for _ in range(MAX_PARTITIONS):
        if low >= high:
            break
        pivot = values[middle]
        i = low
        j = high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return values[middle]


def norm(vector):
    """The Euclidean norm, safe from the overflow and underflow of squares."""
    cdef cnp.ndarray array = as_doubles(vector)
    return length_of(address(array), cnp.PyArray_SIZE(array))


def dot(u, v):
    cdef cnp.ndarray first = as_doubles(u)
    second = contiguous(v, cnp.PyArray_SIZE(first))
    return inner(address(first), address(second), cnp.PyArray_SIZE(first))


def largest(vector):
    """The largest absolute value of the entries that are not NaN."""
    cdef cnp.ndarray array = as_doubles(vector)
    return strips.largest(address(array), cnp.PyArray_SIZE(array))


def all_finite(values):
    """Whether no entry is NaN or infinite."""
    cdef cnp.ndarray array = as_doubles(values)
    return are_finite(address(array), cnp.PyArray_SIZE(array))


def copy_if_derivative(values, tuple shape, int order):
    """A copy, if it is an array of doubles with `order` axes as long as a vector of this shape; or None."""
    cdef int axis
    if not (cnp.PyArray_CheckExact(values) and len(shape) == 1 and cnp.PyArray_NDIM(values) == order):
        return None
    if cnp.PyArray_TYPE(values) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(values):
        return None
    for axis in range(order):
        if cnp.PyArray_DIM(values, axis) != shape[0]:
            return None
    result = cnp.PyArray_EMPTY(order, cnp.PyArray_DIMS(values), cnp.NPY_DOUBLE, 0)
    strips.copy(address(result), address(values), cnp.PyArray_SIZE(values))
    return result


def agree(values, wanted, size=0.0):
    """Whether two ways to compute an array differ only by rounding, in its largest entry or in `size`."""
    finite = np.isfinite(wanted)
    if not np.array_equal(finite, np.isfinite(values)):
        return False
    allowed = AGREEMENT * np.abs(wanted[finite]).max(initial=size)
    return bool(np.abs(values[finite] - wanted[finite]).max(initial=0.0) <= allowed)


def typical_size(x):
    """The size of each variable. A zero says nothing of its unit, so it counts as 1."""
    size = np.abs(x)
    size[size == 0.0] = 1.0
    return size


@lru_cache(maxsize=16)
def generic_direction(n):
    """A fixed vector with entries of size about 1, aligned with no structure that f may have."""
    random = np.random.default_rng(SEED)
    direction = random.uniform(0.5, 1.0, n) * random.choice([-1.0, 1.0], n)
    direction.flags.writeable = False
    return direction


def symmetrized(array):
    """The mean of a matrix or three-way array over the orders of its axes."""
    pairs = 0.5 * array + 0.5 * array.swapaxes(-1, -2)
    return pairs if array.ndim == 2 else (pairs + pairs.transpose(1, 2, 0) + pairs.transpose(2, 0, 1)) / 3.0
