"""Greedy colouring of the columns of a sparse symmetric pattern."""

import numpy as np
from numpy.typing import NDArray

from almton_core.arrays import Indices
from almton_core.linalg.compiled.compiling import compiled


@compiled
def colours(starts: Indices, neighbours: Indices, is_hub: NDArray[np.bool_]) -> Indices:
    """Columns that share a row get different colours, rows of hubs aside. Each hub gets one of its own."""
    n, count = is_hub.size, 0
    colour, barred_for = np.empty(n, np.intp), np.empty(n + 1, np.intp)
    for j in range(n):
        colour[j] = barred_for[j] = -1
    for j in range(n):
        if is_hub[j]:
            continue
        for entry in range(starts[j], starts[j + 1]):
            row = neighbours[entry]
            for other in range(starts[row], starts[row] if is_hub[row] else starts[row + 1]):
                if colour[neighbours[other]] >= 0:
                    barred_for[colour[neighbours[other]]] = j
        least = 0
        while barred_for[least] == j:
            least += 1
        colour[j], count = least, max(count, least + 1)
    for j in range(n):
        if is_hub[j]:
            colour[j], count = count, count + 1
    return colour
