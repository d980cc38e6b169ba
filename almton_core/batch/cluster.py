"""What a Dask cluster needs beyond the interface of an executor."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# How long a cluster may be without workers. Its first may have to wait in a batch system's queue.
# A worker that died is back within seconds, if anything restarts it.
FIRST_WORKER_SECONDS, NEXT_WORKER_SECONDS = 600.0, 60.0

# Gives the answers for the first items of a batch.
BatchRun = Callable[[list[Any]], list[Any]]


def client_of(executor: Any) -> Any:
    """The Dask client that this is, or is the executor of. None for any other."""
    client = executor if hasattr(executor, "get_executor") else getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


class Cluster:
    """One job's view of the cluster behind a Dask client."""

    def __init__(self, client: Any, job: str) -> None:
        self._client, self._record = client, f"almton-{job}"
        self._patience, self._last_seen = FIRST_WORKER_SECONDS, time.monotonic()
        self._last_threads: list[int] = []

    def threads(self) -> list[int]:
        """The number of threads of each worker. A scheduler that does not answer has none."""
        try:
            counts = list(self._client.nthreads().values())
        except Exception:
            return []
        if counts:
            self._last_threads = counts
            self.note_life()
        return counts

    def is_single_threaded(self) -> bool:
        """Whether each worker has one thread. While all are restarting, they count as they were."""
        return set(self.threads() or self._last_threads) == {1}

    def note_life(self) -> None:
        """There has just been a worker."""
        self._patience, self._last_seen = NEXT_WORKER_SECONDS, time.monotonic()

    def outage(self) -> str | None:
        """What to tell the user, if the cluster has been without workers for too long."""
        if self.threads() or time.monotonic() - self._last_seen < self._patience:
            return None
        return (
            f"The Dask cluster has had no workers for {self._patience:g} s. Start some, and call "
            "client.wait_for_workers(1) if they are slow to come."
        )

    def only_once(self, ticket: int, run: BatchRun, batch: list[Any]) -> tuple[Any, ...]:
        """What to submit in place of `run(batch)`, so that Dask repeats nothing that may kill a worker."""
        return _run_once, [self._record, str(ticket)], run, batch

    def close(self) -> None:
        """Empty the job's record on the scheduler, if that is still there."""
        with suppress(Exception):
            self._client.set_metadata([self._record], {})


def _run_once(key: list[str], run: BatchRun, batch: list[Any]) -> list[Any] | None:
    """The answers, or None if they were left unfinished on a worker that is now lost.

    Dask gives a task four workers to kill, and only the whole scheduler can be told otherwise. An error
    would not do for None: Dask's executor never reports one from a task whose first result was lost.
    """
    from distributed import get_worker
    from distributed.utils import sync

    # Not through get_client, which would leave a default client in the user's worker.
    worker = get_worker()
    if (count := sync(worker.loop, worker.scheduler.get_metadata, keys=key, default=len(batch))) is None:
        return None
    sync(worker.loop, worker.scheduler.set_metadata, keys=key, value=None)
    answers = run(batch[:count])
    # If another task kills the worker, Dask asks for these again. Only they are known to be harmless.
    sync(worker.loop, worker.scheduler.set_metadata, keys=key, value=len(answers))
    return answers
