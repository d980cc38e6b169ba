"""Sharing a batch's problems out in chunks, and collecting their rows whatever happens to the workers."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.batch.functions import Data, Disagreement, Function, Sample, taken
from almton_core.batch.rows import Rows
from almton_core.batch.workers import Fatal, Lost, Workers
from almton_core.batch_results import Table
from almton_core.linalg.vectors import SEED, typical_size
from almton_core.result import Status

# A chunk has at most this many problems, and this many numbers of data. It then takes about a quarter second.
LARGEST_CHUNK, CHUNK_ENTRIES = 16_384, 2_000_000
# The same where each problem makes its own calls.
LOOPED_CHUNK = 128
# Each worker should get this many chunks, so that they all end at about the same time.
CHUNKS_PER_WORKER = 4
# A chunk that kills its worker is cut into this many, until the problem to blame is alone.
PIECES = 8
# The function is tried on this many problems, from at most this many places in the batch.
SAMPLE, PLACES = 7, 64
# Its points differ from their starts by up to this share, so that no two are alike.
SAMPLE_SPREAD = 0.1


class Chunk(NamedTuple):
    """Some problems' starts, bounds and data, and what else the job asked for."""

    start: Array
    lower: Array
    upper: Array
    data: Data
    others: Data


class Problems(NamedTuple):
    """Where the chunks come from."""

    size: int
    start: Rows
    lower: Rows
    upper: Rows
    data: Sequence[Rows]
    others: Sequence[Rows] = ()

    def read(self, first: int, last: int) -> Chunk:
        start, lower, upper = (each.read(first, last).reshape(last - first, -1) for each in self[1:4])
        # The user's function gets the data, and might write to them.
        data = [each.read(first, last).copy() for each in self.data]
        others = [each.read(first, last) for each in self.others]
        return Chunk(_clipped(start, lower, upper), lower, upper, data, others)

    def sample(self, function: Function) -> Sample:
        """Problems at which the function is finite. An error for all that are tried is raised."""
        random, found, errors, tried = np.random.default_rng(SEED), [], [], 0
        places = np.linspace(0, self.size - 1, min(PLACES, self.size)).astype(int)
        for row in np.resize(random.permutation(places), max(places.size, SAMPLE)) if self.size else ():
            chunk = self.read(row, row + 1)
            shift = (
                SAMPLE_SPREAD * typical_size(chunk.start[0]) * random.uniform(-1.0, 1.0, chunk.start.shape[1])
            )
            x, data = np.clip(chunk.start[0] + shift, chunk.lower[0], chunk.upper[0]), taken(chunk.data, 0)
            if not np.isfinite(x).all() or any(
                each.dtype.kind == "f" and np.isnan(each).all() for each in chunk.data
            ):
                continue
            tried += 1
            for point in (x, chunk.start[0]):
                try:
                    if np.isfinite(function.called(point, data)).any():
                        found.append((point, *chunk.data))
                        break
                except Exception as error:
                    if point is not x:
                        errors.append(error)
            if len(found) == SAMPLE:
                break
        if errors and len(errors) == tried:
            raise errors[0]
        points, *columns = zip(*found, strict=True) if found else [()]
        return Sample(np.array(points), [np.concatenate(each) for each in columns])


def _clipped(start: Array, lower: Array, upper: Array) -> Array:
    """Rows that all problems share stay so."""
    if any(each.strides[0] for each in (start, lower, upper)):
        return np.minimum(np.maximum(start, lower), upper)
    return np.broadcast_to(np.minimum(np.maximum(start[0], lower[0]), upper[0]), start.shape)


class Job(ABC):
    """The task of a worker. Each process traces the function for itself, on the same sample."""

    def __getstate__(self) -> dict[str, Any]:
        own = "_lock", "_stop", "_choice"
        return {name: value for name, value in vars(self).items() if name not in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._choice: tuple[Any, str] | None = None

    @abstractmethod
    def _choose(self) -> tuple[Any, str]:
        """The function's programs, or None if it has none; and the note."""

    def _chosen(self) -> tuple[Any, str]:
        with self._lock, np.errstate(all="ignore"):
            if self._choice is None:
                self._choice = self._choose()
            return self._choice

    @property
    def programs(self) -> Any:
        return self._chosen()[0]

    @property
    def note(self) -> str:
        """How the function is evaluated, and why."""
        return self._chosen()[1]

    @property
    def is_traced(self) -> bool:
        """Whether the problems are solved without a call of the function for each."""
        return self.programs is not None

    @property
    def suits_threads(self) -> bool:
        """Whether it leaves the interpreter free."""
        return False

    @abstractmethod
    def table(self, count: int) -> Table:
        """Rows for this many unfinished problems."""

    @abstractmethod
    def solve(self, chunk: Chunk, table: Table, *, may_trace: bool) -> None:
        """End each problem in the table. It raises `Disagreement` if a trace proves untrue."""

    def stop(self) -> None:
        """Ask the chunks that are under way on other threads to end."""
        self._stop.set()

    def __call__(self, chunk: Chunk) -> tuple[Table, str]:
        """The chunk's rows, and a remark for the note if it could not be evaluated as the others."""
        table = self.table(len(chunk.start))
        try:
            # Trial points may lie outside the domain of the function, and NumPy would warn of each.
            with np.errstate(all="ignore"):
                try:
                    self.solve(chunk, table, may_trace=True)
                    return table, ""
                except Disagreement as error:
                    self.solve(chunk, table := self.table(len(chunk.start)), may_trace=False)
                    return table, f" Some problems were looped, since {error} there."
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["unfinished"] = table
            raise


class _Chunks(Sequence[Chunk]):
    """Read only when they are handed out. `latest` is the range that was read last."""

    def __init__(self, problems: Problems, ranges: list[tuple[int, int]]) -> None:
        self._problems, self.ranges, self.latest = problems, ranges, (0, 0)

    def __len__(self) -> int:
        return len(self.ranges)

    def __getitem__(self, index: Any) -> Any:
        self.latest = self.ranges[index]
        return self._problems.read(*self.latest)


def _cut(first: int, last: int, pieces: int) -> list[tuple[int, int]]:
    size = max(math.ceil((last - first) / max(pieces, 1)), 1)
    return [(each, min(each + size, last)) for each in range(first, last, size)]


@contextmanager
def progress_bar(total: int, is_shown: bool, unit: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of finished problems."""
    if not is_shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update


class Batch:
    """One run of a job over all its problems. `table` holds whatever has finished, whatever interrupts it."""

    def __init__(self, job: Job, problems: Problems) -> None:
        self._job, self._problems, self.table = job, problems, job.table(problems.size)
        self.note, self.extras = job.note, list[tuple[int, Any]]()

    def run(self, workers: int | None, executor: Any, advance: Callable[[int], object]) -> None:
        if executor is not None or (workers or 1) == 1 or not self._job.suits_threads:
            self._share_out(workers, executor, advance)
            return
        with ThreadPoolExecutor(workers) as threads:
            self._share_out(None, threads, advance)

    def _share_out(self, workers: int | None, executor: Any, advance: Callable[[int], object]) -> None:
        problems = self._problems
        entries = sum(math.prod(each.each) for each in (problems.start, *problems.data, *problems.others))
        size = LARGEST_CHUNK if self._job.is_traced else LOOPED_CHUNK
        pieces = math.ceil(problems.size / max(min(size, CHUNK_ENTRIES // entries), 1))
        with Workers(self._job, workers, executor, uses_blas=not self._job.suits_threads) as pool:
            ranges = _cut(
                0, problems.size, max(pieces, CHUNKS_PER_WORKER * pool.count if pool.count > 1 else 1)
            )
            while ranges:
                chunks, ranges = _Chunks(problems, ranges), []
                try:
                    for index, answer in pool.run(chunks, largest_batch=1):
                        first, last = chunks.ranges[index]
                        if isinstance(answer, Fatal) and last - first > 1:
                            ranges += _cut(first, last, PIECES)
                            continue
                        self._take(first, last, answer)
                        advance(last - first)
                except BaseException as interrupt:
                    self._job.stop()
                    # In this process, the chunk under way has finished problems too.
                    with suppress(KeyError):
                        part = vars(interrupt).pop("unfinished")
                        if executor is None:
                            self._take(*chunks.latest, (part, ""))
                    raise

    def _take(self, first: int, last: int, answer: tuple[Table, str] | Lost) -> None:
        if isinstance(answer, Lost):
            self.table.end(slice(first, last), Status.ERROR, answer.reason)
            return
        part, remark = answer
        self.table.insert(first, part)
        self.extras.append((first, part.extra))
        if remark not in self.note:
            self.note += remark


@contextmanager
def kept_after_interrupt(result: Callable[[], Any]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = result()
        interrupt.__notes__ = ["The results so far are in this exception's .result (sys.last_value.result)."]
        raise
