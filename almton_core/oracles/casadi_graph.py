"""The derivatives of any scalar CasADi expression."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from almton_core.arrays import Array, Indices, typical_size
from almton_core.layouts import DENSEST_SPARSE, dense_layout
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.base import WHOLE_THIRD
from almton_core.oracles.casadi_calls import BUILDING, Compiled
from almton_core.oracles.precision import scattered
from almton_core.third import MatrixFreeThird, ThirdDerivative

# All of T is formed if no variable meets more others than this: it then takes few sweeps of the graph.
FEW_NEIGHBOURS = 16
# With more numbers than this in the graph, the sweeps for all of T cost more than a step's products.
HEAVY = 20_000


class GraphDerivatives:
    """f(x) and its derivatives. `fixed` pairs each other symbol in f with its numbers.

    `work` is about the number of operations in one evaluation of f.
    """

    def __init__(self, x: Any, f: Any, x0: Array, fixed: Sequence[tuple[Any, Array]], work: int) -> None:
        self._x, self._fixed, self._n = x, fixed, x0.size
        self._third: Callable[[Array], ThirdDerivative] | None = None
        with BUILDING:
            self._g = casadi.densify(casadi.gradient(f, x))
            self._first = self._compile([x], [casadi.densify(f), self._g])
            self._refuse_if_dense(x0)
            lower = casadi.tril(casadi.jacobian(self._g, x, {"symmetric": True}))
            self._rows, self._columns = _positions(lower)
            self._h = casadi.vec(lower.nz[:]) if self._rows.size else type(x)(0, 1)
            self._second = self._compile([x], [self._h])
        self._fill = hessian_filler(self._n, self._rows, self._columns)
        neighbours = np.bincount(np.append(self._rows, self._columns), minlength=1).max()
        light = work <= HEAVY or self._n <= 3
        self._whole = (light and self._n <= WHOLE_THIRD) or neighbours <= min(FEW_NEIGHBOURS, self._n / 2)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._first(x)
        return float(value[0]), gradient

    def gradient(self, x: Array) -> Array:
        return self._first(x)[1]

    def hessian(self, x: Array) -> Any:
        return self._fill(self._second(x)[0])

    def third(self, x: Array) -> ThirdDerivative:
        if self._third is None:
            with BUILDING:
                self._third = self._third or (self._all_entries() if self._whole else self._products())
        return self._third(x)

    def _compile(self, inputs: list[Any], outputs: list[Any]) -> Compiled:
        function = casadi.Function("derivative", inputs + [symbol for symbol, _ in self._fixed], outputs)
        return Compiled(function, [values for _, values in self._fixed])

    def _direction(self) -> Any:
        return type(self._x).sym("d", self._n)

    def _refuse_if_dense(self, x0: Array) -> None:
        """Look at three columns of a Hessian that would not fit if dense, before finding its pattern."""
        try:
            dense_layout(self._n)
        except MemoryError:
            d = self._direction()
            product = self._compile([self._x, d], [casadi.jtimes(self._g, self._x, d)])
            generic = x0 + 1e-3 * typical_size(x0) * scattered(self._n)
            units = (np.eye(1, self._n, self._n * k // 4)[0] for k in (1, 2, 3))
            filled = [np.count_nonzero(np.abs(product(generic, unit)[0]) > 0.0) for unit in units]
            if min(filled) > DENSEST_SPARSE * self._n:
                raise

    def _all_entries(self) -> Callable[[Array], ThirdDerivative]:
        slopes = casadi.jacobian(self._h, self._x)
        entries, k = _positions(slopes)
        kept = np.flatnonzero(k <= self._columns[entries])
        indices = np.column_stack([self._rows[entries], self._columns[entries], k])[kept]
        fill, values = third_filler(self._n, indices), self._compile([self._x], [slopes])
        return lambda x: fill(values(x)[0][kept])

    def _products(self) -> Callable[[Array], ThirdDerivative]:
        x, u, v = self._x, self._direction(), self._direction()
        matrix = self._compile([x, u], [casadi.densify(casadi.jtimes(self._h, x, u))])
        twice = casadi.jtimes(casadi.jtimes(self._g, x, u), x, v)
        vector = self._compile([x, u, v], [casadi.densify(twice)])

        def at(point: Array) -> ThirdDerivative:
            point = point.copy()
            return MatrixFreeThird(
                self._n, lambda d: self._fill(matrix(point, d)[0]), lambda a, b: vector(point, a, b)[0]
            )

        return at


def _positions(matrix: Any) -> tuple[Indices, Indices]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
