"""xdata in the form that a model most likely takes: floats, without units or masks."""

from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import DATES, FLOAT64, Mask, is_labelled
from almton_core.data.containers import Ragged, Source, columns_of, holds_numbers, numbers, opened, split_mask
from almton_core.data.grid import Grid
from almton_core.data.stored import Stored, is_dask
from almton_core.data.units import Unit, package_of, split_unit

# A longer list is one of points, not of variables.
MOST_VARIABLES = 100
# Their arrays are for storage or for tables. Those of others, such as JAX, are for the model to compute with.
CONVERTED = "astropy", "polars", "pyarrow", "h5py", "zarr"
# What a model raises if it needs xdata as it was given: for an index, or for a method of its class.
WRONG_FORM = TypeError, IndexError, KeyError, AttributeError


class Columns(dict[Any, Any]):
    """A table's columns, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"xdata has no column {name!r}.")
        return self[name]


class Xdata(NamedTuple):
    """The model gets `plain`, or else what was `given`. `variables` are its arrays of numbers, with masks."""

    plain: Any
    given: Any
    variables: list[Any]
    unit: Unit | None = None

    def flaws(self, points: tuple[int, ...]) -> "Flaws":
        found = Flaws()
        for each in self.variables:
            found = found.beside(flaws_of(each, points))
        return found


class Flaws(NamedTuple):
    """Which points have NaN, have infinity, or are masked. Each is None if none is."""

    nan: Mask | None = None
    infinite: Mask | None = None
    masked: Mask | None = None

    def beside(self, other: "Flaws") -> "Flaws":
        return Flaws(*map(either, self, other))


def either(first: Mask | None, second: Mask | None) -> Mask | None:
    return second if first is None else first if second is None else first | second


def flaws_of(values: Any, points: tuple[int, ...], rows: tuple[int, ...] = ()) -> Flaws:
    """Of an array with these leading `rows`, whose last axes hold the points. Each is flat in those.

    In an array of another shape, a flaw anywhere is one of every point.
    """
    plain, mask = split_mask(values)
    is_finite = bool(np.isfinite(plain).all())
    if is_finite and mask is None:
        return Flaws()
    size, tail = int(np.prod(points)), plain.shape[len(rows) :]
    has_points = tail[len(tail) - len(points) :] == points or tail[-1:] == (size,)

    def by_point(flags: Any) -> Mask | None:
        if flags is None or not flags.any():
            return None
        found = flags.reshape(*rows, -1, size if has_points else 1).any(axis=-2)
        return np.broadcast_to(found, (*rows, size))

    if is_finite:
        return Flaws(masked=by_point(mask))
    return Flaws(by_point(np.isnan(plain)), by_point(np.isinf(plain)), by_point(mask))


def variables_of(xdata: Any) -> list[Any]:
    """The arrays that it is made of, as they are."""
    if (columns := columns_of(xdata)) is not None:
        return list(columns.values())
    is_several = isinstance(xdata, tuple | list) and len(xdata) <= MOST_VARIABLES
    return (
        list(xdata)
        if is_several and all(hasattr(each, "shape") and each.shape for each in xdata)
        else [xdata]
    )


def read_xdata(xdata: Any, grid: Grid | None, *, keeps_labels: bool) -> Xdata:
    """xarrays are matched by name to the points of the `grid`.

    If it `keeps_labels`, an object of pandas or xarray stays one, as in SciPy.
    """
    if isinstance(xdata, list | tuple):
        return _of_sequence(xdata, grid)
    if (columns := columns_of(xdata)) is not None:
        return _of_table(xdata, columns, grid, keeps_labels=keeps_labels)
    if not (_is_array(xdata) or (not keeps_labels and getattr(xdata, "ndim", 0) == 1)):
        return Xdata(xdata, xdata, [])
    if is_labelled(xdata) and keeps_labels and not _has_unit(xdata):
        return _of_labelled(xdata, grid)
    source = opened(xdata, "xdata")
    values = numbers(_on_points(source, grid), "xdata")
    plain = split_mask(values)[0]
    return Xdata(plain, plain if package_of(xdata) == "numpy" else xdata, [values], source.unit)


def _is_array(data: Any) -> bool:
    is_foreign = package_of(data) in CONVERTED or is_dask(data) or hasattr(type(data), "m_as")
    return isinstance(data, np.ndarray) or is_labelled(data) or (is_foreign and hasattr(data, "__len__"))


def _has_unit(labelled: Any) -> bool:
    if package_of(labelled) == "xarray":
        return split_unit(labelled.data)[1] is not None
    return hasattr(labelled.dtype, "units")


def _on_points(source: Source, grid: Grid | None) -> Any:
    if grid is not None and grid.is_named_alike(source):
        return grid.on_points(source, "xdata")
    return source.loaded("xdata")


def _of_sequence(xdata: Any, grid: Grid | None) -> Xdata:
    """One array, unless its variables differ in shape or in unit."""
    variables = variables_of(xdata)
    if not variables or variables[0] is xdata:
        source = opened(xdata, "xdata")
        values = numbers(source.loaded("xdata"), "xdata")
        points = split_mask(values)[0]
        return Xdata(points, points, [values], source.unit)
    parts = [numbers(_on_points(opened(each, "xdata"), grid), "xdata") for each in variables]
    plain: Any = tuple(split_mask(each)[0] for each in parts)
    if len({each.shape for each in parts}) == 1:
        plain = np.array(plain)
    has_units = any(hasattr(type(each), "m_as") or hasattr(each, "unit") for each in variables)
    return Xdata(plain, xdata if has_units else plain, parts)


def _of_labelled(xdata: Any, grid: Grid | None) -> Xdata:
    source = opened(xdata, "xdata")
    values = source.values.load() if isinstance(source.values, Stored) else source.values
    if isinstance(values, Ragged) or not holds_numbers(values):
        return Xdata(xdata, xdata, [])
    values = numbers(values, "xdata")
    if grid is not None and grid.is_named_alike(source):
        matched = grid.on_points(source._replace(values=values), "xdata")
        if matched.shape != values.shape or not np.array_equal(matched, values, equal_nan=True):
            return Xdata(split_mask(matched)[0], xdata, [matched])
    if xdata.dtype == FLOAT64:
        return Xdata(xdata, xdata, [values])
    if xdata.dtype == object and package_of(xdata) == "pandas":
        return Xdata(xdata.where(xdata.notna(), np.nan).astype(float), xdata, [values])
    return Xdata(xdata.astype(float), xdata, [values])


def _of_table(table: Any, columns: dict[Any, Any], grid: Grid | None, *, keeps_labels: bool) -> Xdata:
    """Its numbers become floats, so that no power of an integer overflows."""
    if isinstance(table, dict) and type(table) not in (dict, Columns):
        return Xdata(table, table, [])
    plain = table.copy() if is_labelled(table) or type(table) is dict else Columns()
    variables = []
    for name, column in columns.items():
        if _is_array(column) and holds_numbers(opened(column, "xdata").loaded("xdata")):
            own = read_xdata(column, None if is_labelled(table) else grid, keeps_labels=keeps_labels)
            variables += read_xdata(column, grid, keeps_labels=False).variables
            column = own.plain if not is_labelled(table) else column.astype(float)
        elif type(plain) is Columns:
            column = opened(column, "xdata").loaded("xdata")
        plain[name] = column
    # A dictionary may hold anything, beside what belongs to the points.
    return Xdata(plain, table, [] if type(table) is dict else variables)


def at_points(xdata: Any, kept: Mask) -> Any:
    """Without the other points. `kept` has the shape of ydata."""
    if type(xdata) is np.ndarray and xdata.shape == kept.shape:
        return xdata[kept]
    if isinstance(xdata, dict):
        return type(xdata)({name: _if_of_points(each, kept) for name, each in xdata.items()})
    if isinstance(xdata, tuple | list):
        return tuple(_if_of_points(each, kept) for each in xdata)
    if package_of(xdata) == "polars":
        return xdata.filter(kept)
    if hasattr(xdata, "columns") or (is_labelled(xdata) and getattr(xdata, "ndim", 0) == 1):
        return xdata[kept]
    if (chosen := _if_of_points(xdata, kept)) is xdata:
        raise ValueError(
            "To drop the points with NaN, xdata must be an array or a table whose shape ends as that of "
            f"ydata does, {kept.shape}. To drop only their residuals, mask them: np.ma.masked_invalid(ydata)."
        )
    return chosen


def _if_of_points(values: Any, kept: Mask) -> Any:
    shape = tuple(getattr(values, "shape", ()))
    if is_labelled(values) and shape:
        values = np.asarray(values)
    if shape[-kept.ndim :] == kept.shape:
        return values[..., kept]
    return values[..., kept.ravel()] if shape[-1:] == (kept.size,) else values


def refuse_dates(xdata: Any, error: Exception) -> None:
    """A model that fails on dates most likely takes them for numbers."""
    if has_dates(xdata) and isinstance(error, TypeError):
        raise TypeError(DATES.format(name="xdata")) from error


def has_dates(xdata: Any) -> bool:
    kinds = [xdata.dtype] if hasattr(xdata, "dtype") else getattr(xdata, "dtypes", ())
    return any(getattr(each, "kind", "") in ("M", "m") for each in kinds)
