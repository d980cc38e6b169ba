"""Exit codes, messages, and output that survives a closed pipe."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from enum import IntEnum
from typing import Any, TextIO

from almton_core import __version__

# Raised when a field of any JSON output is removed or changes its meaning.
FORMAT_VERSION = 1


class Exit(IntEnum):
    SUCCESS = 0
    NO_CONVERGENCE = 1
    BAD_INPUT = 2
    # Python's own code for a traceback is 1, which would pass for no convergence.
    INTERNAL_ERROR = 70
    INTERRUPTED = 130


class InputError(ValueError):
    """A user's mistake. Its text is shown without a traceback."""


def complain(text: object, kind: str = "error") -> None:
    with suppress(OSError):
        print(f"almton: {kind}: {text}", file=sys.stderr, flush=True)


def print_json(kind: str, fields: Mapping[str, Any]) -> None:
    """Print one strict JSON document, with null for each number that is not finite."""
    head = {
        "format": f"almton-{kind}",
        "format_version": FORMAT_VERSION,
        "almton_version": __version__,
    }
    print(json.dumps(_strict({**head, **fields}), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Send what is printed to standard error, from compiled code and worker processes too."""
    stdout, stderr = 1, 2
    saved = os.dup(stdout)
    try:
        os.dup2(stderr, stdout)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, stdout)
        os.close(saved)


class Output:
    """Standard output that goes on to standard error once it cannot be written, so that nothing is lost."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._pending = ""
        self.failed = False

    def write(self, text: str) -> int:
        # print sends its newline separately, by when `head` may have taken all it wants and gone.
        self._pending += text
        if text.endswith("\n"):
            self.flush()
        return len(text)

    def flush(self) -> None:
        text, self._pending = self._pending, ""
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError as error:
            self._abandon()
            if not self.failed:
                complain(f"Cannot write to standard output ({error.strerror}). The rest follows here.")
                self._stream, self._pending, self.failed = sys.stderr, text, True
                self.flush()

    def _abandon(self) -> None:
        # Otherwise Python tries again to flush the stream as it exits, and prints an error of its own.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
