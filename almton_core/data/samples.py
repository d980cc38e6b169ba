"""The data of `minimize_many`: its layout, and each of its arrays as rows."""

from typing import Any

import numpy as np

from almton_core.data.containers import Ragged, Source, opened
from almton_core.data.grid import Grid, axes_from
from almton_core.data.layout import by_names, in_label_order
from almton_core.data.rows import Rows


def read_samples(arrays: tuple[Any, ...], axis: Any) -> tuple[Grid, list[Rows]]:
    """The first array shows the layout. Without `axis`, its first axis lists the problems."""
    sources = [_rectangular(opened(each, "data")) for each in arrays]
    shapes = [tuple(each.values.shape) for each in sources]
    mismatch = ValueError(
        "data must be an array, or a tuple of arrays, whose first axis lists the problems, or whose other "
        f"axes than `axis` do. The shapes are {shapes}."
    )
    if not (shapes and shapes[0]):
        raise mismatch
    axes = tuple(range(1, len(shapes[0]))) if axis is None else axes_from(axis, sources[0], "data")
    grid = Grid(sources[0], axes)
    rows = []
    for source, shape in zip(sources, shapes, strict=True):
        if grid.varies(source):
            dims = [dim for dim in source.dims if dim not in grid.whole_labels.dims]
            dims += [dim for dim in grid.point_dims if dim in source.dims]
            values = by_names(source, grid.whole_labels, (*grid.labels.dims, *dims), "data")
        elif axis is not None and len(shape) == len(shapes[0]):
            values = grid.like_data(source, "data")
        else:
            values = in_label_order(source, grid.labels, grid.shape, "data")
        if not grid.varies(source) and tuple(values.shape[: len(grid.shape)]) != grid.shape:
            raise mismatch
        rows.append(grid.rows(values, "data", float if values.dtype.kind == "f" else None))
    return grid, rows


def _rectangular(source: Source) -> Source:
    """Rows of unequal length become a vector of arrays."""
    if not isinstance(source.values, Ragged):
        return source
    values, lengths = source.values
    rows = np.split(values, np.cumsum(lengths)[:-1], axis=-1)
    return source._replace(values=np.fromiter(rows, object, len(rows)))
