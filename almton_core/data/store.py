"""Reading the stored arrays of a batch in regions that cut no chunk, so that each chunk is read once.

With a Dask client, a worker reads the region and it stays on the cluster.
"""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Indices
from almton_core.data.rows import ArrayRows, Rows
from almton_core.data.stored import (
    Region,
    Stored,
    is_within_reach,
    portable,
    read_part,
    read_parts,
    regions_of,
    release_pages,
    widest,
)

# Dask's chunks may share their tasks, so as many as fit in this are computed together.
COMPUTED_BYTES = 64 * 2**20
# A region must hold all points of its problems. Where chunks make it larger than this, as with one for each
# frame of a long film, the array is first copied to a temporary file. Dask's own chunks are 128 MiB at most.
LARGEST_REGION_BYTES = 160 * 2**20


class Pick(NamedTuple):
    """How to take some problems' rows from a region. In this `order`, its first axes have this `shape`."""

    order: tuple[int, ...]
    shape: tuple[int, ...]
    rows: Indices
    kind: Any

    def out_of(self, region: Any) -> Any:
        return ArrayRows(region.transpose(self.order), self.shape, self.kind).read(self.rows)


class Store:
    """Each of its arrays begins with the batch's `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._given: list[Stored] = []
        self._close()

    def _close(self) -> None:
        self._arrays = self._given
        self._client: Any = None
        self._sent: list[Any] = []
        self._regions: list[Region] = []
        self._latest: tuple[Region, list[Any]] | None = None

    def add(self, array: Stored, kind: Any) -> "StoredRows":
        self._given.append(array)
        return StoredRows(self, len(self._given) - 1, array.shape[len(self._shape) :], kind)

    def __bool__(self) -> bool:
        return bool(self._given)

    @contextmanager
    def reading(self, client: Any, most_rows: int) -> Iterator[None]:
        """A region has `most_rows` problems, unless the chunks call for more."""
        try:
            with ExitStack() as temporary:
                self._arrays = [self._in_small_regions(each, temporary) for each in self._given]
                if client is not None:
                    self._hand_to(client)
                if self._client is None and any(each.is_dask for each in self._arrays):
                    most_rows = max(most_rows, COMPUTED_BYTES // sum(map(self._row_bytes, self._arrays)))
                self._regions = regions_of(self._edges(self._arrays), most_rows)
                try:
                    yield
                finally:
                    # A file that is still mapped cannot be removed on Windows.
                    self._close()
        finally:
            self._close()

    def _row_bytes(self, array: Stored) -> int:
        return max(math.prod(array.shape[len(self._shape) :]) * array.dtype.itemsize, 1)

    def _edges(self, arrays: list[Stored]) -> list[list[int]]:
        """Along each of the batch's axes, the places that cut no chunk of any of these arrays."""
        found = []
        for axis, length in enumerate(self._shape):
            own = [edges for each in arrays if (edges := each.edges(axis)) is not None]
            found.append(sorted(set.intersection(*own)) if own else list(range(length + 1)))
        return found

    def _in_small_regions(self, array: Stored, temporary: ExitStack) -> Stored:
        smallest = math.prod(map(widest, self._edges(self._given))) * self._row_bytes(array)
        edges = [array.edges(axis) for axis in range(array.ndim)]
        if smallest <= LARGEST_REGION_BYTES or None in edges:
            return array
        folder = temporary.enter_context(tempfile.TemporaryDirectory(prefix="almton-"))
        return _copied(array, [sorted(each or ()) for each in edges], folder)

    def _hand_to(self, client: Any) -> None:
        """Unless some array is out of the workers' reach. Then the caller reads, and sends the rows."""
        sent = [each.array if each.is_dask else portable(each.array) for each in self._arrays]
        for each, array in zip(sent, self._arrays, strict=True):
            if not array.is_dask and (each is None or not all(client.run(is_within_reach, each).values())):
                return
        lazy = [k for k, each in enumerate(self._arrays) if each.is_dask]
        if lazy and sum(sent[k].nbytes for k in lazy) <= COMPUTED_BYTES:
            for k, held in zip(lazy, client.persist([sent[k] for k in lazy]), strict=True):
                sent[k] = held
        self._client = client
        self._sent = sent

    @property
    def is_remote(self) -> bool:
        return self._client is not None

    def blocks(self) -> Iterator[Indices]:
        """The problems of each region, from the middle on, where an image is least likely to be empty."""
        middle = len(self._regions) // 2
        for region in self._regions[middle:] + self._regions[:middle]:
            places = np.ix_(*[np.arange(each.start, each.stop) for each in region])
            yield np.atleast_1d(np.ravel_multi_index(places, self._shape)).ravel()

    def fetch(self, number: int, rows: Indices, kind: Any) -> tuple[Pick, Any]:
        """How to take these rows from their region of an array, and that region or a future of it."""
        places = np.unravel_index(rows, self._shape)
        region = self._region_around(places)
        if self._latest is None or self._latest[0] != region:
            # The last region is dropped before the next is read.
            self._latest = None
            self._latest = region, self._read(region)
        shape = tuple(each.stop - each.start for each in region)
        inside = [each - part.start for each, part in zip(places, region, strict=True)]
        pick = Pick(self._arrays[number].order, shape, np.ravel_multi_index(inside, shape), kind)
        parts = self._latest[1]
        if not self._regions:
            self._latest = None
        return pick, parts[number]

    def _region_around(self, places: tuple[Indices, ...]) -> Region:
        box = tuple(slice(int(each.min()), int(each.max()) + 1) for each in places)
        known = self._regions if self._latest is None else (self._latest[0], *self._regions)
        for region in known:
            if all(
                part.start <= own.start and own.stop <= part.stop
                for own, part in zip(box, region, strict=True)
            ):
                return region
        return box

    def _read(self, region: Region) -> list[Any]:
        if self._client is None:
            return read_parts(self._arrays, region)
        pairs = [(sent, each.index_of(region)) for sent, each in zip(self._sent, self._arrays, strict=True)]
        is_lazy = [each.is_dask for each in self._arrays]
        lazy = [array[index] for (array, index), own in zip(pairs, is_lazy, strict=True) if own]
        computed = iter(self._client.compute(lazy) if lazy else ())
        return [
            next(computed) if own else self._client.submit(read_part, *pair, pure=False)
            for pair, own in zip(pairs, is_lazy, strict=True)
        ]

    def picked(self, pick: Pick, region: Any) -> Any:
        if self._client is None:
            return pick.out_of(region)
        return self._client.submit(pick.out_of, region, pure=False).result()


class StoredRows(Rows):
    def __init__(self, store: Store, number: int, each: tuple[int, ...], kind: Any) -> None:
        self.each = each
        self.store = store
        self._number = number
        self._kind = kind

    def fetch(self, rows: Indices) -> tuple[Pick, Any]:
        return self.store.fetch(self._number, rows, self._kind)

    def read(self, rows: Indices) -> Any:
        return self.store.picked(*self.fetch(rows))


class _MaskedFiles:
    """Numbers and their mask, each in a file."""

    def __init__(self, values: Any, mask: Any) -> None:
        self._values = values
        self._mask = mask
        self.shape = values.shape
        self.dtype = values.dtype

    def __getitem__(self, index: Region) -> Any:
        return np.ma.MaskedArray(read_part(self._values, index), read_part(self._mask, index))


def _copied(array: Stored, edges: list[list[int]], folder: str) -> Stored:
    """The array in a file of this folder, with its axes in their stored order."""

    def new_file(name: str, kind: Any) -> Any:
        return np.memmap(os.path.join(folder, name), kind, "w+", shape=tuple(array.array.shape))

    values, mask = new_file("values", array.dtype), None
    for region in regions_of(edges, COMPUTED_BYTES // array.dtype.itemsize):
        index = array.index_of(region)
        part = read_part(array.array, index)
        values[index] = np.ma.getdata(part)
        release_pages(values)
        if np.ma.is_masked(part):
            mask = new_file("mask", bool) if mask is None else mask
            mask[index] = part.mask
            release_pages(mask)
    values.flush()
    return Stored(values if mask is None else _MaskedFiles(values, mask), array.order)
