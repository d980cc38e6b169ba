from ..linalg.triangles cimport Factor
from .problem cimport Point, Problem


cdef class Axes:
    cdef Problem problem
    cdef Py_ssize_t n, stride
    # Where the differences were last taken, and in which parameters.
    cdef double* x
    cdef bint* free
    # A row for each free parameter. It moves that one and earlier ones, so the matrix is triangular.
    cdef double* moves
    # A strip for each axis, and the norm of each.
    cdef double* first
    cdef double* second
    cdef double* slopes
    cdef double* bends
    # By how much a generic mix of the axes misses the first differences, and that plus the noise.
    cdef double miss, error
    cdef bint is_turned
    cdef Py_ssize_t nullity
    # The two points on each axis and on their mix, and r at each.
    cdef double* points
    cdef double* values
    cdef Factor _factor
    cdef double* _rows
    cdef double* _earlier
    cdef double* _direction
    cdef double* _errors
    cdef double* _limits
    cdef double* _strip
    cdef bint* _changed

    cdef void along_coordinates(self, const Point* point, const double* norms, double noise) noexcept nogil
    cdef int take(self, const Point* point) except -1 nogil
    cdef int straighten(self, const Point* point, double noise) except -1 nogil
    cdef int turn(self, const Point* point, const double* norms, double noise) except -1 nogil
    cdef void drop_unresolved(self) noexcept nogil
    cdef bint to_jacobian(self, const double* differences, double* jacobian) noexcept nogil
    cdef void to_gradient(self, double* v) noexcept nogil
    cdef void to_axes(self, double* move) noexcept nogil
    cdef bint is_linear(self, double noise) noexcept nogil
    cdef int _retake(self, const Point* point) except -1 nogil
    cdef double _cut(self, Py_ssize_t k, double noise, double scatter) noexcept nogil
    cdef double _independence(self, const bint* among) noexcept nogil
