"""One run's calls to its oracle and backend: counted, checked, and kept within the time limit."""

from libc.math cimport INFINITY, NAN, isfinite

import numpy as np

from almton_core.errors import BadReturnError, unless_undefined
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric, is_lopsided, is_symmetric
from almton_core.linalg.third import zero_third
from almton_core.problem.box import Box
from almton_core.problem.objective import as_third, as_value
from almton_core.problem.scope import OutOfCallsError, check_deadline, current_scope
from almton_core.taylor.compiled import StepFinder, compiled_side
from almton_core.taylor.extended import extended

from ..problem.scope cimport Scope

# A Hessian from differences is asymmetric by less than this share of its norm, and is averaged.
ASYMMETRY = 1e-2


cdef class Evaluator:
    """What the Taylor models of one run share."""

    cdef readonly object oracle, backend, step_finder, x_scale
    cdef readonly Scope scope
    cdef public object box, last_domain_error, not_finite
    cdef public Py_ssize_t nfev, njev, nhev, ntev, nsub, products, replacements
    cdef object _inner_calls, _layout
    cdef bint _third_is_supplied

    def __init__(
        self,
        oracle,
        backend,
        x_scale,
        *,
        bint third_is_supplied=False,
    ):
        self._third_is_supplied = third_is_supplied
        self._take(oracle)
        self.backend = backend
        compiled = compiled_side(backend)
        self.step_finder = None if compiled is None else StepFinder(compiled)
        self.x_scale = x_scale
        self.scope = current_scope()
        self.box = self.scope.box
        # The last error that was taken for an edge, and the last derivative that was not finite.
        self.last_domain_error = self.not_finite = ""

    def _take(self, oracle):
        self.oracle, self._inner_calls = extended(oracle), oracle.inner_calls()
        self._layout = None

    def holding(self, x, variable):
        """The box in which this variable keeps its value in x. Differences may still move it."""
        is_held = np.arange(x.size) == variable
        lower, upper = (-INFINITY, INFINITY) if self.box is None else (self.box.lower, self.box.upper)
        return Box(np.where(is_held, x, lower), np.where(is_held, x, upper))

    def check_time(self):
        if self.scope.deadline < INFINITY:
            check_deadline(0.0)

    def value(self, x):
        self.nfev += 1
        return as_value(self.oracle.value(x))

    def value_or_nan(self, x):
        """f(x), or NaN where f is undefined or overflows in either direction."""
        if self.scope.deadline < INFINITY:
            check_deadline(0.0)
        if self.nfev >= self.scope.most_calls:
            raise OutOfCallsError
        self.nfev += 1
        value = unless_undefined(self.oracle.value, x, NAN, self.note_domain_error)
        value = value if type(value) is float else as_value(value)
        return value if isfinite(value) else NAN

    def probe(self, x):
        """f at a point that the run did not need. Any error there marks an edge, and gives NaN."""
        value = self.attempt(self.value_or_nan, x)
        return NAN if value is None else value

    def attempt(self, function, argument):
        """function(argument), or None if the user's code fails in it."""
        try:
            return function(argument)
        except Exception as error:
            self.note_domain_error(f"{type(error).__name__}: {error}")
            return None

    def note_domain_error(self, text):
        self.last_domain_error = text

    def gradient(self, x):
        self.njev += 1
        return self._of_movable(self.oracle.gradient(x))

    cdef object _of_movable(self, gradient):
        """By the user's bounds. The verdict may hold further variables, whose slopes it needs."""
        return gradient if self.scope.box is None else self.scope.box.without_fixed(gradient)

    def rough_gradient(self, x, double value, curvatures, *, bint central):
        self.njev += 1
        return self._of_movable(self.oracle.rough_gradient(x, value, curvatures, central=central))

    def hessian_product(self, x):
        """The function from v to H v. Each product counts as one Hessian, as in SciPy."""
        product = self.oracle.hessian_product(x)

        def counted(v):
            self.nhev += 1
            self.products += 1
            check_deadline(0.0)
            return product(v)

        return counted

    def hessian(self, x):
        self.nhev += 1
        matrix = self.oracle.hessian(x)
        if type(matrix) is np.ndarray and is_symmetric(matrix):
            return SymmetricMatrix(dense_layout(x.size), matrix.flatten())
        if self.nhev == 1 and not isinstance(matrix, SymmetricMatrix) and is_lopsided(matrix, ASYMMETRY):
            raise BadReturnError("hess must return a symmetric matrix, with both of its triangles.")
        return self.remember(as_symmetric(matrix, self._layout))

    def rough_hessian(self, x, double value, gradient):
        if (found := self.oracle.rough_hessian(x, value, gradient)) is None:
            return None
        self.nhev += 1
        return SymmetricMatrix(dense_layout(x.size), found[0].ravel()), found[1]

    def remember(self, hessian):
        """Keep this Hessian's layout for the next: finding one costs more than filling it."""
        self._layout = hessian.layout
        return hessian

    def third(self, x):
        """The third derivative. Where it is not finite, zero: a Newton step is still worth trying."""
        self.ntev += 1
        third = as_third(self.oracle.third(x), x.shape, "The oracle's third")
        if third.is_finite():
            return third
        if self._third_is_supplied and self.ntev == 1 and self.box is None:
            raise ValueError("The result of third at x0 is not finite. Check it, or leave it out.")
        return zero_third(x.size)

    def third_along(self, x, d):
        """T[d, d], for a run that forms no matrix."""
        self.ntev += 1
        return self.oracle.third_along(x, d)

    def local_min(self, cubic, bint decide):
        self.check_time()
        self.nsub += 1
        return self.backend.solve(cubic, decide=decide)

    def replace_oracle(self, oracle):
        self.collect_inner_calls()
        self.replacements += 1
        self._take(oracle)

    def collect_inner_calls(self):
        """Add to the counts the calls that the oracle has made for finite differences."""
        before, now = self._inner_calls, self.oracle.inner_calls()
        self.nfev += now[0] - before[0]
        self.njev += now[1] - before[1]
        self.nhev += now[2] - before[2]
        self._inner_calls = now
