"""A batch's problems: reading some of them as a chunk, and choosing a few on which to try the function."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.functions import Data, Function, Sample, taken
from almton_core.data.containers import split_mask
from almton_core.data.layout import Layout
from almton_core.data.rows import Rows, as_index
from almton_core.data.store import Pick, StoredRows
from almton_core.linalg.vectors import SEED, typical_size

# The function is tried on this many problems, from at most this many places in each of so many blocks.
SAMPLE, PLACES, SAMPLED_BLOCKS = 7, 64, 4
# The places have at most this many numbers of data, unless that leaves fewer than a sample.
SAMPLED_ENTRIES = 200_000
# Its points differ from their starts by up to this share, so that no two are alike.
SAMPLE_SPREAD = 0.1


class Chunk(NamedTuple):
    """Some problems' starts and bounds, the `data` that the function gets, and what else the job asked for.

    Each has `points` of this shape, of which only its entry in `lengths` are real, if that is given.
    If it `has_starts`, no guess is needed. `rises` are those in the cost at the ends of intervals.
    """

    start: Array
    lower: Array
    upper: Array
    data: Data
    others: Data
    points: tuple[int, ...] = ()
    lengths: Indices | None = None
    has_starts: bool = False
    rises: Array | None = None

    def one(self, row: int) -> "Chunk":
        rows = slice(row, row + 1)
        return self._replace(
            start=self.start[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            data=taken(self.data, rows),
            others=taken(self.others, rows),
            lengths=None if self.lengths is None else self.lengths[rows],
        )


# A chunk with a `Pick` in place of each array that is on the cluster, and the regions that those are from.
# Dask finds the futures of the regions only in plain tuples and lists.
Parcel = tuple[Chunk, list[Any]]


def unpacked(parcel: Parcel) -> Chunk:
    chunk, regions = parcel[0], iter(parcel[1])

    def arrays(parts: Data) -> list[Any]:
        return [each.out_of(next(regions)) if isinstance(each, Pick) else each for each in parts]

    # The user's function gets the data, and might write to them.
    return chunk._replace(data=[each.copy() for each in arrays(chunk.data)], others=arrays(chunk.others))


class Problems(NamedTuple):
    """The start and each bound is a vector, or has a row for each problem. `wanted` is None for all."""

    layout: Layout
    start: Array
    lower: Array
    upper: Array
    data: Sequence[Rows] = ()
    others: Sequence[Rows] = ()
    wanted: Mask | None = None
    has_starts: bool = False
    rises: Array | None = None

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def wanted_count(self) -> int:
        return self.size if self.wanted is None else int(np.count_nonzero(self.wanted))

    def blocks(self) -> Iterator[Indices]:
        """Sets of the wanted problems, of which any can be read together."""
        for block in self.layout.blocks():
            chosen = block if self.wanted is None else block[self.wanted[block]]
            if chosen.size:
                yield chosen

    def entries(self, rows: Indices) -> int:
        """How many numbers each of these problems has."""
        return max(self.start.shape[-1] + sum(each.entries(rows) for each in (*self.data, *self.others)), 1)

    def read(self, rows: Indices) -> Chunk:
        return unpacked((self._chunk(rows, lambda each: each.read(rows)), []))

    def parcel(self, rows: Indices) -> Parcel:
        regions = []

        def part(source: Rows) -> Any:
            if not (isinstance(source, StoredRows) and source.store.is_remote):
                return source.read(rows)
            pick, region = source.fetch(rows)
            regions.append(region)
            return pick

        return self._chunk(rows, part), regions

    def _chunk(self, rows: Indices, part: Callable[[Rows], Any]) -> Chunk:
        index = as_index(rows)
        start, lower, upper = (each if each.ndim == 1 else each[index] for each in self[1:4])
        # Rows that all problems share stay so.
        shape = rows.size, start.shape[-1]
        start, lower, upper = (
            np.broadcast_to(each, shape) for each in (np.clip(start, lower, upper), lower, upper)
        )
        data, others = list(map(part, self.data)), list(map(part, self.others))
        points, lengths = self.layout.points_of(rows), self.layout.lengths_of(rows)
        rises = None if self.rises is None else self.rises[index]
        return Chunk(start, lower, upper, data, others, points, lengths, self.has_starts, rises)

    def samples(self) -> Iterator[Chunk]:
        """A few problems from each of the first blocks, evenly spread among those with a start."""
        has_start = np.broadcast_to(np.isfinite(self.start).all(axis=-1), self.size)
        blocks = (rows for block in self.blocks() if (rows := block[has_start[block]]).size)
        for rows in itertools.islice(blocks, SAMPLED_BLOCKS):
            count = min(max(SAMPLED_ENTRIES // self.entries(rows), SAMPLE), PLACES, rows.size)
            yield self.read(rows[np.linspace(0, rows.size - 1, count).astype(int)])


def sample_of(
    chunks: Iterator[Chunk], function: Function, start_of: Callable[[Chunk], Array | None] | None = None
) -> Sample:
    """Problems of one chunk at which the function is finite. An error for all that are tried is raised.

    `start_of` gives the start of a chunk's only problem, or None to pass it over.
    """
    random, errors, tried = np.random.default_rng(SEED), list[Exception](), 0
    for chunk in chunks:
        own, found = function.over(chunk.points), []
        count = len(chunk.start)
        for row in np.resize(random.permutation(count), max(count, SAMPLE)).tolist():
            one = chunk.one(row)
            data = [split_mask(each)[0] for each in one.data]
            if any(each.dtype.kind == "f" and each.size and np.isnan(each).all() for each in data):
                continue
            try:
                start = one.start[0] if start_of is None else start_of(one)
                if start is None:
                    continue
                shift = SAMPLE_SPREAD * typical_size(start) * random.uniform(-1.0, 1.0, start.size)
                point = _finite_point(own, np.clip(start + shift, one.lower[0], one.upper[0]), start, data)
            except Exception as error:
                errors.append(error)
                point = None
            tried += 1
            if point is not None:
                found.append((point, *data))
            if len(found) == SAMPLE:
                break
        if found:
            points, *columns = zip(*found, strict=True)
            return Sample(np.array(points), [np.concatenate(each) for each in columns], own)
    if errors and len(errors) == tried:
        raise errors[0]
    return Sample(np.empty((0, math.prod(function.shape))), [], function)


def _finite_point(function: Function, nearby: Array, start: Array, data: Data) -> Array | None:
    try:
        if np.isfinite(function.called(nearby, taken(data, 0))).any():
            return nearby
    # Only an error at the start itself is one of the user's.
    except Exception:
        pass
    return start if np.isfinite(function.called(start, taken(data, 0))).any() else None
