"""The table that `disp=True` prints."""

from collections.abc import Callable

from almton_core.result import Iteration
from almton_core.result_text import HEADER, table_line


def live_table() -> Callable[[Iteration], None]:
    """A function that prints each history row as it is given, under a header."""
    started = False

    def show(row: Iteration) -> None:
        nonlocal started
        print(table_line(row) if started else f"{HEADER}\n{table_line(row)}", flush=True)
        started = True

    return show
