"""The compiled side of the bundled strategy and backend, which single runs and batches share.

These classes mirror `Trial`, `CubicLocalMinOracle`, `TaylorModel` and `Strategy`, on flat arrays and without
the interpreter's lock. They are no public interface: any other plugin is plain Python.
"""

from almton_core.linalg.third import LayoutTooNarrowError

from ..linalg.algebra cimport algebra_for, tensor_for
from ..linalg.factors cimport as_factor, factor_for, is_compiled
from ..linalg.strips cimport array_of, copy, fill, read_array
from ..linalg.vectors cimport address, contiguous, new_vector, scale
from .stationarity cimport is_certified

# Kept here and not on the plugins, so that it takes no name from their authors.
cdef dict makers = {}


def offer_compiled(plugin_class, make):
    """`make(plugin, *arguments)` gives the compiled side, or None if the plugin has been altered.

    A subclass does not inherit it, since it may have rules of its own.
    """
    makers[plugin_class] = make


def compiled_side(plugin, *arguments):
    """A strategy takes the number of variables."""
    make = makers.get(type(plugin))
    return None if make is None else make(plugin, *arguments)


cdef class CompiledTrial:
    """`factor` is that of the model's Hessian at the step."""


cdef class CompiledBackend:
    cdef int local_min(
        self, Algebra algebra, Tensor T, const double* g, const double* Q, double* step
    ) except -1 nogil:
        """An `Outcome`, as from `solve` with `decide=False`."""
        raise NotImplementedError


cdef class StepFinder:
    """The backend's step for a regularized model, with the certificate. It serves one run at a time."""

    def __init__(self, CompiledBackend backend):
        self.backend = backend

    cdef int prepare(self, Algebra algebra) except -1:
        self.algebra = algebra
        self._regularized = algebra.workspace.doubles(algebra.size)
        return 0

    cdef int find(
        self, Tensor T, const double* g, const double* H, double sigma, const double* weights,
        CompiledTrial trial,
    ) except -1 nogil:
        """An `Outcome`. It fills in the trial if that is FOUND."""
        cdef Py_ssize_t j
        cdef const double* Q = H
        if sigma:
            copy(self._regularized, H, self.algebra.size)
            self.algebra.add_to_diagonal(self._regularized, 2.0 * sigma, weights)
            Q = self._regularized
        cdef int outcome = self.backend.local_min(self.algebra, T, g, Q, trial.step)
        if outcome != FOUND:
            return outcome
        if not is_certified(self.algebra, T, g, Q, trial.step, 0.0, trial.factor, &trial.decrease):
            return UNCERTIFIED
        trial.sigma = sigma
        trial.taylor_decrease = trial.decrease
        if sigma:
            for j in range(self.algebra.n):
                trial.taylor_decrease += sigma * (trial.step[j] * (weights[j] * trial.step[j]))
        return FOUND

    def trial_fields(self, model, double sigma, weights, bint decide):
        """Those of a `Trial` after sigma, with no regard to bounds; or None to ask the backend in Python."""
        hessian = model.hessian
        third = model.third
        layout = hessian.layout
        if self.algebra is None or self.algebra.layout is not layout:
            if not is_compiled(layout):
                return None
            self.prepare(algebra_for(layout))
        cdef Py_ssize_t n = self.algebra.n
        cdef Tensor T
        try:
            T = tensor_for(third, layout)
        except LayoutTooNarrowError:
            return None
        if third.accuracy or not T.is_compiled:
            return None
        if sigma and weights is None:
            weights = new_vector(n)
            fill(address(weights), 1.0, n)
        elif sigma:
            try:
                weights = contiguous(weights, n)
            except (TypeError, ValueError):
                return None
        g = contiguous(model.gradient, n)
        H = contiguous(hessian.data, self.algebra.size)
        step = new_vector(n)
        cdef CompiledTrial trial = CompiledTrial.__new__(CompiledTrial)
        trial.step = address(step)
        trial.factor = factor_for(layout)
        outcome = self.find(T, address(g), address(H), sigma, address(weights) if sigma else NULL, trial)
        if outcome == FOUND:
            return "found", step, trial.decrease, trial.taylor_decrease, trial.factor
        if outcome == NONE:
            return ("none",)
        return ("undecided",) if outcome == UNDECIDED and not decide else None


cdef class CompiledModel:
    """`diagonal` is that of the Hessian, and `trial` is the last that was found."""

    cdef int prepare(self, Algebra algebra) except -1:
        self.algebra = algebra
        self.diagonal = algebra.workspace.doubles(algebra.n)
        self.newton_step = algebra.workspace.doubles(algebra.n)
        return 0

    cdef void take_derivatives(self, const double* gradient, const double* hessian) noexcept nogil:
        self.gradient = gradient
        self.hessian = hessian
        self.algebra.read_diagonal(hessian, self.diagonal)
        self._knows_newton_step = False

    cdef bint has_newton_step(self) except -1 nogil:
        """Whether H is definite beyond rounding. If so, `newton_step` is -H^-1 g."""
        if not self._knows_newton_step:
            self._has_newton_step = self.algebra.factor.take_beyond_rounding(self.hessian, self.diagonal)
            if self._has_newton_step:
                scale(self.newton_step, -1.0, self.gradient, self.algebra.n)
                self.algebra.factor.solve(self.newton_step, self.newton_step)
            self._knows_newton_step = True
        return self._has_newton_step

    cdef bint solve(self, double sigma, const double* weights) except -1 nogil:
        """Whether a trial was found, as with `decide=False`."""
        raise NotImplementedError

    cdef int third_along(self, const double* d, double* out) except -1 nogil:
        """T[d, d]."""
        raise NotImplementedError


cdef class ModelView(CompiledModel):
    """One `TaylorModel` after another, each in n variables. `last_trial` is the `Trial` of the last solve."""

    def __init__(self, Py_ssize_t n):
        self._x = new_vector(n)
        self.trial = CompiledTrial()

    cdef int look_at(self, model) except -1:
        hessian = model.hessian
        if model is self.model and hessian is self._hessian:
            return 0
        cdef Py_ssize_t n = len(self._x)
        if self.algebra is None or self.algebra.layout is not hessian.layout:
            if hessian.layout.n != n:
                raise ValueError(f"The model has {hessian.layout.n} variables, but its run has {n}.")
            self.prepare(algebra_for(hessian.layout))
        self._x = contiguous(model.x, n)
        self._gradient = contiguous(model.gradient, n)
        self._entries = contiguous(hessian.data, self.algebra.size)
        self.x = address(self._x)
        self.take_derivatives(address(self._gradient), address(self._entries))
        self.order = model.order
        self.is_subspace = model.is_subspace
        self.has_fixed_sizes = model.x_scale is not None
        self.model = model
        self._hessian = hessian
        return 0

    cdef int take_trial(self, trial) except -1:
        """One that has a step."""
        cdef Py_ssize_t n = len(self._x)
        self._step = contiguous(trial.step, n)
        self.trial.step = address(self._step)
        self.trial.sigma = trial.sigma
        self.trial.taylor_decrease = trial.taylor_decrease
        self.trial.factor = None if trial.solve is None else as_factor(trial.solve, n)
        return 0

    cdef bint solve(self, double sigma, const double* weights) except -1 nogil:
        with gil:
            own = array_of(weights, self.algebra.n) if sigma else None
            self.last_trial = self.model.solve(sigma, weights=own, decide=False)
            # A solve may have put the Hessian in a wider layout.
            self.look_at(self.model)
            if self.last_trial.step is None:
                return False
            self.take_trial(self.last_trial)
            return True

    cdef int third_along(self, const double* d, double* out) except -1 nogil:
        with gil:
            third = self.model.third
            try:
                tensor = tensor_for(third, self.algebra.layout)
            except LayoutTooNarrowError:
                direction = array_of(d, self.algebra.n)
                return read_array(out, third.vector(direction, direction), self.algebra.n)
            return (<Tensor>tensor).contract_twice(self.algebra, d, out)


cdef class CompiledStrategy:
    """A strategy's state, with its rules. `start` makes it ready for another run."""

    cdef int start(self, CompiledModel model, const double* typical) except -1 nogil:
        """`typical` has the size of each variable."""
        raise NotImplementedError

    cdef bint propose(self, CompiledModel model) except -1 nogil:
        """Whether it has left a trial in the model."""
        raise NotImplementedError

    cdef int update(self, CompiledTrial trial, double rho) except -1 nogil:
        raise NotImplementedError

    cdef int plan_extensions(self, CompiledModel model, double rho) except -1 nogil:
        """After the model's trial has been accepted."""
        raise NotImplementedError

    cdef bint next_extension(self, double* step) except -1 nogil:
        raise NotImplementedError

    cdef bint may_correct(self) noexcept nogil:
        """Whether it is worth finding a gradient for `correction`."""
        return False

    cdef bint correction(self, CompiledTrial trial, const double* gradient, double* step) except -1 nogil:
        raise NotImplementedError
