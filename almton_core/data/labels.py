"""The names and coordinates of an array's axes, and matching those of two arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Indices

# Coordinates that agree to this share of their spacing are the same, as after storage in single precision.
SAME_COORDINATE = 1e-3


class Coordinate(NamedTuple):
    dims: tuple[Any, ...]
    values: Any
    attributes: dict[str, Any]


class Labels(NamedTuple):
    """`indexes` has, for a dimension, the names of the coordinates that tell its entries apart.

    It holds NumPy's arrays only. Dimensions `are_named` if they are xarray's, and are matched by name.
    """

    dims: tuple[Any, ...]
    coordinates: dict[Any, Coordinate]
    indexes: dict[Any, tuple[Any, ...]]
    are_named: bool = False

    @classmethod
    def unnamed(cls, ndim: int) -> "Labels":
        return cls(tuple(f"dim_{axis}" for axis in range(ndim)), {}, {})

    def as_builtins(self) -> dict[str, Any]:
        """For storage, which must not depend on where these classes are."""
        return self._asdict() | {
            "coordinates": {name: tuple(each) for name, each in self.coordinates.items()}
        }

    @classmethod
    def from_builtins(cls, fields: dict[str, Any]) -> "Labels":
        coordinates = {name: Coordinate(*each) for name, each in fields["coordinates"].items()}
        return cls(fields["dims"], coordinates, fields["indexes"], fields["are_named"])

    def only(self, dims: Sequence[Any]) -> "Labels":
        kept = {name: each for name, each in self.coordinates.items() if set(each.dims) <= set(dims)}
        indexes = {dim: names for dim, names in self.indexes.items() if dim in dims}
        return Labels(tuple(dims), kept, indexes, self.are_named)

    def keys(self, dim: Any) -> dict[Any, Any]:
        """The arrays that label a dimension's entries, by name."""
        return {name: self.coordinates[name].values for name in self.indexes.get(dim, ())}


def labels_of_keys(keys: dict[Any, Any], dim: Any) -> Labels:
    """Of one dimension. If it has a single key, it takes that one's name."""
    if len(keys) == 1:
        [dim] = keys
    coordinates = {name: Coordinate((dim,), values, {}) for name, values in keys.items()}
    return Labels((dim,), coordinates, {dim: tuple(keys)})


def labels_of_xarray(array: Any) -> Labels:
    indexes = {
        dim: tuple(index.names) if index.nlevels > 1 else (dim,)
        for dim, index in array.indexes.items()
        if dim in array.dims
    }
    coordinates = {
        name: Coordinate(each.dims, each.to_numpy(), dict(each.attrs))
        for name, each in array.coords.items()
        # A stacked dimension's own coordinate only repeats its levels.
        if len(indexes.get(name, ())) < 2
    }
    return Labels(array.dims, coordinates, indexes, are_named=True)


def labels_of_pandas(table: Any) -> Labels:
    dims: list[Any] = []
    coordinates: dict[Any, Coordinate] = {}
    indexes: dict[Any, tuple[Any, ...]] = {}
    for index, default in zip(table.axes, ("index", "columns"), strict=False):
        keys = {}
        for level, name in enumerate(index.names):
            if name is None or name in coordinates or name in keys:
                name = default if index.nlevels == 1 else f"{default}_{level}"
            keys[name] = index.get_level_values(level).to_numpy()
        own = labels_of_keys(keys, default)
        dims += own.dims
        coordinates |= own.coordinates
        indexes |= own.indexes
    return Labels(tuple(dims), coordinates, indexes)


def is_counting(keys: dict[Any, Any]) -> bool:
    """Whether the labels are absent, or only 0, 1, 2 and so on, as pandas gives by default."""
    return all(
        each.dtype.kind in "iuf" and np.array_equal(each, np.arange(each.size)) for each in keys.values()
    )


def are_same(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f" and first.size > 1:
        tolerance = SAME_COORDINATE * np.nan_to_num(np.abs(np.diff(first)).min())
        return bool(np.allclose(first, second, rtol=0.0, atol=tolerance, equal_nan=True))
    return bool(np.array_equal(first, second))


def places_of(wanted: dict[Any, Any], given: dict[Any, Any], name: str) -> Indices | None:
    """Where each of ydata's labels is among those of an argument. None if each is in its own place."""
    if not (wanted and given):
        return None
    ours = list(wanted.values())
    theirs = [given[key] for key in wanted] if given.keys() == wanted.keys() else list(given.values())
    axis = ", ".join(map(str, wanted))
    if len(ours) != len(theirs):
        raise ValueError(
            f"{name} is labelled by {', '.join(map(str, given))}, but must be labelled by {axis}."
        )
    if all(map(are_same, ours, theirs)):
        return None
    places = {label: place for place, label in enumerate(_tuples(theirs))}
    labels = _tuples(ours)
    if missing := [place for place, label in enumerate(labels) if label not in places]:
        example = ", ".join(str(each[missing[0]]) for each in ours)
        raise ValueError(
            f"The labels of {name} disagree with those of the data: along {axis}, it lacks {example}. "
            "Align the two, or pass a plain array to match them by position."
        )
    if len(places) < len(theirs[0]):
        raise ValueError(f"The labels of {name} along {axis} are repeated, and not in the data's order.")
    return np.array([places[label] for label in labels], np.intp)


def _tuples(keys: list[Any]) -> list[tuple[Any, ...]]:
    # Dates of different resolutions would become objects of different types.
    columns = [each.astype(f"{each.dtype.kind}8[ns]") if each.dtype.kind in "Mm" else each for each in keys]
    return list(zip(*(each.tolist() for each in columns), strict=True))
