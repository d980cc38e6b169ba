"""The results of `multistart`, each built from the arrays of its batch when it is first read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.batch_results import BatchResult
from almton_core.result import History, Iteration, Result


class Runs(Sequence[Result]):
    """`built` has the results that exist so far. `logs` pairs each chunk's first start with its log."""

    def __init__(self, batch: BatchResult, logs: list[tuple[int, Any]], built: dict[int, Result]) -> None:
        self._batch, self._logs, self._built = batch, logs, built

    def __len__(self) -> int:
        return len(self._batch)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(rows := range(len(self))[index], range):
            return [self[row] for row in rows]
        if rows not in self._built:
            self._built[rows] = result = self._batch[rows]
            result["history"] = self._history(rows)
        return self._built[rows]

    @cached_property
    def _sorted(self) -> tuple[Array, Indices]:
        """The rows of each start together, and where they begin."""
        blocks = [(first, block) for first, block in self._logs if block is not None]
        starts = np.concatenate([first + block[:, 0] for first, block in blocks])
        order = np.argsort(starts, kind="stable")
        log = np.concatenate([block[:, 1:] for _, block in blocks])[order]
        return log, np.searchsorted(starts[order], np.arange(len(self) + 1))

    def _history(self, start: int) -> History:
        (log, firsts), history = self._sorted, History()
        for number, row in enumerate(log[firsts[start] : firsts[start + 1]]):
            fun, gradient_norm, sigma, rho, length, found, accepted = row[:7].tolist()
            outcome = "start" if not number else "found" if found else "undecided"
            history.append(
                Iteration(
                    number, fun, gradient_norm, sigma, rho, length, outcome, bool(accepted), row[7:].copy()
                )
            )
        return history
