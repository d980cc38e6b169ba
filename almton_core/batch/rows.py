"""Reading a batch's arrays in chunks, so that a memory map or a Dask array is never loaded whole."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from almton_core.arrays import real_array


def array_like(data: Any, name: str, *, numbers: bool = True) -> Any:
    """Something with a shape that takes NumPy's slices. What is stored elsewhere stays there."""
    if type(data).__module__.startswith("pandas"):
        data = data.to_numpy(dtype=float, na_value=np.nan) if numbers else data.to_numpy()
    if not (hasattr(data, "shape") and hasattr(data, "dtype") and hasattr(data, "__getitem__")):
        try:
            data = real_array(data, name) if numbers else np.asarray(data)
        except ValueError as error:
            raise TypeError(f"{name} must be an array whose rows are all as long: {error}") from None
    if numbers and getattr(data.dtype, "kind", "f") not in "fiub":
        return real_array(data, name)
    return np.asarray(data) if isinstance(data, np.matrix) else data


def unmasked(array: Any) -> Any:
    """With NaN for what is masked."""
    return np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else array


class Rows:
    """An array whose leading axes, of this `shape`, list the problems. With none, all problems share it."""

    def __init__(self, array: Any, shape: tuple[int, ...], *, numbers: bool = True) -> None:
        self._array, self._shape, self._numbers = array, shape, numbers
        self.each: tuple[int, ...] = tuple(array.shape[len(shape) :])

    def read(self, first: int, last: int) -> Any:
        """An array with a row for each of these problems, which may be the user's.

        Masked numbers become NaN.
        """
        if not self._shape:
            return np.broadcast_to(
                np.array(self._converted(self._array[...]), order="C"), (last - first, *self.each)
            )
        slabs = _slabs(self._shape, first, last, ())
        parts = [self._converted(self._array[index]).reshape(-1, *self.each) for index in slabs]
        return np.require(parts[0] if len(parts) == 1 else np.concatenate(parts), requirements=["C", "A"])

    def _converted(self, part: Any) -> Any:
        return np.asarray(unmasked(part), float if self._numbers else None)


def shared_or_own(data: Any, name: str, shape: tuple[int, ...], each: tuple[int, ...]) -> Rows:
    """An argument of shape `each` for all problems, or with the batch's shape before that."""
    array = array_like(data, name)
    if tuple(array.shape) == shape + each:
        return Rows(array, shape)
    for leading in ((), shape):
        try:
            return Rows(np.broadcast_to(unmasked(array), leading + each), leading)
        except ValueError:
            continue
    raise ValueError(
        f"{name} must have the shape {each} for all problems, or {shape + each} for each, "
        f"not {tuple(array.shape)}."
    )


def _slabs(
    shape: tuple[int, ...], first: int, last: int, before: tuple[int, ...]
) -> Iterator[tuple[Any, ...]]:
    """The few plain indices that cover a range of flat positions, in order."""
    inner = math.prod(shape[1:])
    while first < last:
        row, offset = divmod(first, inner)
        if offset or last - first < inner:
            end = min(inner, offset + last - first)
            yield from _slabs(shape[1:], offset, end, (*before, row))
            first += end - offset
        else:
            yield *before, slice(row, last // inner)
            first = last // inner * inner
