"""Loading `file.py:function`, and describing the errors that it raises."""

import codecs
import difflib
import inspect
import io
import re
import runpy
import sys
import tokenize
import traceback
from pathlib import Path
from typing import Any

from almton_core.cli.console import InputError

# Not "__main__", so that the part of a script under that guard stays unrun.
MODULE_NAME = "almton_objective"
# UTF-32 comes first, since its mark begins with that of UTF-16.
MARKS = {
    "UTF-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "UTF-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def split_reference(text: str) -> tuple[Path, str] | None:
    """The file and the name in `file.py:function`, or None for a formula."""
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", text.strip(), re.IGNORECASE):
        return Path(match[1]).expanduser(), match[2] or ""
    return None


def load_function(path: Path, name: str) -> Any:
    """Run the file, as Python would, and return what it defines under `name`."""
    if not name:
        raise InputError(f"Name the function to minimize, as in {path}:loss.")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # As for a script, so that it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        namespace = runpy.run_path(str(path), run_name=MODULE_NAME)
    except (Exception, SystemExit) as error:
        raise InputError(_encoding_fault(source, path, error) or describe(error, path)) from error
    if name not in namespace:
        own = [key for key, value in namespace.items() if callable(value) and not key.startswith("_")]
        nearest = difflib.get_close_matches(name, own, n=1)
        hint = (
            f"Did you mean {nearest[0]}?" if nearest else f"Its functions: {', '.join(own[:10]) or 'none'}."
        )
        raise InputError(f"{path} does not define {name}. {hint}")
    _require_one_vector(namespace[name], name)
    return namespace[name]


def _encoding_fault(source: bytes, path: Path, error: BaseException) -> str | None:
    """What to say if the error came from the file's encoding."""
    # A file that has begun to run was decoded.
    if any(frame.filename == str(path) for frame in traceback.extract_tb(error.__traceback__)):
        return None
    marked = next((name for name, marks in MARKS.items() if source.startswith(marks)), None)
    if marked or b"\0" in source:
        found = f"is saved as {marked}" if marked else "has null bytes, as if saved as UTF-16"
        return f"{path} {found}, which Python cannot read. Save it as UTF-8."
    try:
        source.decode(tokenize.detect_encoding(io.BytesIO(source).readline)[0])
    except (SyntaxError, UnicodeDecodeError):
        try:
            source.decode()
        except UnicodeDecodeError as fault:
            line = source.count(b"\n", 0, fault.start) + 1
            return f"{path}, line {line}: byte {source[fault.start]:#x} is not UTF-8. Save the file as UTF-8."
    return None


def _require_one_vector(function: Any, name: str) -> None:
    try:
        # A decorator may supply some of the arguments of the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None)
    except TypeError:
        required = [
            each.name
            for each in signature.parameters.values()
            if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        ]
        unpack = f", and begin it with `{', '.join(required)} = x`" if len(required) > 1 else ""
        raise InputError(
            f"{name}({', '.join(signature.parameters)}) must take one argument: x is one vector of all the "
            f"variables. Write `def {name}(x):`{unpack}. Give any other argument a default."
        ) from None


def place_in(path: Path, error: BaseException) -> tuple[int | None, str] | None:
    """The number and text of the last line of the file that the error passed through."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return error.lineno, (error.text or "").strip()
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return (frames[-1].lineno, frames[-1].line or "") if frames else None


def describe(error: BaseException, path: Path) -> str:
    """The error and its place in the user's file, in place of a traceback."""
    what = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
    if (place := place_in(path, error)) is None:
        return f"{path}: {what}"
    return f"{path}, line {place[0]}: {what}\n  {place[1]}"
