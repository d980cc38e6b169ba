"""Keeping compiled code on disk, where it is used only if it is whole and up to date."""

import hashlib
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from almton_core.linalg.compiled.fingerprint import fingerprint

SEAL_BYTES = hashlib.sha256().digest_size
# Hexadecimal digits in a file's name. Few, since Windows limits a path; the seal catches a collision.
NAME_DIGITS = 12


class DiskCache(caching.NullCache):  # type: ignore[misc]
    """Stands in for Numba's cache, which notices a change only in the entry point's own file.

    Each signature has one file, in the folder that Numba would choose. It opens with a seal over the
    function's fingerprint and the rest of the file, because damaged machine code would crash the process.
    Any failure to read or write only means compiling again.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._format = caching.CompileResultCacheImpl(dispatcher.py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            key = _key(signature, context.codegen())
            stored = self._path(key).read_bytes()
            seal, payload = stored[:SEAL_BYTES], stored[SEAL_BYTES:]
            if seal == self._seal(key, payload):
                return self._format.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            # Such code holds addresses, which mean nothing to another process.
            if result.library.has_dynamic_globals or result.lifted:
                return
            key, payload = _key(signature, result.codegen), serialize.dumps(self._format.reduce(result))
            _write_whole(self._path(key), self._seal(key, payload) + payload)

    def _path(self, key: bytes) -> Path:
        name = f"{self._format.filename_base}.{key.hex()[:NAME_DIGITS]}.nbc"
        return Path(self._format.locator.get_cache_path(), name)

    def _seal(self, key: bytes, payload: bytes) -> bytes:
        return hashlib.sha256(fingerprint(self._dispatcher) + key + payload).digest()


def _key(signature: Any, codegen: Any) -> bytes:
    """The argument types and the processor, since machines may share a folder."""
    return hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).digest()


def _write_whole(path: Path, data: bytes) -> None:
    """Other processes see the old file or the new one, and never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex[:NAME_DIGITS]}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
