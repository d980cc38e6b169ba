"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os
from functools import cache
from pathlib import Path

GIB = 2**30
# Assumed where the operating system does not say.
FALLBACK_BYTES = 8 * GIB
# The rest is for the user's data and for temporaries that an estimate misses.
USABLE_SHARE = 0.5


@cache
def memory_budget() -> float:
    """The bytes that one run may plan to use, within a container's limit if there is one."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = FALLBACK_BYTES
    try:
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return USABLE_SHARE * total
    return USABLE_SHARE * total


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Raise MemoryError, with the size and the mend, if `needed` bytes exceed the budget."""
    if needed > memory_budget():
        raise MemoryError(
            f"{what} needs about {needed / GIB:,.1f} GiB, and {memory_budget() / GIB:.1f} GiB "
            f"can be used here. {way_out}"
        )
