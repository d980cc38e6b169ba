from almton_core.taylor.compiled cimport CompiledModel

from .scaling cimport Sizes


# `length` is that of the regularized quadratic's step. `newton_length` is infinite unless H is definite.
cdef struct Shift:
    double sigma
    double length
    double newton_length


cdef int find_shift(CompiledModel model, Sizes sizes, double radius, Shift* found) except -1 nogil
