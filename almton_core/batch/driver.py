"""Sharing a batch's problems out in chunks, and collecting their rows whatever happens to the workers."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from almton_core.arrays import Indices
from almton_core.batch.cluster import client_of
from almton_core.batch.functions import Disagreement
from almton_core.batch.problems import Chunk, Parcel, Problems, unpacked
from almton_core.batch.workers import Fatal, Lost, Workers
from almton_core.batch_results import Table
from almton_core.data.rows import as_index
from almton_core.result import Status

# A chunk has at most this many problems, and this many numbers of data. It then takes about a quarter second.
LARGEST_CHUNK, CHUNK_ENTRIES = 16_384, 2_000_000
# The same where each problem makes its own calls.
LOOPED_CHUNK = 128
# Each worker should get this many chunks, so that they all end at about the same time.
CHUNKS_PER_WORKER = 4
# A chunk that kills its worker is cut into this many, until the problem to blame is alone.
PIECES = 8
SKIPPED = "Skipped, since `where` is False for this problem."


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

    def __call__(self, parcel: Parcel) -> tuple[Table, str]:
        """The chunk's rows, and a remark for the note if it could not be evaluated as the others."""
        chunk = unpacked(parcel)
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


class _Parcels(Sequence[Parcel]):
    """Read only when they are handed out. `latest` has the problems that were read last."""

    def __init__(self, problems: Problems, parts: list[Indices]) -> None:
        self._problems = problems
        self.parts = parts
        self.latest = parts[0]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: Any) -> Any:
        self.latest = self.parts[index]
        return self._problems.parcel(self.latest)


def _cut(rows: Indices, most: int) -> list[Indices]:
    return np.array_split(rows, math.ceil(rows.size / max(most, 1)))


def reading(problems: Problems, executor: Any) -> AbstractContextManager[None]:
    """While this lasts, stored data are read by regions of their chunks."""
    store = problems.layout.store
    if not store:
        return nullcontext()
    most = min(LARGEST_CHUNK, CHUNK_ENTRIES // problems.entries(np.arange(1)))
    return store.reading(client_of(executor), max(most, 1))


@contextmanager
def progress_bar(total: int | None, is_shown: bool, unit: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of finished problems."""
    if not is_shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update


class Batch:
    """A job's runs over its problems. `table` holds whatever has finished, whatever interrupts it."""

    def __init__(self, job: Job, problems: Problems) -> None:
        self._job = job
        self._problems = problems
        self.table = self._new_table()
        self.note = job.note
        self.extras: list[tuple[int, Any]] = []

    def _new_table(self) -> Table:
        table = self._job.table(self._problems.size)
        if self._problems.wanted is not None:
            table.end(~self._problems.wanted, Status.SKIPPED, SKIPPED)
        return table

    def run(self, workers: int | None, executor: Any, advance: Callable[[int], object]) -> None:
        with self.on_workers(workers, executor) as pool:
            self._share_out(pool, advance)

    def run_again(self, problems: Problems, pool: Workers, advance: Callable[[int], object]) -> Table:
        """On the same workers, which keep their traces, and into a new table."""
        self._problems = problems
        self.table = self._new_table()
        self.extras.clear()
        self._share_out(pool, advance)
        return self.table

    @contextmanager
    def on_workers(self, workers: int | None, executor: Any) -> Iterator[Workers]:
        job = self._job
        with ExitStack() as stack:
            if executor is None and (workers or 1) > 1 and job.suits_threads:
                executor = stack.enter_context(ThreadPoolExecutor(workers))
                workers = None
            yield stack.enter_context(Workers(job, workers, executor, uses_blas=not job.suits_threads))

    def _share_out(self, pool: Workers, advance: Callable[[int], object]) -> None:
        problems = self._problems
        most = LARGEST_CHUNK if self._job.is_traced else LOOPED_CHUNK
        if pool.count > 1:
            most = min(most, math.ceil(problems.wanted_count / (CHUNKS_PER_WORKER * pool.count)))
        parts = [
            part
            for block in problems.blocks()
            for part in _cut(block, min(most, CHUNK_ENTRIES // problems.entries(block)))
        ]
        while parts:
            parcels, parts = _Parcels(problems, parts), []
            try:
                for index, answer in pool.run(parcels, largest_batch=1):
                    rows = parcels.parts[index]
                    if isinstance(answer, Fatal) and rows.size > 1:
                        parts += _cut(rows, math.ceil(rows.size / PIECES))
                        continue
                    self._take(rows, answer)
                    advance(rows.size)
            except BaseException as interrupt:
                self._job.stop()
                # In this process, the chunk under way has finished problems too.
                with suppress(KeyError):
                    unfinished = vars(interrupt).pop("unfinished")
                    if pool.is_serial:
                        self._take(parcels.latest, (unfinished, ""))
                raise

    def _take(self, rows: Indices, answer: tuple[Table, str] | Lost) -> None:
        if isinstance(answer, Lost):
            self.table.end(rows, Status.ERROR, answer.reason)
            return
        part, remark = answer
        self.table.insert(as_index(rows), part)
        self.extras.append((int(rows[0]), part.extra))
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
