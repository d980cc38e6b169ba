"""Keeping each iterate of a large problem for the history, without the memory growing with the run."""

import mmap
import tempfile
import weakref
from typing import IO

import numpy as np

from almton_core.arrays import Array

# Iterates are kept in memory up to this many bytes, and beyond it in temporary files.
IN_MEMORY = 2**25


class Archive:
    """Each file is as large as all before it, so there are few. It has no name, and goes with its arrays."""

    def __init__(self) -> None:
        self._bytes = self._used = 0
        self._file: IO[bytes] | None = None
        self._rows = np.empty((0, 0))

    def keep(self, x: Array) -> Array:
        """x, or an equal array that takes memory only while it is read."""
        self._bytes += x.nbytes
        if self._bytes <= IN_MEMORY:
            return x
        try:
            if self._file is None or self._used == len(self._rows):
                self._open(x.size)
            assert self._file is not None
            self._file.write(x.data)
            self._file.flush()
        except OSError:
            self._file = None
            return x
        self._used += 1
        row: Array = self._rows[self._used - 1]
        return row

    def _open(self, n: int) -> None:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        file.truncate(self._bytes)
        self._rows = np.frombuffer(mmap.mmap(file.fileno(), self._bytes)).reshape(-1, n)
        self._file, self._used = file, 0
