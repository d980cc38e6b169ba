"""The kernels once more, by LAPACK and SuperLU: for matrices that the compiled ones cannot hold or do slowly.

An algorithm is written once in terms of the kernels. `inner` compiles it, and `interpreted` runs it on these.
"""

import types
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from almton_core.arrays import Array, Indices, real_array
from almton_core.linalg.compiled.compiling import Function, compiled
from almton_core.linalg.compiled.kernels import solve, without_tensor
from almton_core.linalg.layouts import BandLayout, DenseLayout, Layout, Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.third import DenseThird, SparseThird, ThirdDerivative
from almton_core.linalg.vectors import largest, norm

# Above this size or bandwidth, LAPACK's blocked Cholesky is worth the interpreter's overhead.
WIDEST_COMPILED = 64

Arguments: TypeAlias = tuple[Array, int, int, Array, Indices, Indices, Array]

NO_SLICES = np.empty((0, 0))
NO_ENTRIES = np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0)


class Unpacked(NamedTuple):
    """A cubic's Q as a flat array in `layout`, and its `ThirdDerivative` if that is needed."""

    Q: Array
    layout: Layout
    T: Any = None


def kernel_shape(layout: Layout) -> tuple[int, int] | None:
    """The stride and width with which the compiled kernels can read this layout, if they should."""
    if type(layout) is DenseLayout and layout.n <= WIDEST_COMPILED:
        return layout.n, layout.n - 1
    if type(layout) is BandLayout and layout.width <= WIDEST_COMPILED and layout.order is None:
        return layout.width, layout.width
    return None


def kernel_arguments(Q: SymmetricMatrix, T: ThirdDerivative) -> Arguments | None:
    """The fields of `Packed` but n, or None if this cubic is not for the compiled kernels.

    Entry points take them one by one: Numba needs longer to type a tuple than to solve a small cubic, and
    its cache would break on a later change of the class.
    """
    layout = Q.layout
    if (shape := kernel_shape(layout)) is not None:
        if type(T) is SparseThird:
            return Q.data, *shape, NO_SLICES, *T.entries(layout)
        if type(T) is DenseThird and type(layout) is DenseLayout:
            return Q.data, *shape, T.slices, *NO_ENTRIES
    return None


@compiled
def _compiled_solve(factor: Array, stride: int, width: int, vector: Array) -> None:
    """In place: handing a new array back to Python takes longer than a small solve."""
    result = solve(without_tensor(factor, vector.size, stride, width), factor, vector)
    for i in range(vector.size):
        vector[i] = result[i]


class Factor:
    """A factor from the compiled `cholesky`, with the `kernel_arguments` of its cubic. Calling it solves."""

    __slots__ = ("arguments", "data", "n")

    def __init__(self, data: Array, n: int, arguments: Arguments) -> None:
        self.data, self.n, self.arguments = data, n, arguments

    def __call__(self, vector: Array) -> Array:
        vector = real_array(vector, "vector")
        if vector.shape != (self.n,):
            raise ValueError(f"vector must have shape ({self.n},), not {vector.shape}.")
        _compiled_solve(self.data, self.arguments[1], self.arguments[2], vector)
        return vector


def _cholesky(cubic: Unpacked, matrix: Array) -> tuple[bool, Solve | None]:
    solver = cubic.layout.factorize(matrix)
    return solver is not None, solver


def _roots(u: Array, v: Array) -> tuple[Array, Array]:
    root = np.sqrt(np.abs(u) + np.abs(v))
    return root, 1.0 / root


_KERNELS: dict[str, Any] = {
    "dot": np.dot,
    "norm": norm,
    "times": np.multiply,
    "combine": lambda u, factor, v: u + factor * v,
    "contract": lambda cubic, d: cubic.T.packed(d, cubic.layout),
    "multiply": lambda cubic, matrix, vector: cubic.layout.product(matrix, vector),
    "scaled": np.multiply,
    "roots": _roots,
    "contract_twice": lambda cubic, d: cubic.T.vector(d, d),
    "diagonal": lambda cubic, matrix: matrix[cubic.layout.diagonal],
    "shifted": lambda cubic, shift, weights: (
        SymmetricMatrix(cubic.layout, cubic.Q).shifted(shift * weights).data
    ),
    "absolute_sum": lambda cubic, sizes: largest(cubic.layout.product(np.abs(cubic.Q), sizes) * sizes),
    "cholesky": _cholesky,
    "solve": lambda cubic, factor, vector: factor(vector),
}


def interpreted(algorithm: Function) -> Function:
    """The same code, with each kernel's name bound to the library routine. It takes an `Unpacked`."""
    return cast(Function, types.FunctionType(algorithm.__code__, algorithm.__globals__ | _KERNELS))
