from ..linalg.triangles cimport Factor
from .problem cimport Point, Problem


# `fall` is the fall in the cost that the model predicts. A bound may have cut the step short.
cdef struct Step:
    double* move
    double sigma
    double length
    double fall
    bint is_cut


cdef class GaussNewton:
    cdef Problem problem
    cdef Py_ssize_t n, stride
    # A strip for each parameter, unless the Jacobian is kept as a library's matrix.
    cdef double* jacobian
    # The relative error of each column.
    cdef double accuracy
    cdef double* gradient
    # Those of the columns of J, with the loss's weights and without.
    cdef double* norms
    cdef double* plain_norms
    # The cost's first and second derivative in each residual, and what the model takes for the second.
    # Without a loss, the first is the point's own r, and so lasts no longer, and the other two are NULL.
    cdef double* pull
    cdef double* bends
    cdef double* weights
    # The norm of the rounding in r; that of its noise, which may be more; and whether r is zero to rounding.
    cdef double rounding, noise
    cdef bint is_zero
    cdef double* _own_pull
    # The moves that bounds have fixed, and whether there are any.
    cdef bint _has_moves
    cdef double* _moves
    cdef double* _work
    cdef double* _terms
    cdef bint* _free

    cdef int load(self, const double* x) except -1 nogil
    cdef bint update(self, const Point* point, double floor) except -1 nogil
    cdef int step(self, Step* step, const bint* free, const double* sizes, double radius) except -1 nogil
    cdef int step_in_box(
        self, Step* step, const double* x, const double* sizes, double radius, bint lands
    ) except -1 nogil
    cdef void mark_movable(self, const double* x, bint* free) noexcept nogil
    cdef double gradient_norm(self, const double* x) noexcept nogil
    cdef int _regularized(
        self, Step* step, const bint* free, const double* sizes, double radius
    ) except -1 nogil
    cdef int _find_sigma(
        self, Step* step, const bint* free, const double* sizes, double radius
    ) except -1 nogil
    cdef bint _stop_at_bound(self, const double* x, const double* move, bint lands) noexcept nogil
    cdef bint _is_rounding(self, const Point* point) except -1 nogil

    cdef int image(self, const double* move, double* out) except -1 nogil
    cdef int pulled(self, const double* strip, double* out) except -1 nogil
    cdef int solve(self, double* v) except -1 nogil
    cdef bint has_full_rank(self, const bint* free) except -1 nogil
    cdef int _multiply_out(self) except -1 nogil
    cdef int _damped(
        self, double* move, const bint* free, const double* sizes, double sigma
    ) except -1 nogil
    cdef double _fall(self, const double* move) except? -1.0 nogil
    cdef int _add_terms(self, const double* sizes, double* out) except -1 nogil


cdef class DenseGaussNewton(GaussNewton):
    cdef double* squares
    # Of J'J + sigma in the parameters that were last free, and whether it had to come from J itself.
    cdef Factor factor
    cdef bint is_ill_conditioned
    cdef Factor _whole
    cdef bint _is_reduced
    cdef double* _rows
    cdef double* _triangle
    cdef double* _small_rows
    cdef double* _shift
    cdef double* _direction

    cdef Py_ssize_t rank(self, const bint* free, double accuracy) noexcept nogil
    cdef void variances(self, const bint* free, double* out) noexcept nogil
    cdef Py_ssize_t invert(self, const bint* free, double accuracy, double* out) noexcept nogil
    cdef bint _factorize(self, const bint* free, const double* shift, double accuracy) noexcept nogil
    cdef void _weigh_rows(self) noexcept nogil
    cdef void _reduce(self) noexcept nogil
