"""How a batch's problems lie in its data, and how each other argument is matched to them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.data.containers import Source, opened, plain_numbers
from almton_core.data.labels import Labels, is_counting, places_of
from almton_core.data.store import Store
from almton_core.data.stored import Stored


class Layout(ABC):
    """`shape` and `labels` are those of the batch, without the points."""

    def __init__(self, shape: tuple[int, ...], labels: Labels) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.labels = labels
        self.store = Store(shape)

    @abstractmethod
    def points_of(self, rows: Indices) -> tuple[int, ...]:
        """The shape of the points that are read for each of these problems, which are of one block."""

    def lengths_of(self, rows: Indices) -> Indices | None:
        """How many of those points each really has. None if all have them all."""
        return None

    def blocks(self) -> Iterator[Indices]:
        """Sets of problems, of which any can be read together."""
        return self.store.blocks() if self.store else iter([np.arange(self.size)])

    def per_problem(self, data: Any, name: str, each: tuple[int, ...] = ()) -> Array:
        """Numbers of the shape `each` if all problems share them, and else with a row for each problem."""
        source = opened(data, name)
        values = self._by_problem(source._replace(values=plain_numbers(source, name)), name, len(each))
        for leading in ((), self.shape):
            try:
                spread = np.broadcast_to(values, leading + each)
            except ValueError:
                continue
            return spread.reshape(self.size, *each) if leading else spread
        own = f" for all problems, or {self.shape + each} for each" if self.shape else ""
        raise ValueError(f"{name} must have the shape {each}{own}, not {np.shape(values)}.")

    def wanted(self, where: Any) -> Mask | None:
        """The problems that are not to be skipped, flat. None for all."""
        if where is None:
            return None
        flags = np.nan_to_num(self.per_problem(where, "where"))
        if not np.isin(flags, (0.0, 1.0)).all():
            raise ValueError("where must be True or False for each problem. Compare it, as in image > 0.")
        return np.broadcast_to(flags == 1.0, self.size)

    def _by_problem(self, source: Source, name: str, extra: int) -> Any:
        """With the problems in the batch's order, along the first axes."""
        if not (self.labels.are_named and set(source.dims) & set(self.labels.dims)):
            return in_label_order(source, self.labels, self.shape, name)
        others = [dim for dim in source.dims if dim not in self.labels.dims]
        if len(others) > extra:
            raise ValueError(
                f"{name} has the dimension {others[0]!r}, but those of the problems are {self.labels.dims}."
            )
        values = by_names(source, self.labels, (*self.labels.dims, *others), name)
        return values.reshape(values.shape + (1,) * (extra - len(others)))


def by_names(source: Source, labels: Labels, dims: tuple[Any, ...], name: str) -> Any:
    """An xarray's values along these dimensions, each in the order of `labels`. It has 1 for any it lacks."""
    assert source.labels is not None
    values = source.values
    for axis, dim in enumerate(source.dims):
        if (places := places_of(labels.keys(dim), source.labels.keys(dim), name)) is not None:
            values = _taken(values, places, axis)
    values = values.transpose([source.dims.index(dim) for dim in dims if dim in source.dims])
    if len(dims) == len(source.dims):
        return values
    values = values.load() if isinstance(values, Stored) else values
    return values[tuple(slice(None) if dim in source.dims else None for dim in dims)]


def in_label_order(source: Source, labels: Labels, shape: tuple[int, ...], name: str) -> Any:
    """Values whose axes are matched by position. Those that list the problems follow their labels.

    Labels that only count the entries are pandas' default, and say nothing unless the other's are the same
    numbers in another order.
    """
    values = source.values
    if source.labels is None:
        return values
    for axis, (dim, own) in enumerate(zip(labels.dims, source.labels.dims, strict=False)):
        wanted, given = labels.keys(dim), source.labels.keys(own)
        try:
            places = places_of(wanted, given, name)
        except ValueError:
            is_of_problems = values.shape[axis] == shape[axis] or values.ndim == 1
            if is_of_problems and not (is_counting(wanted) or is_counting(given)):
                raise
            continue
        values = values if places is None else _taken(values, places, axis)
    return values


def _taken(values: Any, places: Indices, axis: int) -> Any:
    index = (*[slice(None)] * axis, places)
    if not isinstance(values, Stored):
        return values[index]
    return Stored(values.array[index]) if values.is_dask else values.load()[index]
