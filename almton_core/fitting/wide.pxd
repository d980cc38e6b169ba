from .gauss_newton cimport GaussNewton


cdef class WideGaussNewton(GaussNewton):
    # The Jacobian with a row for each parameter, and J'J. Each is a dense or a sparse array.
    cdef readonly object matrix
    cdef object _squares, _solver

    cdef int _load(self, const double* x) except -1 with gil
    cdef object _solver_for(self, free, shift)
