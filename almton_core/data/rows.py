"""An argument of a batch as a row for each problem, read for some problems at a time."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from almton_core.arrays import Indices
from almton_core.data.containers import split_mask


def as_index(rows: Indices) -> Indices | slice:
    """Ascending numbers as a slice if they have no gaps, so that nothing need be copied."""
    is_run = rows.size and rows[-1] - rows[0] == rows.size - 1
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


class Rows(ABC):
    """`each` is the shape of one problem's part."""

    each: tuple[int, ...]

    def entries(self, rows: Indices) -> int:
        """How many numbers are read for each of these problems."""
        return math.prod(self.each)

    @abstractmethod
    def read(self, rows: Indices) -> Any:
        """An array with a row for each of these problems, whose flat numbers ascend.

        It may be the user's, and has a mask if the argument has one.
        """


class ArrayRows(Rows):
    """The leading axes of an array list the problems, or are of length 1. With no `shape`, all share it.

    Its rows get this `kind`, unless that is None.
    """

    def __init__(self, array: Any, shape: tuple[int, ...], kind: Any = float) -> None:
        self.each = tuple(array.shape[len(shape) :])
        self._shape = shape
        self._kind = kind
        self._values, self._mask = split_mask(array)

    def read(self, rows: Indices) -> Any:
        values = self._picked(self._values, rows, self._kind)
        return (
            values if self._mask is None else np.ma.MaskedArray(values, self._picked(self._mask, rows, None))
        )

    def _picked(self, array: Any, rows: Indices, kind: Any) -> Any:
        if not self._shape:
            return np.broadcast_to(np.require(array, kind, ["C", "A"]), (rows.size, *self.each))
        if array.flags.c_contiguous and array.shape[: len(self._shape)] == self._shape:
            picked = array.reshape(math.prod(self._shape), *self.each)[as_index(rows)]
        else:
            picked = np.broadcast_to(array, self._shape + self.each)[np.unravel_index(rows, self._shape)]
        return np.require(picked, kind, ["C", "A"])
