"""What runs in a worker: one batch of a job, on one thread of linear algebra."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

# A batch hands back what it has after this long: often enough to show progress and to lose little in a
# crash, and seldom enough to hide the milliseconds that a round trip to a cluster costs.
BATCH_SECONDS = 0.25
# Jobs whose task, with its data and its trace, a long-lived worker keeps.
KEPT_TASKS = 4
PARENT_POLL_SECONDS = 1.0

Task = Callable[[Any], Any]


class _Process:
    """What the threads of one worker share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks: dict[str, Task] = {}
        self._running = 0

    def task(self, job: str, pickled_task: bytes | None) -> Task | None:
        with self._lock:
            task = self._tasks.pop(job, None)
            if task is None:
                if pickled_task is None:
                    return None
                task = pickle.loads(pickled_task)
            self._tasks[job] = task
            if len(self._tasks) > KEPT_TASKS:
                del self._tasks[next(iter(self._tasks))]
            return task

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        """Limit every library, whether it keeps its limit for each thread or for the whole process.

        A limit on the process lasts until the last batch leaves. threadpoolctl lets only the thread that
        set it put it back, so one thread is kept for both.
        """
        from threadpoolctl import ThreadpoolController

        libraries = ThreadpoolController()
        with self._lock:
            if not self._running:
                self._keeper = ThreadPoolExecutor(1)
                self._limits = self._keeper.submit(libraries.limit, limits=1).result()
            self._running += 1
        try:
            with libraries.limit(limits=1):
                yield
        finally:
            with self._lock:
                self._running -= 1
                if not self._running:
                    with self._keeper:
                        self._keeper.submit(self._limits.restore_original_limits).result()


PROCESS = _Process()


def answers_in_time(task: Task, items: list[Any]) -> list[Any]:
    """The answers for as many of the first items as fit in the time, and for at least one."""
    answers = []
    deadline = time.perf_counter() + BATCH_SECONDS
    for item in items:
        answers.append(task(item))
        if time.perf_counter() > deadline:
            break
    return answers


def run_batch(task: Task, items: list[Any]) -> list[Any]:
    with PROCESS.single_threaded():
        return answers_in_time(task, items)


def run_sent_batch(job: str, pickled_task: bytes | None, ticket: int, items: list[Any]) -> list[Any]:
    """`run_batch` for a pickled task. No answers means: send the task, which this worker has not seen.

    `ticket` makes each call unique, since Dask answers a repeated call from memory.
    """
    task = PROCESS.task(job, pickled_task)
    return [] if task is None else run_batch(task, items)


def serve(parent: int) -> None:
    """Prepare a local process: leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_POLL_SECONDS)
        os._exit(1)

    # On Windows a virtual environment's launcher stands between the two.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
