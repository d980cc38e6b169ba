from ..linalg.triangles cimport Factor
from .derivatives cimport Derivatives
from .gauss_newton cimport GaussNewton
from .problem cimport Point, Problem


cdef class Hessian:
    cdef Problem problem
    cdef Derivatives derivatives
    cdef GaussNewton model
    cdef Py_ssize_t n
    cdef bint* free
    # A generic direction d with d'Hd = 1; or, once H has proved not to be definite, one that shows it.
    cdef double* direction
    # The parameters whose slopes vanish, so that S is all of their curvature, as for c in c**2 at 0.
    cdef bint* silent

    cdef bint prepare(self, const Point* point) except -1 nogil
    cdef bint newton_step(self, const Point* point, double* move, double negligible) except -1 nogil
    cdef bint find_direction(self, const Point* point) except -1 nogil


cdef class WholeHessian(Hessian):
    # S along the derivatives' axes, and those, as they were when H was last prepared.
    cdef double* curvature
    cdef double* axes
    cdef bint has_axes
    cdef Factor _factor
    cdef double* _matrix
    cdef double* _images
    cdef double* _strip
    cdef double* _work

    cdef int _gauss_newton_part(self) except -1 nogil
    cdef void _from_axes(self, double* v) noexcept nogil


cdef class HessianProducts(Hessian):
    cdef double* _left
    cdef double* _solved
    cdef double* _search
    cdef double* _product
    cdef double* _strip
    cdef double* _generic

    cdef bint _conjugate_gradients(self, const Point* point, double* out, double share) except -1 nogil
