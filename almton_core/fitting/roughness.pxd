from .axes cimport Axes
from .descent cimport Descent
from .differences cimport Differences
from .endings cimport Ending
from .gauss_newton cimport DenseGaussNewton
from .problem cimport Point, Problem


cdef class Roughness:
    cdef Problem problem
    cdef Descent main, side
    cdef DenseGaussNewton model
    cdef Differences differences
    cdef Axes axes
    cdef Py_ssize_t n, stride
    cdef Point _trial
    cdef double* _move
    cdef double* _sizes
    cdef double* _points
    cdef double* _values
    cdef double* _strip
    cdef bint* _free

    cdef Ending cause(self) except Ending.RAISED nogil
    cdef bint contradicts_jacobian(self) except -1 nogil
    cdef double search(self, bint is_thorough) except? -1.0 nogil
    cdef bint _look(self, double width) except -1 nogil
    cdef int _take_lowest_sample(self, Point* best) except -1 nogil
    cdef double _bend(self, Py_ssize_t middle) noexcept nogil
    cdef int _sample_line(self, double centre, double reach) except -1 nogil
