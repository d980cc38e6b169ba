cimport cython


@cython.final
cdef class Value:
    cdef readonly str name
    cdef readonly tuple inputs
    cdef readonly Py_ssize_t size, length
    cdef readonly object data
    cdef readonly int varies
    cdef readonly bint is_wide, is_elementwise
    cdef long long number
    cdef Py_ssize_t register, stage, uses
    cdef bint is_opened


cdef Value new_value(str name, tuple inputs, Py_ssize_t size, data, int varies)
