"""The kernels of stage 2 for cubics that the compiled ones cannot hold, or that LAPACK does faster."""

from typing import Any, NamedTuple

import numpy as np

from almton_core import ThirdDerivative
from almton_core.arrays import Array
from almton_core.layouts import Layout, Solve


class Unpacked(NamedTuple):
    """A cubic's Q as a flat array in `layout`, and its T."""

    Q: Array
    layout: Layout
    T: ThirdDerivative


def _cholesky(cubic: Unpacked, matrix: Array) -> tuple[bool, Solve | None]:
    solve = cubic.layout.factorize(matrix)
    return solve is not None, solve


def _diagonal_form(cubic: Unpacked, matrix: Array, vector: Array, inverse: bool) -> float:
    diagonal = matrix[cubic.layout.diagonal]
    return float(vector.dot(vector / diagonal if inverse else vector * diagonal))


KERNELS: dict[str, Any] = {
    "dot": np.dot,
    "combine": lambda u, factor, v: u + factor * v,
    "contract": lambda cubic, d: cubic.T.packed(d, cubic.layout),
    "multiply": lambda cubic, matrix, vector: cubic.layout.product(matrix, vector),
    "diagonal_form": _diagonal_form,
    "cholesky": _cholesky,
    "solve": lambda cubic, factor, vector: factor(vector),
}
