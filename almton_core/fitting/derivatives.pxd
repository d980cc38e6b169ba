from .gauss_newton cimport GaussNewton
from .problem cimport Point, Problem


cdef class Derivatives:
    cdef Problem problem
    cdef Py_ssize_t n, stride
    # Whether `estimate` is as good as `measure`, and whether all of S can be had.
    cdef bint is_exact, is_small
    # The error of the measured Jacobian's image of a move that changes r by 1.
    cdef double error
    # After `second_order`: a row for each free parameter's axis, unless the axes are the coordinates; S along
    # those; and the error of S.
    cdef double* axes
    cdef bint has_axes
    cdef double* curvature
    cdef double blur

    cdef void begin(self) noexcept nogil
    cdef int estimate(self, const Point* point, GaussNewton model) except -1 nogil
    cdef bint measure(self, const Point* point, GaussNewton model) except -1 nogil
    cdef bint carry(self, const Point* point, GaussNewton model) except -1 nogil
    cdef bint second_order(self, const Point* point, GaussNewton model, const bint* free) except -1 nogil
    cdef int product(
        self, const Point* point, GaussNewton model, const double* v, double* out
    ) except -1 nogil
    cdef double product_length(
        self, const Point* point, GaussNewton model, const double* v
    ) except? -1.0 nogil
    cdef const double* pull_after_step(self, GaussNewton model, const bint* free) except NULL nogil

    cdef double* _strip
    cdef double* _left
    cdef double* _move


cdef class ExactDerivatives(Derivatives):
    cdef GaussNewton _nearby
    cdef double* _x
    cdef double* _here
    cdef double* _products

    cdef int _product(
        self, const Point* point, GaussNewton model, const double* v, const double* pull, double* out
    ) except -1 nogil
