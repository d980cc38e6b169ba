cimport cython


@cython.final
cdef class Scope:
    cdef public double deadline, most_calls, budget
    cdef public object box, map, last
    cdef public bint saves_calls
    cdef public Py_ssize_t calls, spent
    cdef public tuple first, lowest
    cdef object _token

    cpdef spend(self, Py_ssize_t calls)
    cpdef count(self, Py_ssize_t calls, last)
    cpdef note(self, x, double value)
