"""Arrays that are read in parts: those of Dask, HDF5 and Zarr, memory maps, and any that takes slices."""

import mmap
import os
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from almton_core.data.units import package_of

Region = tuple[slice, ...]

# So much of a memory map is touched before its pages are given back.
MAPPED_BYTES = 64 * 2**20


class Stored:
    """`array`, with its axes in this `order`."""

    def __init__(self, array: Any, order: Sequence[int] | None = None) -> None:
        self.array = array
        self.order = tuple(range(len(array.shape)) if order is None else order)
        self.shape = tuple(array.shape[axis] for axis in self.order)
        self.ndim = len(self.order)
        self.dtype = np.dtype(array.dtype)
        self.is_dask = is_dask(array)

    def transpose(self, order: Sequence[int]) -> "Stored":
        return Stored(self.array, [self.order[axis] for axis in order])

    def edges(self, axis: int) -> set[int] | None:
        """Where its chunks begin and end. None if any part can be read by itself."""
        chunks = getattr(self.array, "chunks", None)
        if package_of(self.array) == "xarray":
            chunks = self.array.encoding.get("chunks") or self.array.encoding.get("chunksizes")
        if chunks is None or len(chunks) != self.ndim:
            return None
        own = chunks[self.order[axis]]
        if isinstance(own, tuple):
            return {0, *np.cumsum(own).tolist()}
        return {*range(0, self.shape[axis], own), self.shape[axis]}

    def index_of(self, region: Region) -> Region:
        """The array's own index for a region of the first axes."""
        whole = (*region, *[slice(None)] * (self.ndim - len(region)))
        return tuple(whole[self.order.index(axis)] for axis in range(self.ndim))

    def load(self) -> Any:
        return read_part(self.array, self.index_of(())).transpose(self.order)


def is_dask(data: Any) -> bool:
    return package_of(data).startswith("dask") and hasattr(data, "compute")


def memory_map_of(array: Any) -> Any:
    """The `np.memmap` that this array is a view of, if changes to it reach the file. Otherwise None."""
    while isinstance(array, np.ndarray) and not isinstance(array.base, mmap.mmap):
        array = array.base
    return array if isinstance(array, np.memmap) and array.mode != "c" else None


def read_part(array: Any, index: Region) -> Any:
    """A NumPy array, with its mask if it has one."""
    part = array[index]
    if is_dask(part):
        part = part.compute()
    if np.ma.isMaskedArray(part):
        return part
    mapped = memory_map_of(part)
    return np.asarray(part) if mapped is None or not part.size else _out_of_map(part, mapped)


def _out_of_map(part: Any, mapped: Any) -> Any:
    """The system maps whole stretches of a file around what is touched, so a little is read at a time."""
    axis = int(np.argmax(np.abs(part.strides) * (np.array(part.shape) - 1)))
    step = max(MAPPED_BYTES // max(abs(part.strides[axis]), 1), 1)
    values = np.empty(part.shape, part.dtype)
    for first in range(0, part.shape[axis], step):
        index = (*[slice(None)] * axis, slice(first, first + step))
        values[index] = part[index]
        release_pages(mapped)
    return values


def read_parts(arrays: Sequence[Stored], region: Region) -> list[Any]:
    """Each with its own order of axes. Dask's are computed together, since they may share their tasks."""
    lazy = [each.array[each.index_of(region)] for each in arrays if each.is_dask]
    computed = iter(sys.modules["dask"].compute(*lazy) if lazy else ())
    return [
        next(computed) if each.is_dask else read_part(each.array, each.index_of(region)) for each in arrays
    ]


def release_pages(mapped: Any) -> None:
    """Pages that were touched would count as the process's memory for as long as the map is open."""
    if hasattr(mmap, "MADV_DONTNEED"):
        mapped.base.madvise(mmap.MADV_DONTNEED)


def regions_of(edges: Sequence[Sequence[int]], most: int) -> list[Region]:
    """Boxes that cover an array and cut no chunk. Each has up to `most` entries, or is one chunk."""
    cuts = [list(each) for each in edges]
    for axis in reversed(range(len(cuts))):
        across = np.prod([widest(each) for other, each in enumerate(cuts) if other != axis])
        cuts[axis] = _merged(cuts[axis], most // int(across))
    regions: list[Region] = [()]
    for each in cuts:
        regions = [(*region, slice(*pair)) for region in regions for pair in pairwise(each)]
    return regions


def widest(edges: Sequence[int]) -> int:
    return int(np.diff(edges).max(initial=1))


def _merged(edges: list[int], most: int) -> list[int]:
    kept = edges[:1]
    for before, edge in pairwise(edges):
        if edge - kept[-1] > most and before > kept[-1]:
            kept.append(before)
    return [*kept, edges[-1]]


class File(NamedTuple):
    """A path, and what shows that another process finds the same file there."""

    path: str
    size: int
    changed: int

    @classmethod
    def at(cls, path: Any) -> "File":
        status = os.stat(path)
        return cls(os.path.abspath(path), status.st_size, status.st_mtime_ns)

    def is_here(self) -> bool:
        return os.path.exists(self.path) and File.at(self.path) == self


class Reopened:
    """What a worker gets in place of an array that holds an open file."""

    def __init__(self, file: File, place: Any) -> None:
        self.file = file
        self._place = place

    def __getitem__(self, index: Region) -> Any:
        if isinstance(self._place, str):
            import h5py

            # The caller may hold the lock, but does not write while it waits. Within its own process, HDF5
            # demands the same setting as it chose.
            try:
                file = h5py.File(self.file.path, "r", locking=False)
            except OSError:
                file = h5py.File(self.file.path, "r")
            with file:
                return file[self._place][index]
        return read_part(np.ndarray(buffer=np.memmap(self.file.path, mode="r"), **self._place), index)


def portable(array: Any) -> Any:
    """The array in a form that can be sent to a worker without its numbers, or None if it has none."""
    if package_of(array) == "h5py":
        file = array.file
        if not array.name or file.driver == "core" or not os.path.isfile(file.filename):
            return None
        if file.mode != "r":
            file.flush()
        return Reopened(File.at(file.filename), array.name)
    if package_of(array) == "zarr":
        return None if "Memory" in type(array.store).__name__ else array
    if (mapped := memory_map_of(array)) is not None and not np.ma.isMaskedArray(array):
        if not (mapped.filename and os.path.isfile(mapped.filename)):
            return None
        offset = mapped.offset + array.ctypes.data - mapped.ctypes.data
        place = {"shape": array.shape, "dtype": array.dtype, "offset": offset, "strides": array.strides}
        return Reopened(File.at(mapped.filename), place)
    return None


def is_within_reach(sent: Any) -> bool:
    """On a worker: whether it sees the file or the folder behind what `portable` gave."""
    if isinstance(sent, Reopened):
        return sent.file.is_here()
    # Zarr would take the chunks of a folder that is not there for empty ones.
    folder = getattr(sent.store, "root", getattr(sent.store, "path", ""))
    return "Fsspec" in type(sent.store).__name__ or os.path.exists(folder)
