cimport cython


@cython.final
cdef class Node:
    cdef readonly object op
    cdef readonly tuple inputs, shape
    cdef readonly object data
    cdef readonly int depends
    cdef readonly Py_ssize_t size
    cdef readonly long long number
    cdef dict memo


cdef Node new_node(op, tuple inputs, tuple shape, data)
cpdef Node constant(value)
cpdef Node folded(Node node)
cpdef list ancestry(outputs, known=*)
