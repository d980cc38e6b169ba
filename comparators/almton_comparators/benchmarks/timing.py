"""Timing rivals in turn, so that a change in the machine's load falls on all of them."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

T = TypeVar("T")
# More rounds than this no longer steady a median.
MOST_ROUNDS = 9


def median_times(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median seconds for one call of each contender, after one call that is not timed."""
    for contender in contenders.values():
        contender()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            began = time.perf_counter()
            contender()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def race(
    contenders: Mapping[str, Callable[[], T]],
    budget: float,
    after_first: Callable[[str], object] = lambda name: None,
) -> dict[str, tuple[T, float]]:
    """Each contender's first result and median seconds, from as many calls as fit in `budget` seconds.

    A call that takes longer than that is made once. Otherwise the first, which warms the code, is left out.
    """
    results: dict[str, T] = {}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + MOST_ROUNDS):
        for name, contender in contenders.items():
            if sum(times[name]) > budget:
                continue
            began = time.perf_counter()
            result = contender()
            times[name].append(time.perf_counter() - began)
            if name not in results:
                results[name] = result
                after_first(name)
    return {name: (results[name], statistics.median(own[1:] or own)) for name, own in times.items()}
