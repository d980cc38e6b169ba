"""Loading `file.py:function`, and describing the errors that it raises."""

import difflib
import re
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from almton_core.cli.console import InputError

# Not "__main__", so that the part of a script under that guard stays unrun.
MODULE_NAME = "almton_objective"


def split_reference(text: str) -> tuple[Path, str] | None:
    """The file and the name in `file.py:function`, or None for a formula."""
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", text.strip()):
        return Path(match[1]).expanduser(), match[2] or ""
    return None


def load_function(path: Path, name: str) -> Any:
    """Run the file, as Python would, and return what it defines under `name`."""
    if not name:
        raise InputError(f"Name the function to minimize, as in {path}:loss.")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # As for a script, so that it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        namespace = runpy.run_path(str(path), run_name=MODULE_NAME)
    except (Exception, SystemExit) as error:
        raise InputError(describe(error, path)) from error
    if name not in namespace:
        own = [key for key, value in namespace.items() if callable(value) and not key.startswith("_")]
        nearest = difflib.get_close_matches(name, own, n=1)
        hint = (
            f"Did you mean {nearest[0]}?" if nearest else f"Its functions: {', '.join(own[:10]) or 'none'}."
        )
        raise InputError(f"{path} does not define {name}. {hint}")
    return namespace[name]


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
