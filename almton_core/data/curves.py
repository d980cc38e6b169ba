"""The data of a batch of curves: its layout, and xdata, ydata and sigma as rows."""

from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.data.containers import Ragged, Source, columns_of, holds_numbers, numbers, opened, split_mask
from almton_core.data.curve import Form, masked_in_covariance, sigma_in_unit
from almton_core.data.grid import Grid, axes_from, axes_of_points, spread
from almton_core.data.groups import Groups, LongRows
from almton_core.data.layout import Layout, in_label_order
from almton_core.data.rows import Rows
from almton_core.data.units import Unit
from almton_core.data.xdata import Xdata, read_xdata, variables_of


class CurvesData(NamedTuple):
    """xdata is `shared`, or else each problem has its `own`: a row for each of the table's `columns`, if any.

    `sigma` is for each point, or there is a shared `covariance`, which masks the points `unweighted`.
    """

    layout: Layout
    y: Rows
    form: Form
    is_complex: bool
    shared: Xdata | None = None
    own: Rows | None = None
    columns: tuple[Any, ...] | None = None
    x_unit: Unit | None = None
    sigma: Rows | None = None
    covariance: Array | None = None
    unweighted: Mask | None = None


def read_curves(xdata: Any, ydata: Any, sigma: Any, axis: Any, by: Any, *, is_shared: bool) -> CurvesData:
    y = opened(ydata, "ydata")
    if by is None and not isinstance(y.values, Ragged):
        return _on_grid(xdata, y, sigma, axis, is_shared=is_shared)
    if axis not in (None, -1):
        raise ValueError("axis is for arrays. With by=, or with rows of unequal length, leave it out.")
    if by is None:
        return _in_groups(xdata, y, sigma, Groups.of_rows(y))
    if isinstance(y.values, Ragged) or y.values.ndim != 1:
        raise ValueError("With by=, ydata must be one long column, with an entry for each point.")
    return _in_groups(xdata, y, sigma, Groups.by_keys(by, y))


def _on_grid(xdata: Any, y: Source, sigma: Any, axis: Any, *, is_shared: bool) -> CurvesData:
    shape = tuple(y.values.shape)
    if not shape:
        raise ValueError("ydata must have the shape (..., m), with m points for each fit, not ().")
    variables = variables_of(xdata)
    if axis is not None:
        axes = axes_from(axis, y, "ydata")
    else:
        axes = axes_of_points(y, variables) if is_shared else (len(shape) - 1,)
    grid = Grid(y, axes)
    if not (axes and np.prod(grid.points)):
        raise ValueError(f"ydata must have the shape (..., m), with m points for each fit, not {shape}.")
    is_complex = y.values.dtype.kind == "c"
    kind = complex if is_complex else float
    data = CurvesData(
        grid, grid.rows(grid.like_data(y, "ydata"), "ydata", kind), Form.of(y, grid.point_dims), is_complex
    )
    varies = bool(y.dims) and any(
        set(getattr(each, "dims", ())) & set(grid.labels.dims) for each in variables
    )
    if is_shared and not varies:
        shared = read_xdata(xdata, grid, keeps_labels=False)
        data = data._replace(shared=shared, x_unit=shared.unit)
    else:
        data = _with_own_xdata(data, xdata, grid)
    if sigma is None:
        return data
    source, size = opened(sigma, "sigma"), int(np.prod(grid.points))
    if isinstance(source.values, Ragged):
        raise ValueError(f"sigma must have the shape of ydata, {shape}, but its rows differ in length.")
    is_covariance = (
        tuple(source.values.shape) == (size, size) != shape and size > 1 and not grid.varies(source)
    )
    source = sigma_in_unit(source, data.form.unit, is_covariance=is_covariance)
    if not is_covariance:
        return data._replace(sigma=grid.per_point(source, "sigma", kind))
    covariance, mask = split_mask(numbers(source.loaded("sigma"), "sigma"))
    return data._replace(covariance=covariance, unweighted=masked_in_covariance(mask))


def _with_own_xdata(data: CurvesData, xdata: Any, grid: Grid) -> CurvesData:
    # A table of pandas has a row for each problem, as ydata has.
    columns = None if hasattr(xdata, "columns") else _numeric_columns(xdata)
    if columns is None and not isinstance(xdata, tuple):
        source = opened(xdata, "xdata")
        return data._replace(own=grid.rows(_own_values(source, grid), "xdata"), x_unit=source.unit)
    variables = xdata if columns is None else columns.values()
    parts = [
        numbers(Source(_own_values(opened(each, "xdata"), grid)).loaded("xdata"), "xdata")
        for each in variables
    ]
    whole = np.broadcast_shapes(*(each.shape for each in parts))
    stacked = _stacked([spread(each, whole, "xdata") for each in parts], len(grid.shape))
    return data._replace(own=grid.rows(stacked, "xdata"), columns=tuple(columns) if columns else None)


def _own_values(source: Source, grid: Grid) -> Any:
    """With the axes of the problems first."""
    if isinstance(source.values, Ragged):
        raise ValueError("The rows of xdata must be as many and as long as those of ydata.")
    shape = tuple(source.values.shape)
    if grid.is_named_alike(source):
        values = grid.like_data(source, "xdata")
        return spread(values, values.shape[: values.ndim - len(grid.points)] + grid.points, "xdata")
    if shape == grid.whole_shape:
        return grid.like_data(source, "xdata")
    if shape[: len(grid.shape)] != grid.shape:
        raise ValueError(
            f"With shared_xdata=False, the shape of xdata, {shape}, must be that of ydata, or begin with "
            f"that of the batch, {grid.shape}."
        )
    return in_label_order(source, grid.labels, grid.shape, "xdata")


def _in_groups(xdata: Any, y: Source, sigma: Any, groups: Groups) -> CurvesData:
    values = numbers(groups.long_values(y, "ydata"), "ydata", may_be_complex=True)
    if values.ndim > 1:
        raise ValueError("ydata must be a list of vectors, if its rows differ in length.")
    is_complex, is_ragged = values.dtype.kind == "c", isinstance(y.values, Ragged)
    columns = _numeric_columns(xdata)
    if columns is not None:
        variables = list(columns.values())
    elif is_ragged:
        # A tuple of lists has one for each variable, and a list has the rows themselves.
        is_several = isinstance(xdata, tuple) and all(isinstance(each, list) for each in xdata)
        variables = list(xdata) if is_several and np.ndim(xdata[0][0]) else [xdata]
    else:
        variables = variables_of(xdata)
    sources = [opened(each, "xdata") for each in variables]
    if is_ragged and not all(isinstance(each.values, Ragged) for each in sources):
        raise ValueError("The rows of ydata differ in length, so xdata must be a list with a row for each.")
    parts = [numbers(groups.long_values(each, "xdata"), "xdata") for each in sources]
    is_one = variables[0] is xdata
    own = LongRows(parts[0] if is_one else _stacked(parts, 0), groups)
    data = CurvesData(groups, LongRows(values, groups), Form.of(y, ()), is_complex, own=own)
    data = data._replace(
        columns=tuple(columns) if columns else None, x_unit=sources[0].unit if is_one else None
    )
    if sigma is None:
        return data
    source = sigma_in_unit(opened(sigma, "sigma"), data.form.unit, is_covariance=False)
    deviations = numbers(groups.per_point(source, "sigma"), "sigma", may_be_complex=is_complex)
    return data._replace(sigma=LongRows(deviations, groups))


def _numeric_columns(table: Any) -> dict[Any, Any] | None:
    if (columns := columns_of(table)) is None:
        return None

    def is_numeric(column: Any) -> bool:
        values = opened(column, "xdata").values
        return holds_numbers(values.values if isinstance(values, Ragged) else values)

    if not (chosen := {name: each for name, each in columns.items() if is_numeric(each)}):
        raise TypeError("xdata is a table without a column of numbers.")
    return chosen


def _stacked(parts: list[Any], axis: int) -> Any:
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).stack(parts, axis=axis)


def rows_of(data: CurvesData) -> tuple[list[Rows], list[Rows]]:
    """What the model gets of each problem, and ydata with any sigma."""
    return [] if data.own is None else [data.own], [data.y] if data.sigma is None else [data.y, data.sigma]
