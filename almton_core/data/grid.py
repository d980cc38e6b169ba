"""A batch whose data are one array: some of its axes hold the points, and the others list the problems."""

import math
import operator
from typing import Any

import numpy as np

from almton_core.arrays import Indices
from almton_core.data.containers import Source, numbers, opened, split_mask
from almton_core.data.labels import Labels, are_same, is_counting
from almton_core.data.layout import Layout, by_names, in_label_order
from almton_core.data.rows import ArrayRows, Rows
from almton_core.data.stored import Stored


class Grid(Layout):
    """`axes` are those of the points, which have the shape `points` and the dimensions `point_dims`."""

    def __init__(self, source: Source, axes: tuple[int, ...]) -> None:
        self.whole_shape = tuple(source.values.shape)
        self.whole_labels = source.labels or Labels.unnamed(len(self.whole_shape))
        others = tuple(axis for axis in range(len(self.whole_shape)) if axis not in axes)
        self._order = others + axes
        self.points = tuple(self.whole_shape[axis] for axis in axes)
        dims = self.whole_labels.dims
        self.point_dims = tuple(dims[axis] for axis in axes)
        labels = self.whole_labels.only([dims[axis] for axis in others])
        super().__init__(tuple(self.whole_shape[axis] for axis in others), labels)

    @classmethod
    def without_points(cls, shape: tuple[int, ...]) -> "Grid":
        return cls(Source(np.broadcast_to(0.0, shape)), ())

    def points_of(self, rows: Indices) -> tuple[int, ...]:
        return self.points

    def is_named_alike(self, source: Source) -> bool:
        return self.whole_labels.are_named and bool(set(source.dims) & set(self.whole_labels.dims))

    def varies(self, source: Source) -> bool:
        """Whether its dimensions' names show that it has other values for each problem."""
        return self.is_named_alike(source) and bool(set(source.dims) & set(self.labels.dims))

    def like_data(self, source: Source, name: str) -> Any:
        """Values with the axes of the data, or some of its dimensions, with those of the problems first."""
        if self.is_named_alike(source):
            others = [dim for dim in source.dims if dim not in self.whole_labels.dims]
            return by_names(source, self.whole_labels, (*self.labels.dims, *others, *self.point_dims), name)
        if source.labels is not None:
            source = source._replace(values=self._with_points_in_order(source, name))
            source = source._replace(labels=_transposed(source.labels, self._order))
        source = source._replace(values=source.values.transpose(self._order))
        return in_label_order(source, self.labels, self.shape, name)

    def _with_points_in_order(self, source: Source, name: str) -> Any:
        """Columns that are named otherwise, as errors beside their values may be, stay where they are."""
        points = self.whole_labels._replace(indexes=self.whole_labels.only(self.point_dims).indexes)
        try:
            return in_label_order(source, points, self.whole_shape, name)
        except ValueError:
            return source.values

    def on_points(self, source: Source, name: str) -> Any:
        """An xarray that all problems share, over all of the points. Its other dimensions come first."""
        others = [dim for dim in source.dims if dim not in self.point_dims]
        loaded = source._replace(values=source.loaded(name))
        values = by_names(loaded, self.whole_labels, (*others, *self.point_dims), name)
        return spread(values, values.shape[: len(others)] + self.points, name)

    def rows(self, values: Any, name: str, kind: Any = float) -> Rows:
        """Of values whose first axes are those of the problems, or of length 1."""
        if isinstance(values, Stored):
            is_number = values.dtype.kind in "fiubc" or kind is None
            if self.shape and self.size and values.shape[: len(self.shape)] == self.shape and is_number:
                return self.store.add(values, kind)
            values = values.load()
        if kind is not None and values.dtype.kind not in ("fiubc" if kind is complex else "fiub"):
            values = numbers(values, name)
        return ArrayRows(spread(values, self.shape + values.shape[len(self.shape) :], name), self.shape, kind)

    def per_point(self, source: Source, name: str, kind: Any = float) -> Rows:
        """One number, one for each point or each problem, or one for each point of each problem."""
        shape = tuple(source.values.shape)
        if self.is_named_alike(source) or len(shape) == len(self.whole_shape):
            values = self.like_data(source, name)
        elif shape == self.shape and not _broadcasts(shape, self.points):
            values = self._by_problem(source._replace(values=source.loaded(name)), name, 0)
            values = values.reshape(shape + (1,) * len(self.points))
        else:
            values = source.loaded(name)
        if _broadcasts(values.shape, self.points) and not isinstance(values, Stored):
            shared = spread(numbers(values, name, may_be_complex=kind is complex), self.points, name)
            return ArrayRows(shared, (), kind)
        if not _broadcasts(values.shape, self.shape + self.points):
            raise ValueError(
                f"{name} must have the shape {self.points} for all problems, or {self.whole_shape} for each, "
                f"not {shape}."
            )
        if values.shape != self.shape + self.points:
            loaded = values.load() if isinstance(values, Stored) else values
            values = spread(loaded, self.shape + self.points, name)
        return self.rows(values, name, kind)


def spread(values: Any, shape: tuple[int, ...], name: str) -> Any:
    """Broadcast, with the mask."""
    if values.shape == shape:
        return values
    if not _broadcasts(values.shape, shape):
        raise ValueError(f"{name} must have the shape {shape} to match the data, not {values.shape}.")
    plain, mask = split_mask(values)
    plain = np.broadcast_to(plain, shape)
    return plain if mask is None else np.ma.MaskedArray(plain, np.broadcast_to(mask, shape))


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(own in (1, other) for own, other in pairs)


def _transposed(labels: Any, order: tuple[int, ...]) -> Any:
    return labels._replace(dims=tuple(labels.dims[axis] for axis in order))


def axes_from(axis: Any, source: Source, name: str) -> tuple[int, ...]:
    """`axis` as numbers: it is one, a dimension's name, or a tuple of them."""
    ndim = len(source.values.shape)
    dims = source.labels.dims if source.labels is not None else ()
    aliases = {"index": 0, "columns": 1} if dims and not source.dims else {}
    found = []
    for each in axis if isinstance(axis, tuple | list) else (axis,):
        if hasattr(each, "__index__"):
            if not -ndim <= operator.index(each) < ndim:
                raise ValueError(f"axis {each} is not among the {ndim} axes of {name}.")
            found.append(operator.index(each) % ndim)
        elif each in dims or each in aliases:
            found.append(dims.index(each) if each in dims else aliases[each])
        else:
            known = f"Its dimensions are {dims}" if dims else "Its axes have no names, so give a number"
            raise ValueError(f"axis={each!r} is no dimension of {name}. {known}.")
    if len(set(found)) < len(found):
        raise ValueError(f"axis={axis!r} names an axis twice.")
    return tuple(found)


def axes_of_points(y: Source, variables: list[Any]) -> tuple[int, ...]:
    """Without `axis`: the dimensions or the coordinate that xdata's variables have, or else the last axis."""
    last = len(y.values.shape) - 1
    if y.labels is None:
        return (last,)
    named = {dim for each in variables for dim in getattr(each, "dims", ())} & set(y.dims)
    if len(named) == len(y.dims) > 1:
        raise ValueError(
            f"xdata has every dimension of ydata, {y.dims}, so it does not show which hold the points. "
            f"Name them, as in axis={y.dims[-1]!r}."
        )
    if named:
        return tuple(axis for axis, dim in enumerate(y.dims) if dim in named)
    if len(variables) != 1 or np.ndim(variables[0]) != 1:
        return (last,)
    x = np.ma.getdata(opened(variables[0], "xdata").loaded("xdata"))
    keys = [y.labels.keys(dim) for dim in y.labels.dims]
    matches = [
        axis for axis, own in enumerate(keys) if len(own) == 1 and are_same(next(iter(own.values())), x)
    ]
    if not matches or last in matches:
        return (last,)
    if len(matches) > 1 or (is_counting(keys[matches[0]]) and y.values.shape[last] == x.size):
        if not y.dims:
            return (last,)
        raise ValueError(
            f"xdata may belong to more than one dimension of ydata, {y.dims}. Name it, as in "
            f"axis={y.dims[matches[0]]!r}."
        )
    return (matches[0],)


def axis_hint(returned: tuple[int, ...], whole: tuple[int, ...]) -> str:
    """What to try when the model's values, of the first shape, do not match the points of the data."""
    places = [k for k in range(len(whole)) if whole[k : k + len(returned)] == returned]
    if places and math.prod(returned) < math.prod(whole):
        axes = tuple(range(places[0], places[0] + len(returned)))
        return f"If the points of ydata lie along that axis, pass axis={axes[0] if len(axes) == 1 else axes}."
    return (
        "If xdata has a row for each problem, pass shared_xdata=False. If the points are not along the last "
        "axis of ydata, pass axis=."
    )
