"""Compiled linear algebra on flat arrays, for dense and banded matrices alike.

Entry (i, j) with j <= i <= j + width sits at j * stride + i. A stride of n gives dense storage, and a
stride equal to the width gives LAPACK's band storage. Inner loops index with unsigned numbers,
which lets them vectorize, and take no slices, whose reference counts cost more than a narrow band's work.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uintp

from almton_core.arrays import Array, Indices
from almton_core.linalg.compiled.compiling import inner

ONE = uintp(1)
# Above this, the squares that underflow are too small to count in a sum.
SAFE_SQUARE = 1e-280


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
def without_tensor(Q: Array, n: int, stride: int, width: int) -> Packed:
    none = np.empty(0, np.intp)
    return Packed(Q, n, stride, width, np.empty((0, 0)), none, none, Q[:0])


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
def contract(cubic: Packed, d: Array) -> Array:
    """T[d]."""
    slices, slots, k, values = cubic.slices, cubic.slots, cubic.k, cubic.values
    result = np.zeros(cubic.Q.size)
    for row in range(len(slices)):
        weight = d[row]
        for entry in range(result.size):
            result[entry] += weight * slices[row, entry]
    for entry in range(slots.size):
        result[uintp(slots[entry])] += values[entry] * d[uintp(k[entry])]
    return result


@inner
def _is_chain(cubic: Packed) -> bool:
    """Whether the band is tridiagonal. Its recurrences run four times faster when kept in registers."""
    return cubic.stride == 1 and cubic.n > 1


@inner
def _factorize_chain(factor: Array, n: int) -> bool:
    pivot = factor[0]
    for j in range(n - 1):
        if not 0.0 < pivot < math.inf:
            return False
        at = uintp(2 * j)
        inverse, beside = 1.0 / pivot, factor[at + ONE]
        factor[at] = scale = math.sqrt(inverse)
        factor[at + ONE], pivot = beside * scale, factor[at + ONE + ONE] - beside * (beside * inverse)
    factor[2 * n - 2] = 1.0 / math.sqrt(pivot)
    return bool(0.0 < pivot < math.inf)


@inner
def _solve_chain(factor: Array, vector: Array) -> Array:
    n, result = vector.size, np.empty(vector.size)
    result[0] = last = vector[0] * factor[0]
    for j in range(1, n):
        at = uintp(2 * j)
        result[uintp(j)] = last = vector[uintp(j)] * factor[at] - (factor[at - ONE] * factor[at]) * last
    result[n - 1] = last = last * factor[2 * n - 2]
    for j in range(n - 2, -1, -1):
        at = uintp(2 * j)
        result[uintp(j)] = last = result[uintp(j)] * factor[at] - (factor[at + ONE] * factor[at]) * last
    return result


@inner
def multiply(cubic: Packed, matrix: Array, vector: Array) -> Array:
    n, result = cubic.n, np.zeros(cubic.n)
    if _is_chain(cubic):
        result[0] = matrix[0] * vector[0] + matrix[1] * vector[1]
        for j in range(1, n - 1):
            at, row = uintp(2 * j), uintp(j)
            result[row] = (
                matrix[at - ONE] * vector[row - ONE]
                + matrix[at] * vector[row]
                + matrix[at + ONE] * vector[row + ONE]
            )
        result[n - 1] = matrix[2 * n - 3] * vector[n - 2] + matrix[2 * n - 2] * vector[n - 1]
        return result
    for j in range(n):
        column, weight = j * cubic.stride, vector[j]
        total = matrix[column + j] * weight
        for i in range(j + 1, min(j + cubic.width + 1, n)):
            entry = matrix[uintp(column + i)]
            total += entry * vector[uintp(i)]
            result[uintp(i)] += entry * weight
        result[j] += total
    return result


@inner
def cholesky(cubic: Packed, matrix: Array) -> tuple[bool, Array]:
    """Whether the matrix is positive definite, and if so its lower factor with the diagonal inverted."""
    n, stride, factor = cubic.n, cubic.stride, combine(matrix, 0.0, matrix)
    if _is_chain(cubic):
        return _factorize_chain(factor, n), factor
    for j in range(n):
        column, end = j * stride, min(j + cubic.width + 1, n)
        pivot = factor[column + j]
        if not 0.0 < pivot < math.inf:
            return False, factor
        scale = factor[column + j] = 1.0 / math.sqrt(pivot)
        for i in range(j + 1, end):
            factor[uintp(column + i)] *= scale
        for k in range(j + 1, end):
            weight, target = factor[uintp(column + k)], k * stride
            for i in range(k, end):
                factor[uintp(target + i)] -= weight * factor[uintp(column + i)]
    return True, factor


@inner
def forward(cubic: Packed, factor: Array, vector: Array) -> None:
    """Overwrite the vector with L^-1 times it."""
    for j in range(cubic.n):
        column = j * cubic.stride
        weight = vector[j] = vector[j] * factor[column + j]
        for i in range(j + 1, min(j + cubic.width + 1, cubic.n)):
            vector[uintp(i)] -= weight * factor[uintp(column + i)]


@inner
def solve(cubic: Packed, factor: Array, vector: Array) -> Array:
    if _is_chain(cubic):
        return _solve_chain(factor, vector)
    result = combine(vector, 0.0, vector)
    forward(cubic, factor, result)
    for j in range(cubic.n - 1, -1, -1):
        column, total = j * cubic.stride, result[j]
        for i in range(j + 1, min(j + cubic.width + 1, cubic.n)):
            total -= factor[uintp(column + i)] * result[uintp(i)]
        result[j] = total * factor[column + j]
    return result


@inner
def times(u: Array, v: Array) -> Array:
    """The product entry by entry."""
    result = np.empty(u.size)
    for i in range(u.size):
        result[i] = u[i] * v[i]
    return result


@inner
def norm(vector: Array) -> float:
    """The Euclidean norm, safe from the overflow and underflow of squares."""
    square = dot(vector, vector)
    if square > SAFE_SQUARE and square < math.inf:
        return math.sqrt(square)
    most, total = 0.0, 0.0
    for entry in vector:
        most = max(most, abs(entry))
    for entry in vector:
        ratio = entry / most if most > 0.0 else entry
        total += ratio * ratio
    return most * math.sqrt(total)


@inner
def scaled(factor: float, vector: Array) -> Array:
    result = np.zeros(vector.size)
    add_to(result, factor, vector)
    return result


@inner
def roots(u: Array, v: Array) -> tuple[Array, Array]:
    """The square roots of |u| + |v|, and their reciprocals."""
    root, inverse = np.empty(u.size), np.empty(u.size)
    for i in range(u.size):
        root[i] = math.sqrt(abs(u[i]) + abs(v[i]))
        inverse[i] = 1.0 / root[i]
    return root, inverse


@inner
def contract_twice(cubic: Packed, d: Array) -> Array:
    """T[d, d]."""
    return multiply(cubic, contract(cubic, d), d)


@inner
def diagonal(cubic: Packed, matrix: Array) -> Array:
    result = np.empty(cubic.n)
    for j in range(cubic.n):
        result[j] = matrix[j * cubic.stride + j]
    return result


@inner
def shifted(cubic: Packed, shift: float, weights: Array) -> Array:
    """Q + shift * diag(weights)."""
    result = combine(cubic.Q, 0.0, cubic.Q)
    for j in range(cubic.n):
        result[j * cubic.stride + j] += shift * weights[j]
    return result


@inner
def absolute_sum(cubic: Packed, sizes: Array) -> float:
    """The largest sum of absolute values in a row of diag(sizes) Q diag(sizes)."""
    absolute = np.empty(cubic.Q.size)
    for i in range(absolute.size):
        absolute[i] = abs(cubic.Q[i])
    sums, most = multiply(cubic, absolute, sizes), 0.0
    for j in range(cubic.n):
        most = max(most, sums[j] * sizes[j])
    return most
