"""Peak resident memory, and new processes in which to measure it."""

import math
import multiprocessing
import re
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
MIB = 2**20


def peak_mib() -> float:
    """The most that this process has had resident, libraries included. NaN on Windows."""
    if sys.platform == "win32":
        return math.nan
    if sys.platform == "linux":
        # Here getrusage would also count the peak of the process that started this one.
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (MIB if sys.platform == "darwin" else 1024)


def _answer(job: Callable[[], object], pipe: Connection) -> None:
    try:
        pipe.send(job())
    except Exception as error:
        pipe.send(f"{type(error).__name__}: {error}")


def in_new_process(job: Callable[[], T], seconds: float) -> T | str:
    """What a picklable job returns, or a text that says why it returned nothing."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(job, sender))
    process.start()
    sender.close()
    try:
        if not receiver.poll(seconds):
            return f"no answer in {seconds:g} s"
        answer: T | str = receiver.recv()
        return answer
    except EOFError:
        process.join()
        return f"the process ended with code {process.exitcode}"
    finally:
        process.kill()
        process.join()
        receiver.close()
