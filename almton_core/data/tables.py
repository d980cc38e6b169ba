"""A batch's results as a table of pandas or xarray, with the labels that came in."""

from typing import Any

import numpy as np

from almton_core.data.labels import Labels
from almton_core.errors import import_extra

# What an axis is called here if it came without a name.
DEFAULT_NAMES = "index", "columns", "dim_0"


def as_pandas(columns: dict[str, Any], labels: Labels, shape: tuple[int, ...]) -> Any:
    """Each column is flat."""
    pandas = import_extra("pandas", "tables")
    places = np.unravel_index(np.arange(np.prod(shape)), shape) if shape else ()
    levels: dict[Any, tuple[Any, Any]] = {}
    for dim, length, place in zip(labels.dims, shape, places, strict=True):
        for name, values in (labels.keys(dim) or {dim: np.arange(length)}).items():
            levels[name] = values, place
    if len(levels) > 1:
        coded = [(*pandas.factorize(values, sort=True), place) for values, place in levels.values()]
        index = pandas.MultiIndex(
            [uniques for _, uniques, _ in coded],
            [codes[place] for codes, _, place in coded],
            names=list(levels),
            verify_integrity=False,
        )
    else:
        name, (values, _) = next(iter(levels.items()), (None, ([0], None)))
        index = pandas.Index(values, name=None if name in DEFAULT_NAMES else name)
    return pandas.DataFrame(columns, index=index)


def as_xarray(columns: dict[str, Any], labels: Labels, shape: tuple[int, ...]) -> Any:
    xarray = import_extra("xarray", "tables")
    taken = {*labels.dims, *labels.coordinates}
    variables = {
        free_name(name, taken): (labels.dims, column.reshape(shape).copy())
        for name, column in columns.items()
    }
    coordinates = {name: tuple(each) for name, each in labels.coordinates.items()}
    dataset = xarray.Dataset(variables, coordinates)
    return dataset.set_index({dim: list(names) for dim, names in labels.indexes.items() if len(names) > 1})


def free_name(name: str, taken: Any) -> str:
    """A parameter may be named as a dimension or another column is."""
    return f"{name}_fit" if name in taken else name
