from ..linalg.algebra cimport DenseTensor
from ..taylor.compiled cimport CompiledModel, CompiledTrial, StepFinder
from ..taylor.pinning cimport Pinning
from .run_function cimport TracedFunction


# A point with f there, and room for its derivatives in all the variables.
cdef struct Point:
    double* x
    double value
    double* gradient
    double* hessian
    double* third


# A cubic in which some variables are cut off from the rest.
cdef struct Restriction:
    double* gradient
    double* hessian
    double* third


cdef class DensePinning(Pinning):
    cdef StepFinder finder
    cdef DenseTensor tensor
    cdef CompiledTrial trial, rest
    cdef Restriction cubic
    cdef const double* x
    cdef const double* third


cdef class DenseModel(CompiledModel):
    cdef Py_ssize_t n
    cdef TracedFunction function
    cdef StepFinder finder
    cdef DenseTensor tensor
    cdef DensePinning pinning
    cdef const double* lower
    cdef const double* upper
    cdef bint has_bounds
    cdef Point point
    cdef bint* free
    cdef bint holds_any
    cdef double gradient_norm
    cdef int solves
    cdef Restriction _restricted
    cdef double* _regularized

    cdef Point new_point(self) except *
    cdef void set_bounds(self, const double* lower, const double* upper) noexcept nogil
    cdef void step_from(self, const double* x, const double* step, double* out) noexcept nogil
    cdef void free_part(self, const Point* point, double* out) noexcept nogil
    cdef void move_to(self, Point* point) noexcept nogil
