from .problem cimport Point, Problem


# The residuals along one parameter. `size` is the norm of their first difference over `step`, and `bend` and
# `roughness` are those of the second and third, as shares of it.
cdef struct Column:
    double step
    double size
    double bend
    double roughness
    bint is_level


cdef class ForwardDifferences:
    cdef Problem problem
    cdef Py_ssize_t n, stride
    cdef bint _is_first
    # For each parameter whose size proved no guide: its two steps, and the norm of the column that they
    # found.
    cdef double* _central
    cdef double* _forward
    cdef double* _norms
    cdef double* _points
    cdef double* _changes
    cdef double* _values
    cdef double* _first
    cdef double* _work

    cdef void begin(self) noexcept nogil
    cdef int fill(self, const Point* point, const bint* skipped, double* jacobian) except -1 nogil
    cdef double central_step(self, const double* x, Py_ssize_t j) noexcept nogil
    cdef double short_step(self, const double* x, Py_ssize_t j) noexcept nogil
    cdef double _forward_step(self, const double* x, Py_ssize_t j) noexcept nogil
    cdef int _search(self, const Point* point, Py_ssize_t j, bint is_faint, double* out) except -1 nogil
    cdef int _column(self, const Point* point, Py_ssize_t j, double step, Column* column) except -1 nogil
    cdef int _take(self, const Point* point, Py_ssize_t j, double step, bint is_sided) except -1 nogil
