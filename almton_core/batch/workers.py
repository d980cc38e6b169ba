"""Running one task on many items: here, on local processes, or on any executor."""

import itertools
import math
import multiprocessing
import os
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self

from almton_core.batch.cluster import Cluster, client_of
from almton_core.batch.worker_side import Task, answers_in_time, run_batch, run_sent_batch, serve

LARGEST_BATCH = 256
# Batches out at a time for each worker, so that none waits for its next.
BATCHES_PER_WORKER = 2
# For libraries that a local process loads later, which threadpoolctl cannot reach in time.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Waiting in slices lets Ctrl-C through on every platform.
WAIT_SECONDS = 0.5
# An item's standing. One that was out when a worker died goes next in a batch of its own, then with no
# other batch out, and is given up only if the worker dies even then.
TRUSTED, SUSPECT, ISOLATED = 0, 1, 2


@dataclass(frozen=True)
class Lost:
    """The answer for an item that kills its worker, or that was left when the executor broke down."""

    reason: str


@dataclass(frozen=True)
class Fatal(Lost):
    """The item itself is to blame: its worker died even when it ran alone."""


def worker_count(workers: Any) -> int | None:
    """`workers`, checked, with -1 as the number of cores that this process may use."""
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, Integral):
        raise TypeError(f"workers must be a whole number, not {workers!r}. Pass a pool as executor=.")
    count = int(workers)
    if count < 1 and count != -1:
        raise ValueError(f"workers must be at least 1, or -1 for all cores, not {workers}.")
    return _cores() if count == -1 else count


def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _is_worker_death(error: BaseException) -> bool:
    lost = futures.BrokenExecutor, futures.CancelledError
    return isinstance(error, lost) or type(error).__name__ == "KilledWorker"


class Workers:
    """A context in which `run` applies one task to items. Each process unpickles the task once.

    The task should return its failures: an error that it raises ends the job. An executor that the
    caller gave is left running. Unless the task `uses_blas`, threads of this process leave its limits alone:
    finding the libraries holds the GIL for milliseconds.
    """

    def __init__(
        self, task: Task, workers: int | None = None, executor: Any = None, *, uses_blas: bool = True
    ) -> None:
        count = worker_count(workers)
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
            )
        self._task = task
        self._run_here = run_batch if uses_blas else answers_in_time
        self._executor: Any = executor
        self._job, self._tickets = uuid.uuid4().hex, itertools.count()
        client = client_of(executor)
        self._cluster = None if client is None else Cluster(client, self._job)
        if executor is not None:
            self._count = count or self._width()
        else:
            # A daemon, such as a worker of Dask or of multiprocessing.Pool, may not have children.
            self._count = 1 if multiprocessing.current_process().daemon else count or 1
        # An executor with workers to spare would start a waiting batch at once, beyond the number asked for.
        is_limited = executor is not None and count is not None and count < self._width()
        self._room = self._count * (1 if is_limited else BATCHES_PER_WORKER)
        self._owns_pool = executor is None and self._count > 1
        self.is_serial = executor is None and self._count == 1
        in_this_process = self.is_serial or isinstance(executor, futures.ThreadPoolExecutor)
        self._pickled_task = None if in_this_process else _pickled(task)
        self._copies_due = self._count
        self._has_worked = False
        self._outage: str | None = None
        self._out: dict[futures.Future[list[Any] | None], tuple[list[int], int]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._owns_pool:
            self._close_pool()
        else:
            for future in self._out:
                future.cancel()
        if self._cluster is not None:
            self._cluster.close()

    def _width(self) -> int:
        """How many tasks the executor runs at once. The interface does not say, so this may be a guess."""
        if self._cluster is not None:
            return sum(self._cluster.threads()) or _cores()
        return getattr(self._executor, "_max_workers", None) or _cores()

    @property
    def count(self) -> int:
        """How many workers are kept busy."""
        return self._count

    def run(self, items: Sequence[Any], largest_batch: int = LARGEST_BATCH) -> Iterator[tuple[int, Any]]:
        """Each item's index and its answer or `Lost`, exactly once, in the order of finishing.

        An item is read from `items` only when it is handed out.
        """
        if self.is_serial:
            yield from ((index, self._task(item)) for index, item in enumerate(items))
            return
        queues: list[deque[int]] = [deque(range(len(items))), deque(), deque()]
        while self._out or any(queues):
            if self._outage is not None:
                yield from ((index, Lost(self._outage)) for index in self._recall(queues))
                return
            try:
                self._hand_out(items, queues, largest_batch)
            except Exception as error:
                if not (self._has_worked or _is_worker_death(error)):
                    raise
                if not self._out:
                    lost = Lost(f"The executor broke down: {_describe(error)}")
                    yield from ((index, lost) for queue in queues for index in queue)
                    return
            done = futures.wait(self._out, WAIT_SECONDS, futures.FIRST_COMPLETED).done
            # A future that a shutdown has cancelled never counts as done for `wait`.
            done |= {future for future in self._out if future.cancelled()}
            if self._cluster is not None:
                if done:
                    self._cluster.note_life()
                else:
                    self._outage = self._cluster.outage()
            for future in done:
                yield from self._collect(future, queues)

    def _recall(self, queues: list[deque[int]]) -> list[int]:
        """Cancel the batches that are out. Returns every item that has no answer."""
        out, self._out = self._out, {}
        for future in out:
            future.cancel()
        return list(itertools.chain(*(batch for batch, _ in out.values()), *queues))

    def _hand_out(self, items: Sequence[Any], queues: list[deque[int]], largest_batch: int) -> None:
        room = self._room
        while any(queues) and len(self._out) < room:
            standing = max(level for level, queue in enumerate(queues) if queue)
            if self._out and ISOLATED in (standing, *(level for _, level in self._out.values())):
                return
            queue = queues[standing]
            size = min(largest_batch, math.ceil(len(queue) / room)) if standing == TRUSTED else 1
            batch = list(itertools.islice(queue, size))
            self._out[self._submit([items[index] for index in batch])] = batch, standing
            for _ in batch:
                queue.popleft()

    def _submit(self, batch: list[Any]) -> Any:
        if self._pickled_task is None:
            return self._executor.submit(self._run_here, self._task, batch)
        if self._executor is None:
            self._open_pool()
        try:
            return self._send(batch)
        except futures.BrokenExecutor:
            if not self._owns_pool or self._out:
                raise
            self._open_pool()
            return self._send(batch)

    def _send(self, batch: list[Any]) -> Any:
        pickled_task = self._pickled_task if self._copies_due else None
        self._copies_due = max(0, self._copies_due - 1)
        ticket = next(self._tickets)
        run = partial(run_sent_batch, self._job, pickled_task, ticket)
        call = self._cluster.only_once(ticket, run, batch) if self._cluster else (run, batch)
        return self._executor.submit(*call)

    def _collect(
        self, future: "futures.Future[list[Any] | None]", queues: list[deque[int]]
    ) -> list[tuple[int, Any]]:
        batch, standing = self._out.pop(future)
        try:
            if (answers := future.result()) is None:
                raise futures.BrokenExecutor("Dask lost the worker during the run.")
        except Exception as error:
            if not _is_worker_death(error):
                raise
            self._has_worked |= future.cancelled()
            if standing == ISOLATED or (standing == SUSPECT and self._workers_run_one_batch()):
                return [(batch[0], Fatal(f"Its worker died: {_describe(error)}"))]
            queues[standing + 1].extend(batch)
            return []
        self._has_worked |= bool(answers)
        self._copies_due += not answers
        queues[standing].extendleft(reversed(batch[len(answers) :]))
        return list(zip(batch, answers, strict=False))

    def _workers_run_one_batch(self) -> bool:
        """Whether a death shows which batch caused it. A local pool breaks as a whole."""
        return self._cluster is not None and self._cluster.is_single_threaded()

    def _open_pool(self) -> None:
        # Not joblib's reusable pool: that is one global object, which other libraries configure too.
        from joblib.externals.loky import ProcessPoolExecutor

        self._close_pool()
        self._executor = ProcessPoolExecutor(
            self._count, initializer=serve, initargs=(os.getpid(),), env=dict.fromkeys(THREAD_VARIABLES, "1")
        )
        self._copies_due = self._count

    def _close_pool(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=bool(self._out))


def _pickled(task: Task) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise TypeError(
            f"fun, args and the options must be picklable to reach other processes ({error}). Create open "
            "files, locks and the like inside fun, or use workers=1 or a ThreadPoolExecutor."
        ) from error


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
