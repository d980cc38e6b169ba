"""One run's calls to its oracle and backend: counted, checked, and kept within the time limit."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadReturnError, Value, unless_undefined
from almton_core.linalg.layouts import Layout, dense_layout
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric, is_lopsided, is_symmetric
from almton_core.linalg.third import ThirdDerivative, zero_third
from almton_core.problem.box import Box
from almton_core.problem.objective import as_third, as_value
from almton_core.problem.scope import OutOfCallsError, check_deadline, current_scope
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.compiled import StepFinder, compiled_side
from almton_core.taylor.cubic import Cubic, CubicSolution
from almton_core.taylor.extended import extended
from almton_core.taylor.oracle import TaylorOracle

# A Hessian from differences is asymmetric by less than this share of its norm, and is averaged.
ASYMMETRY = 1e-2


class Evaluator:
    """What the Taylor models of one run share."""

    def __init__(
        self,
        oracle: TaylorOracle,
        backend: CubicLocalMinOracle,
        x_scale: Array | None,
        *,
        third_is_supplied: bool = False,
    ) -> None:
        self._third_is_supplied = third_is_supplied
        self._take(oracle)
        self.backend = backend
        compiled = compiled_side(backend)
        self.step_finder = None if compiled is None else StepFinder(compiled)
        self.x_scale = x_scale
        self.scope = current_scope()
        self.box = self.scope.box
        self.products = 0
        self.nfev = self.njev = self.nhev = self.ntev = self.nsub = self.replacements = 0
        # The last error that was taken for an edge, and the last derivative that was not finite.
        self.last_domain_error = self.not_finite = ""

    def _take(self, oracle: TaylorOracle) -> None:
        self.oracle, self._inner_calls = extended(oracle), oracle.inner_calls()
        self._layout: Layout | None = None

    @contextmanager
    def holding(self, x: Array, variable: int) -> Iterator[None]:
        """Models made meanwhile keep this variable at its value in x. Differences may still move it."""
        box, is_held = self.box, np.arange(x.size) == variable
        lower, upper = (-math.inf, math.inf) if box is None else (box.lower, box.upper)
        self.box = Box(np.where(is_held, x, lower), np.where(is_held, x, upper))
        try:
            yield
        finally:
            self.box = box

    def check_time(self) -> None:
        if self.scope.deadline < math.inf:
            check_deadline(0.0)

    def value(self, x: Array) -> float:
        self.nfev += 1
        return as_value(self.oracle.value(x))

    def value_or_nan(self, x: Array) -> float:
        """f(x), or NaN where f is undefined or overflows in either direction."""
        if self.scope.deadline < math.inf:
            check_deadline(0.0)
        if self.nfev >= self.scope.most_calls:
            raise OutOfCallsError
        self.nfev += 1
        value = unless_undefined(self.oracle.value, x, math.nan, self.note_domain_error)
        value = value if type(value) is float else as_value(value)
        return value if math.isfinite(value) else math.nan

    def probe(self, x: Array) -> float:
        """f at a point that the run did not need. Any error there marks an edge, and gives NaN."""
        value = self.attempt(self.value_or_nan, x)
        return math.nan if value is None else value

    def attempt(self, function: Callable[[Any], Value], argument: Any) -> Value | None:
        """function(argument), or None if the user's code fails in it."""
        try:
            return function(argument)
        except Exception as error:
            self.note_domain_error(f"{type(error).__name__}: {error}")
            return None

    def note_domain_error(self, text: str) -> None:
        self.last_domain_error = text

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        return self.oracle.gradient(x)

    def rough_gradient(self, x: Array, value: float, curvatures: Array, *, central: bool) -> Array:
        self.njev += 1
        return self.oracle.rough_gradient(x, value, curvatures, central=central)

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        """The function from v to H v. Each product counts as one Hessian, as in SciPy."""
        product = self.oracle.hessian_product(x)

        def counted(v: Array) -> Array:
            self.nhev, self.products = self.nhev + 1, self.products + 1
            check_deadline(0.0)
            return product(v)

        return counted

    def hessian(self, x: Array) -> SymmetricMatrix:
        self.nhev += 1
        matrix = self.oracle.hessian(x)
        if type(matrix) is np.ndarray and is_symmetric(matrix):
            return SymmetricMatrix(dense_layout(x.size), matrix.flatten())
        if self.nhev == 1 and not isinstance(matrix, SymmetricMatrix) and is_lopsided(matrix, ASYMMETRY):
            raise BadReturnError("hess must return a symmetric matrix, with both of its triangles.")
        return self.remember(as_symmetric(matrix, self._layout))

    def rough_hessian(self, x: Array, value: float, gradient: Array) -> tuple[SymmetricMatrix, Array] | None:
        if (found := self.oracle.rough_hessian(x, value, gradient)) is None:
            return None
        self.nhev += 1
        return SymmetricMatrix(dense_layout(x.size), found[0].ravel()), found[1]

    def remember(self, hessian: SymmetricMatrix) -> SymmetricMatrix:
        """Keep this Hessian's layout for the next: finding one costs more than filling it."""
        self._layout = hessian.layout
        return hessian

    def third(self, x: Array) -> ThirdDerivative:
        """The third derivative. Where it is not finite, zero: a Newton step is still worth trying."""
        self.ntev += 1
        third = as_third(self.oracle.third(x), x.shape, "The oracle's third")
        if third.is_finite():
            return third
        if self._third_is_supplied and self.ntev == 1 and self.box is None:
            raise ValueError("The result of third at x0 is not finite. Check it, or leave it out.")
        return zero_third(x.size)

    def third_along(self, x: Array, d: Array) -> Array:
        """T[d, d], for a run that forms no matrix."""
        self.ntev += 1
        return self.oracle.third_along(x, d)

    def local_min(self, cubic: Cubic, decide: bool) -> CubicSolution:
        self.check_time()
        self.nsub += 1
        return self.backend.solve(cubic, decide=decide)

    def replace_oracle(self, oracle: TaylorOracle) -> None:
        self.collect_inner_calls()
        self.replacements += 1
        self._take(oracle)

    def collect_inner_calls(self) -> None:
        """Add to the counts the calls that the oracle has made for finite differences."""
        before, now = self._inner_calls, self.oracle.inner_calls()
        self.nfev += now[0] - before[0]
        self.njev += now[1] - before[1]
        self.nhev += now[2] - before[2]
        self._inner_calls = now
