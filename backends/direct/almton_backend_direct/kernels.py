"""Compiled linear algebra on flat arrays, for dense and banded matrices alike.

Entry (i, j) with j <= i <= j + width sits at j * stride + i. A stride of n gives dense storage, and a
stride equal to the width gives LAPACK's band storage. Inner loops run over slices from zero, which is
what lets them vectorize.
"""

import math
from typing import NamedTuple

import numpy as np

from almton_backend_direct.compiling import inner
from almton_core.arrays import Array, Indices


class Packed(NamedTuple):
    """A cubic's Q, and its T: either dense `slices`, or `values` * d[`k`] summed into `slots`."""

    Q: Array
    n: int
    stride: int
    width: int
    slices: Array
    slots: Indices
    k: Indices
    values: Array


@inner
def dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i]
    return total


@inner
def add_to(target: Array, factor: float, source: Array) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@inner
def combine(u: Array, factor: float, v: Array) -> Array:
    """u + factor * v."""
    result = np.empty(u.size)
    for i in range(u.size):
        result[i] = u[i] + factor * v[i]
    return result


@inner
def column(cubic: Packed, matrix: Array, j: int) -> Array:
    """Column j from the diagonal down."""
    start = j * cubic.stride + j
    return matrix[start : start + min(cubic.width + 1, cubic.n - j)]


@inner
def contract(cubic: Packed, d: Array) -> Array:
    """T[d]."""
    result = np.zeros(cubic.Q.size)
    for k in range(len(cubic.slices)):
        add_to(result, d[k], cubic.slices[k])
    for entry in range(cubic.slots.size):
        result[cubic.slots[entry]] += cubic.values[entry] * d[cubic.k[entry]]
    return result


@inner
def multiply(cubic: Packed, matrix: Array, vector: Array) -> Array:
    result = np.zeros(cubic.n)
    for j in range(cubic.n):
        entries = column(cubic, matrix, j)
        result[j] += dot(entries, vector[j:])
        add_to(result[j + 1 : j + entries.size], vector[j], entries[1:])
    return result


@inner
def diagonal_form(cubic: Packed, matrix: Array, vector: Array, inverse: bool) -> float:
    """The quadratic form of the matrix's diagonal, or of that diagonal's inverse."""
    total = 0.0
    for j in range(cubic.n):
        entry = matrix[j * cubic.stride + j]
        total += vector[j] * (vector[j] / entry if inverse else vector[j] * entry)
    return total


@inner
def cholesky(cubic: Packed, matrix: Array) -> tuple[bool, Array]:
    """Whether the matrix is positive definite, and if so its lower factor."""
    factor = combine(matrix, 0.0, matrix)
    for j in range(cubic.n):
        entries = column(cubic, factor, j)
        if not 0.0 < entries[0] < math.inf:
            return False, factor
        scale = 1.0 / math.sqrt(entries[0])
        for i in range(entries.size):
            entries[i] *= scale
        for i in range(1, entries.size):
            start = (j + i) * (cubic.stride + 1)
            add_to(factor[start : start + entries.size - i], -entries[i], entries[i:])
    return True, factor


@inner
def forward(cubic: Packed, factor: Array, vector: Array) -> None:
    """Overwrite the vector with L^-1 times it."""
    for j in range(cubic.n):
        entries = column(cubic, factor, j)
        vector[j] /= entries[0]
        add_to(vector[j + 1 : j + entries.size], -vector[j], entries[1:])


@inner
def solve(cubic: Packed, factor: Array, vector: Array) -> Array:
    result = combine(vector, 0.0, vector)
    forward(cubic, factor, result)
    for j in range(cubic.n - 1, -1, -1):
        entries = column(cubic, factor, j)
        result[j] = (result[j] - dot(entries[1:], result[j + 1 :])) / entries[0]
    return result
