"""Greedy colouring of the columns of a sparse symmetric pattern."""

import numpy as np

from .vectors cimport address


def colours(row_starts, columns, hubs):
    """Columns that share a row get different colours, rows of hubs aside. Each hub gets one of its own.

    The pattern is given by compressed rows, and `hubs` is a mask.
    """
    cdef Py_ssize_t j, entry, row, other, least, count = 0, n = len(hubs)
    row_starts = np.ascontiguousarray(row_starts, np.intp)
    columns = np.ascontiguousarray(columns, np.intp)
    hubs = np.ascontiguousarray(hubs, bool)
    found = np.full(n, -1, np.intp)
    barred = np.full(n + 1, -1, np.intp)
    cdef const Py_ssize_t* starts = <Py_ssize_t*>address(row_starts)
    cdef const Py_ssize_t* neighbours = <Py_ssize_t*>address(columns)
    cdef const char* is_hub = <char*>address(hubs)
    cdef Py_ssize_t* colour = <Py_ssize_t*>address(found)
    cdef Py_ssize_t* barred_for = <Py_ssize_t*>address(barred)
    for j in range(n):
        if is_hub[j]:
            continue
        for entry in range(starts[j], starts[j + 1]):
            row = neighbours[entry]
            if is_hub[row]:
                continue
            for other in range(starts[row], starts[row + 1]):
                if colour[neighbours[other]] >= 0:
                    barred_for[colour[neighbours[other]]] = j
        least = 0
        while barred_for[least] == j:
            least += 1
        colour[j] = least
        count = max(count, least + 1)
    for j in range(n):
        if is_hub[j]:
            colour[j] = count
            count += 1
    return found
