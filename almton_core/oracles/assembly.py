"""Putting lists of nonzeros into the storage that suits their number."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.layouts import ALWAYS_DENSE
from almton_core.linalg.matrices import MatrixPattern
from almton_core.linalg.third import DenseThird, SparseThird, ThirdDerivative

# With more listed entries than this for each variable, it pays to merge those listed twice.
MERGE_ABOVE = 8


def hessian_filler(n: int, rows: Indices, columns: Indices) -> Callable[[Array], Any]:
    """A function from the values at these positions of one triangle to the symmetric matrix."""
    off = np.flatnonzero(rows != columns)
    sources = np.concatenate([np.arange(rows.size), off])
    pattern = MatrixPattern(n, np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]]))
    return lambda values: pattern.fill(values[sources])


def third_filler(n: int, indices: Indices) -> Callable[[Array], ThirdDerivative]:
    """The same for rows (i, j, k), each of which stands for all its permutations. Repeats add up."""
    if n > ALWAYS_DENSE and len(indices) <= MERGE_ABOVE * n:
        return SparseThird(n, indices, np.zeros(len(indices))).with_values
    if n <= ALWAYS_DENSE:
        first = _first_permutation(n)
        bins = first[tuple(indices.T)]
        return lambda values: DenseThird(
            np.bincount(bins, values, n**3)[first].astype(np.float64, copy=False)
        )
    ordered = np.sort(indices, axis=1)
    # Ranking the pairs first keeps the keys within 64 bits at any n.
    pairs = np.unique(ordered[:, 0] * n + ordered[:, 1], return_inverse=True)[1]
    _, kept, bins = np.unique(pairs * n + ordered[:, 2], return_index=True, return_inverse=True)
    pattern = SparseThird(n, ordered[kept], np.zeros(kept.size))
    return lambda values: pattern.with_values(np.bincount(bins, values, kept.size))


@cache
def _first_permutation(n: int) -> Indices:
    """For each (i, j, k), the flat position of those indices in ascending order."""
    i, j, k = np.sort(np.indices((n, n, n)), axis=0)
    positions: Indices = (i * n + j) * n + k
    return positions
