"""The derivatives of any scalar CasADi expression."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.layouts import DENSEST_SPARSE, dense_layout
from almton_core.linalg.third import MatrixFreeThird, ThirdDerivative
from almton_core.linalg.vectors import generic_direction, symmetrized, typical_size
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.base import WHOLE_THIRD
from almton_core.oracles.casadi_calls import Compiled
from almton_core.problem.scope import check_deadline

# All of T is formed if no variable meets more others than this: it then takes few sweeps of the graph.
FEW_NEIGHBOURS = 16
# With more numbers than this in the graph, the sweeps for all of T cost more than a step's products.
HEAVY = 20_000
# A larger dense Hessian is found this many columns at a time, so that its graph does not grow with n.
BLOCK = 24
# The relative distance from x0 at which no entry of the Hessian should be zero by chance.
GENERIC = 1e-3


class GraphDerivatives:
    """f(x) and its derivatives. `work` is about the number of operations in one evaluation of f."""

    def __init__(self, x: Any, f: Any, x0: Array, work: int) -> None:
        self._x = x
        self._n = x0.size
        self._g = casadi.densify(casadi.gradient(f, x))
        self._first = self._compile([x], [f, self._g])
        in_blocks = self._n > BLOCK and self._is_dense(x0)
        self.hessian, self.third = self._by_blocks() if in_blocks else self._by_pattern(work)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._first(x)
        return float(value[0]), gradient

    def gradient(self, x: Array) -> Array:
        return self._first(x)[1]

    def _compile(self, inputs: list[Any], outputs: list[Any]) -> Compiled:
        check_deadline()
        return Compiled(casadi.Function("derivative", inputs, [casadi.densify(each) for each in outputs]))

    def _direction(self, count: int = 1) -> Any:
        return type(self._x).sym("d", self._n, count)

    def _along(self, expression: Any, directions: Any) -> Any:
        return casadi.jtimes(expression, self._x, directions)

    def _is_dense(self, x0: Array) -> bool:
        """Judged from three columns, since finding the pattern of a large dense Hessian takes long."""
        d = self._direction()
        product = Compiled(casadi.Function("column", [self._x, d], [casadi.densify(self._along(self._g, d))]))
        generic = x0 + GENERIC * typical_size(x0) * generic_direction(self._n)
        units = (np.eye(1, self._n, self._n * k // 4)[0] for k in (1, 2, 3))
        filled = min(np.count_nonzero(np.abs(product(generic, unit)[0]) > 0.0) for unit in units)
        return bool(filled > max(DENSEST_SPARSE * self._n, BLOCK / 2))

    def _by_blocks(self) -> tuple[Callable[[Array], Any], Callable[[Array], ThirdDerivative]]:
        n, x, u, block = self._n, self._x, self._direction(), self._direction(BLOCK)
        dense_layout(n)
        second = self._compile([x, block], [self._along(self._g, block)])
        third = self._compile([x, u, block], [self._along(self._along(self._g, u), block)])

        def whole(columns: Compiled, *inputs: Array) -> Array:
            blocks = [columns(*inputs, np.eye(BLOCK, n, first))[0] for first in range(0, n, BLOCK)]
            return symmetrized(np.concatenate(blocks).reshape(-1, n)[:n])

        return partial(whole, second), self._matrix_free(partial(whole, third))

    def _by_pattern(self, work: int) -> tuple[Callable[[Array], Any], Callable[[Array], ThirdDerivative]]:
        n, x = self._n, self._x
        lower = casadi.tril(casadi.jacobian(self._g, x, {"symmetric": True}))
        rows, columns = _positions(lower)
        listed, fill = _nonzeros(lower), hessian_filler(n, rows, columns)
        second = self._compile([x], [listed])

        def hessian(point: Array) -> Any:
            return fill(second(point)[0])

        neighbours = np.bincount(np.append(rows, columns), minlength=1).max()
        if (work <= HEAVY and n <= WHOLE_THIRD) or neighbours <= min(FEW_NEIGHBOURS, n / 2):
            slopes = casadi.jacobian(listed, x)
            entries, k = _positions(slopes)
            kept = np.flatnonzero(k <= columns[entries])
            fill_third = third_filler(n, np.column_stack([rows[entries], columns[entries], k])[kept])
            values = self._compile([x], [_nonzeros(slopes)])
            return hessian, lambda point: fill_third(values(point)[0][kept])
        u = self._direction()
        product = self._compile([x, u], [self._along(listed, u)])
        return hessian, self._matrix_free(lambda point, d: fill(product(point, d)[0]))

    def _matrix_free(self, matrix: Callable[[Array, Array], Any]) -> Callable[[Array], ThirdDerivative]:
        u, v = self._direction(), self._direction()
        vector = self._compile([self._x, u, v], [self._along(self._along(self._g, u), v)])

        def at(point: Array) -> ThirdDerivative:
            point = point.copy()
            return MatrixFreeThird(self._n, partial(matrix, point), lambda a, b: vector(point, a, b)[0])

        return at


def _nonzeros(matrix: Any) -> Any:
    return casadi.vec(matrix.nz[:]) if matrix.nnz() else type(matrix)(0, 1)


def _positions(matrix: Any) -> tuple[Indices, Indices]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
