"""Opening whatever holds the user's numbers. Nothing is copied or read that need not be."""

from decimal import Decimal
from itertools import chain
from numbers import Number, Real
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import FLOAT64, Indices, real_array
from almton_core.data.labels import Labels, labels_of_pandas, labels_of_xarray
from almton_core.data.stored import Stored, is_dask, memory_map_of
from almton_core.data.units import Unit, converted, package_of, split_unit
from almton_core.errors import UnitError

# NumPy's own limit on the number of axes.
DEEPEST = 64


class Ragged(NamedTuple):
    """Rows of unequal length, end to end along the last axis."""

    values: Any
    lengths: Indices


class Source(NamedTuple):
    """`values` is a NumPy array, which may be masked and may be the user's; or is `Stored` or `Ragged`."""

    values: Any
    labels: Labels | None = None
    unit: Unit | None = None

    @property
    def dims(self) -> tuple[Any, ...]:
        """The names by which its axes are matched. Only xarray's have any."""
        return self.labels.dims if self.labels is not None and self.labels.are_named else ()

    def in_unit(self, target: str | None, name: str, **options: Any) -> "Source":
        values = self.values
        if self.unit is None or self.unit.name == target:
            return self
        if isinstance(values, Ragged):
            values = values._replace(values=converted(values.values, self.unit, target, name, **options))
        elif not isinstance(values, Stored):
            values = converted(values, self.unit, target, name, **options)
        elif (scaled := converted(values.array, self.unit, target, name, **options)) is not values.array:
            values = Stored(scaled)
        return Source(values, self.labels)

    def loaded(self, name: str) -> Any:
        if isinstance(self.values, Ragged):
            raise TypeError(f"{name} must be an array whose rows are all as long.")
        return self.values.load() if isinstance(self.values, Stored) else self.values


def opened(data: Any, name: str) -> Source:
    if type(data) is np.ndarray and data.base is None and data.dtype is FLOAT64:
        return Source(data)
    if isinstance(data, Source):
        return data
    package = package_of(data)
    if isinstance(data, list | tuple):
        return _of_rows(data, name)
    if package == "xarray":
        return _of_xarray(data, name)
    if package == "pandas" and hasattr(data, "ndim"):
        return _of_pandas(data, name)
    values, unit = split_unit(data)
    if package == "astropy":
        return Source(_of_astropy(values), None, unit)
    if unit is not None:
        return opened(values, name)._replace(unit=unit)
    if is_dask(data) and not (hasattr(data, "chunks") and np.isfinite(data.shape).all()):
        return opened(data.compute(), name)
    if package == "polars":
        data = data.to_numpy()
    if _is_stored(data):
        return Source(Stored(data))
    return _of_array(data, name)


def numbers(values: Any, name: str, *, may_be_complex: bool = False) -> Any:
    """A new array of double precision, with the mask if any point is masked."""
    mask = np.ma.getmask(values)
    plain = np.ma.getdata(values, subok=False)
    if plain.dtype.kind == "O" and holds_numbers(plain):
        plain = np.where(np.equal(plain, None), np.nan, plain)  # type: ignore[call-overload]
    if may_be_complex and plain.dtype.kind == "c":
        plain = np.array(plain, complex, order="C")
    else:
        plain = real_array(plain, name)
    return np.ma.MaskedArray(plain, mask) if mask.any() else plain


def split_mask(values: Any) -> tuple[Any, Any]:
    """The numbers, those under the mask too; and the mask, or None."""
    if not isinstance(values, np.ma.MaskedArray):
        return values, None
    return np.ma.getdata(values, subok=False), np.ma.getmaskarray(values) if values.mask.any() else None


def plain_numbers(source: Source, name: str) -> Any:
    """For an argument that concerns parameters, which have no units. What is masked becomes NaN."""
    if (unit := source.unit) is not None and unit.samples is not None:
        try:
            source = source.in_unit(None, name)
        except UnitError:
            raise UnitError(
                f"{name} is in the unit {unit.name}, but parameters are plain numbers. Give its magnitude."
            ) from None
    return np.ma.filled(numbers(source.loaded(name), name), np.nan)


def holds_numbers(column: Any) -> bool:
    if column.dtype == object:
        return all(isinstance(each, Real | Decimal | None) for each in np.ravel(column))
    return getattr(column.dtype, "kind", "O") in "fiu"


def columns_of(table: Any) -> dict[Any, Any] | None:
    """The columns of any kind of table, by name. None for anything else."""
    if isinstance(table, dict):
        return table
    if isinstance(table, np.ndarray):
        names = table.dtype.names
    elif package_of(table) in ("pandas", "polars", "pyarrow", "astropy", "xarray"):
        # pandas would take any other attribute for the name of a column.
        attributes = "column_names", "colnames", "data_vars", "columns"
        names = next((getattr(table, each) for each in attributes if hasattr(type(table), each)), None)
    else:
        return None
    return None if names is None else {name: table[name] for name in names}


def _is_stored(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return memory_map_of(data) is not None and data.ndim > 0
    is_in_memory = hasattr(data, "__dlpack__") or isinstance(data, np.generic) or hasattr(data, "nnz")
    has_slices = hasattr(data, "shape") and hasattr(data, "__getitem__")
    return has_slices and isinstance(getattr(data, "dtype", None), np.dtype) and not is_in_memory


def _of_array(data: Any, name: str) -> Source:
    if np.ma.isMaskedArray(data):
        return Source(data, None, split_unit(data.data)[1])
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind == "O" and array.ndim == 1 and array.size and np.ndim(array[0]):
        return _of_rows(array.tolist(), name)
    return Source(array)


def _of_astropy(data: Any) -> Any:
    """Its masked classes, and `NDData`, are no masked arrays of NumPy."""
    if np.ma.isMaskedArray(data):
        return data.view(np.ma.MaskedArray)
    mask = getattr(data, "mask", None)
    if hasattr(data, "unmasked"):
        data = data.unmasked
    values = np.asarray(data.data if hasattr(data, "uncertainty") else data)
    return values if mask is None else np.ma.MaskedArray(values, np.broadcast_to(mask, values.shape))


def _of_xarray(array: Any, name: str) -> Source:
    if hasattr(type(array), "data_vars"):
        raise TypeError(f"{name} must be one array, not a Dataset. Choose a variable of it.")
    variable = getattr(array, "variable", array)
    # Its `data` would read the whole of a file that was opened without Dask.
    is_lazy = package_of(getattr(variable, "_data", None)) == "xarray" and not getattr(
        variable, "_in_memory", True
    )
    inner = Source(Stored(variable)) if is_lazy else opened(variable.data, name)
    labels = labels_of_xarray(array) if hasattr(array, "coords") else Labels(array.dims, {}, {}, True)
    stated = array.attrs.get("units")
    return Source(inner.values, labels, inner.unit or (Unit(stated) if isinstance(stated, str) else None))


def _of_pandas(table: Any, name: str) -> Source:
    labels = labels_of_pandas(table) if hasattr(table, "axes") else None
    kinds = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if any(hasattr(each, "units") for each in kinds):
        if table.ndim == 1:
            return opened(getattr(table, "array", table).quantity, name)._replace(labels=labels)
        columns = _of_rows([column for _, column in table.items()], name)
        return Source(columns.values.T, labels, columns.unit)
    is_nullable = not all(isinstance(each, np.dtype) for each in kinds)
    if is_nullable and all(each.kind in "fiub" for each in kinds):
        has_gaps = np.any(table.isna())
        kind = float if has_gaps else np.result_type(*[getattr(each, "numpy_dtype", each) for each in kinds])
        return Source(table.to_numpy(dtype=kind, **({"na_value": np.nan} if has_gaps else {})), labels)
    values = table.to_numpy()
    if values.dtype.kind == "O" and np.any(gaps := np.asarray(table.isna())):
        values = np.where(gaps, None, values)
    return _of_array(values, name)._replace(labels=labels)


def _of_rows(rows: Any, name: str) -> Source:
    if not _has_containers(rows):
        try:
            return Source(np.asarray(rows))
        except ValueError:
            return _joined([_of_array(each, name).values for each in rows], name)
    parts = [opened(each, name) for each in rows]
    unit = next(
        (each.unit for each in parts if each.unit is not None and each.unit.samples is not None), None
    )
    if unit is not None:
        parts = [each.in_unit(unit.name, f"A row of {name}", owner="an earlier one") for each in parts]
    return _joined([each.loaded(name) for each in parts], name)._replace(unit=unit)


def _has_containers(rows: Any) -> bool:
    """Whether nested lists hold anything that NumPy would strip of its mask or unit."""
    for _ in range(DEEPEST):
        kinds = set(map(type, rows))
        plain = Number, np.generic, str, list, tuple, type(None)
        if not all(kind is np.ndarray or issubclass(kind, plain) for kind in kinds):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        rows = list(chain.from_iterable(each for each in rows if isinstance(each, list | tuple)))
    return False


def _joined(rows: list[Any], name: str) -> Source:
    module = np.ma if any(map(np.ma.isMaskedArray, rows)) else np
    shapes = {each.shape for each in rows}
    if len(shapes) == 1:
        return Source(module.stack(rows))
    if () in shapes or len({shape[:-1] for shape in shapes}) > 1:
        raise TypeError(
            f"{name} must be an array of numbers, or a list of rows that differ only in their length. "
            f"Its entries have the shapes {', '.join(map(str, sorted(shapes)[:3]))}."
        )
    lengths = np.array([each.shape[-1] for each in rows], np.intp)
    return Source(Ragged(module.concatenate(rows, axis=-1), lengths))
