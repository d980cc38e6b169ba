from .machine cimport Machine


cdef class Expansion:
    cdef Machine machine
    cdef Py_ssize_t n
    cdef object program
    cdef double** _data
    cdef Py_ssize_t* _data_sizes
    cdef double* _x
    cdef double* _u
    cdef double* _v
    cdef const double* _value
    cdef const double* _is_off_branch
    cdef const double* _gradient
    cdef const double* _product
    cdef const double* _third
    # The last stage whose results still stand, and copies of those that later stages overwrite.
    cdef int _stage
    cdef double value
    cdef bint holds
    cdef double* gradient

    cdef void set_data(self, Py_ssize_t k, const double* numbers) noexcept nogil
    cdef int take_data(self) except -1 nogil
    cdef int move_to(self, const double* x) except -1 nogil
    cdef int find_gradient(self) except -1 nogil
    cdef int find_products(
        self, const double* u, const double* v, Py_ssize_t length, double* products, double* thirds
    ) except -1 nogil
