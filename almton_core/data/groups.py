"""A batch whose problems differ in length: the groups of a long table, or a list of rows.

Problems of similar length are read together, each padded with repeats of its last point.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.data.containers import Ragged, Source, columns_of, opened, split_mask
from almton_core.data.labels import Labels, is_counting, labels_of_keys, labels_of_pandas, places_of
from almton_core.data.layout import Layout, in_label_order
from almton_core.data.rows import Rows
from almton_core.data.units import package_of

# Each width of block needs a trace, which takes as long as this many padded points do.
POINTS_FOR_A_TRACE = 100_000
GROUP = "group"


class Groups(Layout):
    """`order` lists the places of the points, group by group. `index` labels the rows of a long table."""

    def __init__(self, order: Indices, lengths: Indices, labels: Labels, index: Labels | None = None) -> None:
        super().__init__((lengths.size,), labels)
        self.order = order
        self.lengths = lengths
        self.starts = np.cumsum(lengths) - lengths
        self._index = index
        self._widths = _padded_widths(lengths)

    @classmethod
    def of_rows(cls, source: Source) -> "Groups":
        lengths = source.values.lengths
        return cls(np.arange(lengths.sum()), lengths, source.labels or Labels.unnamed(1))

    @classmethod
    def by_keys(cls, by: Any, y: Source) -> "Groups":
        """In the order of the keys, as pandas has them."""
        count = y.values.shape[0]
        codes, uniques = {}, {}
        for name, column in _key_columns(by, count).items():
            own, uniques[name] = _factorized(column, name)
            index = labels_of_pandas(column) if hasattr(column, "iloc") else None
            codes[name] = _in_table_order(Source(own, index), y.labels, count, "by")
        # NumPy sorts short integers in linear time.
        order = np.lexsort(
            [each.astype(np.min_scalar_type(each.max(initial=0))) for each in codes.values()][::-1]
        )
        is_first = np.zeros(count, bool)
        for each in codes.values():
            is_first |= np.diff(each[order], prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        keys = {name: uniques[name][each[order[starts]]] for name, each in codes.items()}
        return cls(order, np.diff(starts, append=count), labels_of_keys(keys, GROUP), y.labels)

    def without_padding(self) -> None:
        """For a model whose value at a point depends on the other points."""
        self._widths = np.maximum(self.lengths, 1)

    def points_of(self, rows: Indices) -> tuple[int, ...]:
        return (int(self._widths[rows[0]]) if rows.size else 1,)

    def lengths_of(self, rows: Indices) -> Indices | None:
        lengths = self.lengths[rows]
        return None if (lengths == self._widths[rows]).all() else lengths

    def blocks(self) -> Iterator[Indices]:
        """The block with the most problems comes first."""
        order = np.argsort(self._widths, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(self._widths[order])) + 1)
        return iter(sorted(blocks, key=len, reverse=True))

    def long_values(self, source: Source, name: str) -> Any:
        """With the points along the last axis, as ydata has them."""
        if not isinstance(source.values, Ragged):
            loaded = source._replace(values=source.loaded(name))
            return _in_table_order(loaded, self._index, self.order.size, name)
        if not np.array_equal(source.values.lengths, self.lengths):
            raise ValueError(f"The rows of {name} must be as many and as long as those of ydata.")
        return source.values.values

    def per_point(self, source: Source, name: str) -> Any:
        """Long values, from one number or one for each group too."""
        shape = () if isinstance(source.values, Ragged) else tuple(source.values.shape)
        if (
            isinstance(source.values, Ragged)
            or shape not in ((), (1,), self.shape)
            or shape == self.order.shape
        ):
            return self.long_values(source, name)
        own = in_label_order(source._replace(values=source.loaded(name)), self.labels, self.shape, name)
        group_of = np.empty(self.order.size, np.intp)
        group_of[self.order] = np.repeat(np.arange(self.size), self.lengths)
        return own.reshape(-1)[group_of % own.size]

    def per_problem(self, data: Any, name: str, each: tuple[int, ...] = ()) -> Array:
        """Also from a dictionary of the groups, or from a column that is constant in each."""
        if isinstance(data, Mapping):
            keys = [own.tolist() for own in self.labels.keys(self.labels.dims[0]).values()]
            groups = list(zip(*keys, strict=True)) if len(keys) > 1 else keys[0] if keys else range(self.size)
            if missing := [key for key in groups if key not in data]:
                raise ValueError(f"{name} lacks the group {missing[0]!r}.")
            data = [data[key] for key in groups]
        return super().per_problem(data, name, each)

    def _by_problem(self, source: Source, name: str, extra: int) -> Any:
        values, wanted = source.values, self.labels.keys(self.labels.dims[0])
        given = source.labels.keys(source.labels.dims[0]) if source.labels and source.labels.dims else {}
        is_long = (
            values.ndim == extra + 1 and len(values) == self.order.size and given.keys() != wanted.keys()
        )
        if not is_long or not wanted:
            return in_label_order(source, self.labels, self.shape, name) if values.ndim > extra else values
        values = self.long_values(source._replace(values=values.T), name).T[self.order]
        first = values[self.starts]
        repeated = np.repeat(first, self.lengths, axis=0)
        if (differs := (values != repeated) & ~(np.isnan(values) & np.isnan(repeated))).any():
            group = np.searchsorted(self.starts, np.argwhere(differs)[0, 0], "right") - 1
            key = ", ".join(str(each[group]) for each in wanted.values())
            raise ValueError(f"{name} must have one value for each group, but it varies within {key}.")
        return first


class LongRows(Rows):
    """Of values whose last axis holds the points of all groups."""

    def __init__(self, values: Any, groups: Groups) -> None:
        self.each = (*values.shape[:-1], int(groups.lengths.max(initial=1)))
        self._values, self._mask = split_mask(values)
        self._groups = groups

    def entries(self, rows: Indices) -> int:
        return math.prod(self.each[:-1] + self._groups.points_of(rows))

    def read(self, rows: Indices) -> Any:
        groups = self._groups
        [width] = groups.points_of(rows)
        within = np.minimum(np.arange(width), groups.lengths[rows, None] - 1)
        places = groups.order[groups.starts[rows, None] + within]
        values = _gathered(self._values, places)
        return values if self._mask is None else np.ma.MaskedArray(values, _gathered(self._mask, places))


def _gathered(values: Any, places: Indices) -> Any:
    return np.ascontiguousarray(np.moveaxis(values[..., places], -2, 0))


def _padded_widths(lengths: Indices) -> Indices:
    """From the longest down, a width takes shorter problems for as long as their padding is worth a trace."""
    distinct, which, counts = np.unique(np.maximum(lengths, 1), return_inverse=True, return_counts=True)
    widths = distinct.copy()
    spare = POINTS_FOR_A_TRACE
    for k in reversed(range(distinct.size - 1)):
        # Padding may also add a quarter to the points themselves.
        spare += int(counts[k] * (1.25 * distinct[k] - widths[k + 1]))
        if spare >= 0:
            widths[k] = widths[k + 1]
        else:
            spare = POINTS_FOR_A_TRACE
    return widths[which]


def _in_table_order(source: Source, index: Labels | None, count: int, name: str) -> Any:
    values = source.values
    if values.shape[-1:] != (count,):
        raise ValueError(
            f"{name} must have an entry for each of the {count:,} points of ydata, but its shape is "
            f"{values.shape}."
        )
    if index is None or source.labels is None:
        return values
    wanted, given = index.keys(index.dims[0]), source.labels.keys(source.labels.dims[0])
    try:
        places = places_of(wanted, given, name)
    except ValueError:
        if is_counting(wanted) or is_counting(given):
            return values
        raise
    return values if places is None else values[..., places]


def _key_columns(by: Any, count: int) -> dict[Any, Any]:
    entries = by if isinstance(by, list | tuple) else [by]
    if not entries or (len(entries) != count and any(isinstance(each, str) for each in entries)):
        raise TypeError(f'by must hold the keys themselves, as in by=table["well"], not {by!r:.60}.')
    if (columns := columns_of(by)) is not None:
        return columns
    if getattr(by, "nlevels", 1) > 1:
        entries = [by.get_level_values(level) for level in range(by.nlevels)]
    elif isinstance(by, np.ndarray) and by.ndim == 2:
        entries = list(by.T)
    elif entries is by and len(by) == count and isinstance(by[0], tuple):
        entries = list(zip(*by, strict=True))
    elif entries is by and not np.ndim(by[0]):
        entries = [by]
    names = [getattr(each, "name", None) for each in entries]
    if not all(names) or len(set(names)) < len(names):
        names = [f"{GROUP}_{k}" for k in range(len(entries))] if len(entries) > 1 else [GROUP]
    return dict(zip(names, entries, strict=True))


def _factorized(column: Any, name: Any) -> tuple[Indices, Any]:
    """The number of each key among the sorted keys, and those. A table's own library is quickest at text."""
    if package_of(column) == "pandas":
        codes, uniques = column.factorize(sort=True)
        _require_keys(codes < 0, name)
        return np.asarray(codes), np.asarray(uniques)
    if package_of(column) == "polars" and not column.dtype.is_numeric():
        _require_keys(column.is_null().to_numpy(), name)
        codes = column.rank("dense").to_numpy().astype(np.intp) - 1
        return codes, column.gather(np.unique(codes, return_index=True)[1]).to_numpy()
    if isinstance(column, list | tuple):
        # As an array of text, NaN would be a word like any other.
        _require_keys(np.array([each is None or each != each for each in column], bool), name)
    keys, mask = split_mask(opened(column, "by").loaded("by"))
    if keys.ndim != 1:
        raise ValueError(f"by must be a column of keys, or several, but {name} has the shape {keys.shape}.")
    is_missing = (keys != keys) | np.equal(keys, None) if keys.dtype.kind == "O" else keys != keys  # type: ignore[call-overload]
    _require_keys(is_missing if mask is None else is_missing | mask, name)
    try:
        uniques, codes = np.unique(keys, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"The keys of {name} in by must be of one kind, to be sorted: {error}") from None
    return codes, uniques


def _require_keys(is_missing: Any, name: Any) -> None:
    if is_missing.any():
        raise ValueError(
            f"by has a missing group key: {name} is empty in {np.count_nonzero(is_missing):,} rows, the "
            f"first at position {is_missing.argmax()}. Drop those rows, or give them a key."
        )
