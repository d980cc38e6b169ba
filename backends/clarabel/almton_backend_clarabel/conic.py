"""The SDP as Clarabel takes it: minimize c.u such that b - Au lies in a product of cones.

u holds X, packed as Clarabel packs a cone, then x, then y. The equations make the paper's v equal to
-Qx - 2g, so it needs no variable, and T appears once less.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core import Array, Indices

ROOT_2 = math.sqrt(2.0)


class ConicData(NamedTuple):
    """The cones are n zeros, then two semidefinite cones of order n + 1."""

    c: Array
    A: Any
    b: Array


class _Pattern(NamedTuple):
    """What depends on n alone. `order` sorts the values of `conic_data` into A's columns."""

    i: Indices
    j: Indices
    weights: Array
    order: Indices
    indices: Indices
    pointers: Indices


@lru_cache(maxsize=8)
def _pattern(n: int) -> _Pattern:
    # Clarabel reads a matrix as its upper triangle by columns, with off-diagonal entries times sqrt(2).
    # In a bordered matrix the leading block's triangle thus comes first, then the border, then the corner.
    j, i = np.tril_indices(n)
    m = i.size
    X, x, y = np.arange(m), m + np.arange(n), m + n
    curvature, moment = n, n + y + 1
    blocks = (
        (np.arange(n)[:, None], np.append(X, x)),
        (curvature + np.append(X, x), x[:, None]),
        (curvature + np.array([y]), np.array([y])),
        (moment + np.append(X, x), np.append(X, x)),
    )
    rows, columns = np.concatenate([np.reshape(np.broadcast_arrays(*at), (2, -1)) for at in blocks], axis=1)
    order = np.lexsort((rows, columns))
    pointers = np.searchsorted(columns[order], np.arange(y + 2))
    return _Pattern(i, j, np.where(i == j, 1.0, ROOT_2), order, rows[order], pointers)


def conic_data(g: Array, Q: Array, T: Array) -> ConicData:
    """The data for the cubic g.s + s.Qs / 2 + T[s, s, s] / 6. A stores no zeros."""
    n = g.size
    i, j, weights, order, indices, pointers = _pattern(n)
    slices, quadratic = T[:, i, j] * weights, Q[i, j] * weights
    values = np.concatenate(
        (
            np.hstack((0.5 * slices, Q)).ravel(),  # Tr(T_i X) / 2 + (Qx)_i = -g_i
            np.hstack((-slices, ROOT_2 * Q)).ravel(),  # [[Q + T[x], v], [v, y]]
            np.full(1 + i.size, -1.0),  # its corner, and X in [[X, x], [x, 1]]
            np.full(n, -ROOT_2),
        )
    )
    size = i.size + n + 1
    A = sparse.csc_array((values[order], indices.copy(), pointers.copy()), shape=(n + 2 * size, size))
    A.eliminate_zeros()
    b = np.concatenate((-g, quadratic, -2.0 * ROOT_2 * g, np.zeros(size), [1.0]))
    return ConicData(np.concatenate((0.5 * quadratic, g, [0.5])), A, b)
