from ..oracles.program.machine cimport Machine
from .residuals cimport Residuals


# The stages of a model's program.
cdef enum:
    DATA
    VALUES
    SLOPES
    CURVATURE

# A derivative of the model, as one number times one strip. A second derivative is by the parameters j and k.
cdef struct Term:
    Py_ssize_t j
    Py_ssize_t k
    const double* number
    const double* strip


cdef class TracedResiduals(Residuals):
    # How many values the model has, and how many numbers of its own each problem gives it.
    cdef readonly Py_ssize_t points, data_size
    cdef Machine _machine
    cdef double** _parameters
    cdef double* _data
    cdef const double* _predicted
    cdef const double* _is_off_branch
    cdef Term* _columns
    cdef Term* _pairs
    cdef Py_ssize_t _pair_count
    # The last stage that the machine has run for the parameters that it holds.
    cdef int _stage
    cdef double* _y
    cdef double* _weights
    cdef double* _whitening
    cdef Py_ssize_t* _kept
    cdef double* _whole
    cdef double* _strip

    cdef int load_row(
        self, const double* xdata, const double* y, const double* weights, const unsigned char* kept
    ) except -1 nogil
    cdef int _run_to(self, const double* x, int stage) except -1 nogil
    cdef void _to_residuals(self, double* out) noexcept nogil
