"""A sparse Jacobian from differences, in which parameters that share no residual move together."""

cimport numpy as cnp

import numpy as np
from scipy import sparse

from almton_core.linalg.vectors import EPS, typical_size

cnp.import_array()

# The step of a three-point formula, as a share of the parameter or its start, and the error that it leaves.
STEP = EPS ** (1.0 / 3.0)
ACCURACY = 1e-9


cdef Py_ssize_t* indices_of(array) noexcept:
    return <Py_ssize_t*>cnp.PyArray_DATA(array)


cdef object groups_of(by_row, by_column):
    """Greedily, the first group for each column in which no other shares a row with it."""
    cdef Py_ssize_t n = by_row.shape[1]
    cdef Py_ssize_t j, entry, other
    arrays = [
        each.astype(np.intp) for each in (by_column.indptr, by_column.indices, by_row.indptr, by_row.indices)
    ]
    groups, barred = np.full(n, n, np.intp), np.full(n + 1, -1, np.intp)
    cdef Py_ssize_t* starts = indices_of(arrays[0])
    cdef Py_ssize_t* rows = indices_of(arrays[1])
    cdef Py_ssize_t* row_starts = indices_of(arrays[2])
    cdef Py_ssize_t* columns = indices_of(arrays[3])
    cdef Py_ssize_t* group = indices_of(groups)
    cdef Py_ssize_t* barred_for = indices_of(barred)
    for j in range(n):
        for entry in range(starts[j], starts[j + 1]):
            for other in range(row_starts[rows[entry]], row_starts[rows[entry] + 1]):
                barred_for[group[columns[other]]] = j
        group[j] = 0
        while barred_for[group[j]] == j:
            group[j] += 1
    return groups


class GroupedDifferences:
    """A function from a fit's `Functions` and x to the Jacobian, in two calls for each group."""

    def __init__(self, pattern, x0):
        self._pattern = sparse.csr_array(pattern)
        self._group = groups_of(self._pattern, sparse.csc_array(pattern))
        self._rows = np.repeat(np.arange(self._pattern.shape[0]), np.diff(self._pattern.indptr))
        self._least = np.minimum(typical_size(x0), 1.0)

    def __call__(self, functions, x):
        columns = self._pattern.indices
        steps = STEP * np.maximum(np.abs(x), self._least)
        ends = [x + steps, x - steps]
        if functions.box is not None:
            above = functions.box.upper - x
            below = x - functions.box.lower
            # Beside a bound both samples lie on the inner side.
            is_sided = np.minimum(above, below) < steps
            inward = np.copysign(np.minimum(steps, np.maximum(above, below) / 3.0), above - below)
            ends = [np.where(is_sided, x + inward, ends[0]), np.where(is_sided, x + 2.0 * inward, ends[1])]
        chosen = self._group == np.arange(self._group.max() + 1)[:, None]
        r = functions.at(x)
        near, far = [
            (functions.rows(np.where(chosen, end, x)) - r)[self._group[columns], self._rows] for end in ends
        ]
        a, b = [(end - x)[columns] for end in ends]
        slopes = np.where(a == 0.0, 0.0, (near * b / a - far * a / b) / (b - a))
        return sparse.csr_array((slopes, columns, self._pattern.indptr), self._pattern.shape)
