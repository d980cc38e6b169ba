"""The JSON Lines file of an experiment: a header, then one line for each finished run."""

import codecs
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

from almton_comparators.experiments.protocols import Experiment
from almton_comparators.experiments.records import Record

FORMAT, VERSION = "almton-reproduce", 1
HEADER_START = json.dumps({"format": FORMAT})[:-1].encode()
UNPARSED: dict[type, str] = {json.JSONDecodeError: "it is not JSON", UnicodeDecodeError: "it is not UTF-8"}


class StoreError(Exception):
    """The stored file cannot be used. It has been left as it was."""


class Store:
    """The runs in a file, by case and method. Nothing is written before `prepare`."""

    def __init__(self, path: Path, file: FileIO, experiment: Experiment) -> None:
        self.path, self._file, self._experiment = path, file, experiment
        self.settings: dict[str, Any] = {}
        self.records: dict[tuple[str, str], Record] = {}
        file.seek(0)
        self._read(file.readall())

    def _read(self, data: bytes) -> None:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:4].strip(b"\0"):
            raise StoreError(f"{self.path} has been saved as UTF-16 or UTF-32. Save it as UTF-8.")
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        self._sound_length, self._ends_open = len(data), False
        if lines and not lines[-1].endswith((b"\n", b"\r")):
            if self._is_torn(lines[-1], first=len(lines) == 1):
                self._sound_length -= len(lines.pop())
            else:
                self._ends_open = True
        for number, line in enumerate(lines, start=1):
            if not line.strip():
                continue
            try:
                self._take(json.loads(line.decode()))
            except (ValueError, RecursionError) as error:
                reason = UNPARSED.get(type(error), error)
                mend = (
                    "Delete the line to have its run repeated." if self.settings else "Choose another --out."
                )
                raise StoreError(f"Line {number} of {self.path} cannot be read: {reason}. {mend}") from None

    @staticmethod
    def _is_torn(line: bytes, *, first: bool) -> bool:
        """Whether a last line without an ending was cut short. Someone else's file must not pass for one."""
        try:
            json.loads(line.decode())
        except (ValueError, RecursionError):
            return not first or HEADER_START.startswith(line[: len(HEADER_START)])
        return False

    def _take(self, data: Any) -> None:
        if not self.settings or (isinstance(data, dict) and "format" in data):
            self._take_header(data)
            return
        record = Record.from_json(data)
        case = self._experiment.cases.get(record.case)
        if case is None:
            raise ValueError(f"Experiment {self._experiment.number} has no case {record.case!r:.60}")
        n = case.factors.get("n", 2)
        if any(len(point) != n for point in (record.x, *record.path)):
            raise ValueError(f"its points must have {n} coordinates")
        self.records.setdefault((record.case, record.method), record)

    def _take_header(self, data: Any) -> None:
        if not (isinstance(data, dict) and data.get("format") == FORMAT):
            raise ValueError("it is not the header that `almton reproduce` writes")
        if data.get("version") != VERSION:
            raise StoreError(
                f"{self.path} has format version {data.get('version')!r}, and this ALMTON reads version "
                f"{VERSION}. Upgrade almton-core, or choose another --out."
            )
        if data.get("experiment") != self._experiment.number:
            raise ValueError(f"it is the header of experiment {data.get('experiment')!r}")
        if not (isinstance(settings := data.get("settings"), dict) and settings):
            raise ValueError("the header has no settings")
        # Files joined end to end have a header each.
        if self.settings:
            self.require(settings)
        self.settings = settings

    def require(self, settings: dict[str, Any]) -> None:
        """Refuse settings other than the stored ones."""
        differences = [
            f"{name} is {json.dumps(self.settings.get(name))} there and {json.dumps(value)} here"
            for name, value in settings.items()
            if self.settings and self.settings.get(name) != value
        ]
        if differences:
            raise StoreError(
                f"{self.path} holds results from other settings: {'; '.join(differences)}. "
                "Choose another --out, or see what it holds with --report-only."
            )

    def prepare(self, settings: dict[str, Any]) -> None:
        """Get ready to add runs with these settings: cut off a torn line, and write the header if needed."""
        self.require(settings)
        self._file.truncate(self._sound_length)
        if self._ends_open:
            self._write("")
        if not self.settings:
            header = {"format": FORMAT, "version": VERSION, "experiment": self._experiment.number}
            self._write(json.dumps({**header, "settings": settings}))
            self.settings = settings

    def add(self, record: Record) -> None:
        self._write(record.to_json())
        self.records[record.case, record.method] = record

    def _write(self, line: str) -> None:
        # Unbuffered, so that a line is with the operating system before the next run begins.
        data = f"{line}\n".encode()
        while data:
            data = data[self._file.write(data) :]


@contextmanager
def open_store(folder: Path, experiment: Experiment, *, writing: bool) -> Iterator[Store]:
    """The experiment's file in a folder. A writer holds it alone, and the lock ends with its process."""
    path = folder / f"experiment-{experiment.number}.jsonl"
    if writing:
        if folder.is_file():
            raise StoreError(f"{folder} is a file. Give --out a folder.")
        folder.mkdir(parents=True, exist_ok=True)
    elif not path.exists():
        raise StoreError(f"There is no {path}. Run the experiment first, without --report-only.")
    with FileIO(path, "a+" if writing else "r") as file:
        if writing and sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(
                    f"Another command is writing to {path}. Wait, or choose another --out."
                ) from None
            except OSError:
                pass  # Some network file systems have no locks. Repeated runs are still counted once.
        yield Store(path, file, experiment)
