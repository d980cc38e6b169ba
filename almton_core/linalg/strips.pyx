# distutils: define_macros=ALMTON_DEFINES_LOOPS=1
"""The vector loops for this processor, memory for them, and the way between that and NumPy's arrays."""

cimport numpy as cnp
from libc.stdint cimport uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, realloc

cnp.import_array()

cdef extern from "almton_core/linalg/vector_loops.h":
    const Loops* choose_loops(int most_lanes)

# The address sanitizer would take the slack for alignment as part of an array.
cdef extern from *:
    """
    #ifdef __SANITIZE_ADDRESS__
    #include <sanitizer/asan_interface.h>
    #else
    #define ASAN_POISON_MEMORY_REGION(start, size)
    #endif
    """
    void forbid "ASAN_POISON_MEMORY_REGION"(void* start, size_t size)

cdef size_t ALIGNMENT = BLOCK * sizeof(double)
loops = choose_loops(BLOCK)[0]


def limit_lanes(int most_lanes):
    """For tests: take the loops that a processor with shorter vectors would. Returns their name."""
    global loops
    loops = choose_loops(most_lanes)[0]
    return loops.name.decode()


cdef class Workspace:
    """Hands out zeroed, aligned memory that lasts as long as it does.

    Each piece is an allocation of its own, so that a sanitizer sees an overrun.
    """

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self._count):
            free(self._blocks[k])
        free(self._blocks)

    cdef void* memory(self, Py_ssize_t size) except NULL:
        cdef void* block
        if self._count == self._capacity:
            block = realloc(self._blocks, (2 * self._capacity + 128) * sizeof(void*))
            if block == NULL:
                raise MemoryError
            self._blocks = <void**>block
            self._capacity = 2 * self._capacity + 128
        block = calloc(size + ALIGNMENT - 1, 1)
        if block == NULL:
            raise MemoryError(f"An array of {size / 2**30:.1f} GiB is needed, and is not to be had.")
        self._blocks[self._count] = block
        self._count += 1
        cdef size_t skipped = (ALIGNMENT - <uintptr_t>block % ALIGNMENT) % ALIGNMENT
        forbid(block, skipped)
        forbid(<char*>block + skipped + size, ALIGNMENT - 1 - skipped)
        return <char*>block + skipped

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.memory(padded(count) * sizeof(double))

    cdef bint* flags(self, Py_ssize_t count) except NULL:
        return <bint*>self.memory(count * sizeof(bint))


cdef object array_of(const double* values, Py_ssize_t count):
    cdef cnp.npy_intp length = count
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &length, cnp.NPY_DOUBLE, 0)
    copy(<double*>cnp.PyArray_DATA(array), values, count)
    return array


cdef object matrix_of(const double* rows, Py_ssize_t count, Py_ssize_t length, Py_ssize_t stride):
    cdef cnp.npy_intp[2] shape = [count, length]
    cdef cnp.ndarray matrix = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    cdef Py_ssize_t j
    for j in range(count):
        copy(<double*>cnp.PyArray_DATA(matrix) + j * length, rows + j * stride, length)
    return matrix


cdef object mask_of(const bint* flags, Py_ssize_t count):
    cdef cnp.npy_intp length = count
    cdef cnp.ndarray mask = cnp.PyArray_EMPTY(1, &length, cnp.NPY_BOOL, 0)
    cdef Py_ssize_t j
    for j in range(count):
        (<cnp.npy_bool*>cnp.PyArray_DATA(mask))[j] = flags[j] != 0
    return mask


cdef int read_array(double* out, object values, Py_ssize_t count) except -1:
    cdef cnp.ndarray array = cnp.PyArray_FROM_OTF(values, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    if cnp.PyArray_SIZE(array) != count:
        raise ValueError(f"Expected {count} numbers, but got {cnp.PyArray_SIZE(array)}.")
    copy(out, <double*>cnp.PyArray_DATA(array), count)
    return 0


cdef void fill_generic(double* out, Py_ssize_t count) noexcept nogil:
    """Fixed numbers of either sign, from 0.5 to 1 in size, aligned with no structure of a model."""
    # Knuth's linear congruential generator. Its high bits are the random ones.
    cdef uint64_t state = 1
    cdef Py_ssize_t j
    for j in range(count):
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        out[j] = <double>(state >> 11) / 9007199254740992.0
        if out[j] < 0.5:
            out[j] -= 1.0
