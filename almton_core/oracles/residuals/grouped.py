"""A sparse Jacobian from differences, in which parameters that share no residual move together."""

from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.linalg.compiled.compiling import compiled
from almton_core.linalg.vectors import EPS, typical_size
from almton_core.taylor.residuals import Residuals

# The step of a three-point formula, as a share of the parameter or its start, and the error that it leaves.
STEP, ACCURACY = EPS ** (1 / 3), 1e-9


@compiled
def _groups(starts: Indices, rows: Indices, row_starts: Indices, columns: Indices) -> Indices:
    """Greedily, the first group for each column in which no other shares a row with it."""
    n = starts.size - 1
    group, barred_for = np.full(n, n), np.full(n + 1, -1)
    for j in range(n):
        for row in rows[starts[j] : starts[j + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                barred_for[group[other]] = j
        group[j] = 0
        while barred_for[group[j]] == j:
            group[j] += 1
    return group


class GroupedDifferences:
    """A function from x to the Jacobian, in two calls for each group."""

    def __init__(self, residuals: Residuals, pattern: Any) -> None:
        by_row, by_column = sparse.csr_array(pattern), sparse.csc_array(pattern)
        arrays = by_column.indptr, by_column.indices, by_row.indptr, by_row.indices
        self._residuals, self._pattern = residuals, by_row
        self._group = _groups(*(each.astype(np.intp) for each in arrays))
        self._rows = np.repeat(np.arange(by_row.shape[0]), np.diff(by_row.indptr))
        self._least = np.minimum(typical_size(residuals.objective.x0), 1.0)

    def __call__(self, x: Array) -> Any:
        residuals, columns = self._residuals, self._pattern.indices
        steps = STEP * np.maximum(np.abs(x), self._least)
        above, below = residuals.upper - x, x - residuals.lower
        # Beside a bound both samples lie on the inner side.
        is_sided = np.minimum(above, below) < steps
        inward = np.copysign(np.minimum(steps, np.maximum(above, below) / 3.0), above - below)
        ends = [x + np.where(is_sided, times * inward, side * steps) for times, side in ((1, 1), (2, -1))]
        chosen, r = self._group == np.arange(self._group.max() + 1)[:, None], residuals.at(x)
        near, far = (
            (residuals.rows(np.where(chosen, end, x)) - r)[self._group[columns], self._rows] for end in ends
        )
        a, b = ((end - x)[columns] for end in ends)
        slopes = np.where(a == 0.0, 0.0, (near * b / a - far * a / b) / (b - a))
        return sparse.csr_array((slopes, columns, self._pattern.indptr), self._pattern.shape)
