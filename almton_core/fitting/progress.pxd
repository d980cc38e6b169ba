from .problem cimport Point, Problem


cdef class Progress:
    cdef Problem problem
    cdef public Py_ssize_t iterations
    cdef public double maxiter
    # Takes the fields of each row of the history but its number. None if no history is kept.
    cdef public object listener

    cdef bint has_room(self) noexcept nogil
    cdef int demand_room(self) except -1 nogil
    cdef int record(
        self, const Point* point, double gradient_norm, double sigma, double rho, double length, bint accepted
    ) except -1 nogil
    cdef int _tell(
        self, const Point* point, double gradient_norm, double sigma, double rho, double length, bint accepted
    ) except -1 with gil
