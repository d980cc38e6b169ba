from ..linalg.algebra cimport Algebra, Tensor
from ..linalg.factors cimport Factor

cdef enum Outcome:
    FOUND
    NONE
    UNDECIDED
    UNCERTIFIED


cdef class CompiledTrial:
    cdef double sigma, decrease, taylor_decrease
    cdef double* step
    cdef Factor factor


cdef class CompiledBackend:
    cdef int local_min(
        self, Algebra algebra, Tensor T, const double* g, const double* Q, double* step
    ) except -1 nogil


cdef class StepFinder:
    cdef CompiledBackend backend
    cdef Algebra algebra
    cdef double* _regularized

    cdef int prepare(self, Algebra algebra) except -1
    cdef int find(
        self, Tensor T, const double* g, const double* H, double sigma, const double* weights,
        CompiledTrial trial,
    ) except -1 nogil


cdef class CompiledModel:
    cdef Algebra algebra
    cdef int order
    cdef bint is_subspace, has_fixed_sizes
    cdef const double* x
    cdef const double* gradient
    cdef const double* hessian
    cdef double* diagonal
    cdef double* newton_step
    cdef bint _knows_newton_step, _has_newton_step
    cdef CompiledTrial trial

    cdef int prepare(self, Algebra algebra) except -1
    cdef void take_derivatives(self, const double* gradient, const double* hessian) noexcept nogil
    cdef bint has_newton_step(self) except -1 nogil
    cdef bint solve(self, double sigma, const double* weights) except -1 nogil
    cdef int third_along(self, const double* d, double* out) except -1 nogil


cdef class ModelView(CompiledModel):
    cdef object model, last_trial
    cdef object _x, _gradient, _hessian, _entries, _step

    cdef int look_at(self, model) except -1
    cdef int take_trial(self, trial) except -1


cdef class CompiledStrategy:
    cdef double eta

    cdef int start(self, CompiledModel model, const double* typical) except -1 nogil
    cdef bint propose(self, CompiledModel model) except -1 nogil
    cdef int update(self, CompiledTrial trial, double rho) except -1 nogil
    cdef int plan_extensions(self, CompiledModel model, double rho) except -1 nogil
    cdef bint next_extension(self, double* step) except -1 nogil
    cdef bint may_correct(self) noexcept nogil
    cdef bint correction(self, CompiledTrial trial, const double* gradient, double* step) except -1 nogil
