from .vectors cimport address


# An array with a row for each problem. All problems share one whose `stride` is 0.
cdef struct Column:
    char* data
    Py_ssize_t stride


cdef inline Column column_of(array, kind, Py_ssize_t count, Py_ssize_t size) except *:
    if array is None:
        return Column(NULL, 0)
    if not (
        array.dtype == kind and len(array) == count and array[0].size == size and array[:1].flags.c_contiguous
    ):
        raise ValueError(f"Expected {count} rows of {size} {kind}, but got {array.shape} {array.dtype}.")
    return Column(<char*>address(array), array.strides[0])


cdef inline void* at(Column column, Py_ssize_t row) noexcept nogil:
    return NULL if column.data == NULL else column.data + row * column.stride
