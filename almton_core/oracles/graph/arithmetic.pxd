from .nodes cimport Node


cdef Node build(op, tuple operands, data)
cpdef object times(a, b)
