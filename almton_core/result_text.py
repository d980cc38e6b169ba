"""Results and histories as text and HTML."""

import html
import sys
import textwrap
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np

HEADER = f"{'iter':>5} {'f':>23} {'gradient':>9} {'sigma':>9} {'rho':>9} {'step':>9}  outcome"
# A long vector or history shows this many entries at each end.
EDGE = 4
# Text from users and plugins is cut to this many characters.
LONGEST_TEXT = 600
WIDTH = 100
DIGITS = 12
COUNTS = ("nit", "nfev", "njev", "nhev", "ntev", "nsub")
LEADING = ("success", "status", "message", "fun", "x", "jac", "hess", "min_eigenvalue")


def history_text(history: Sequence[Any]) -> str:
    """The table of a history, without the middle of a long one."""
    if len(history) <= 2 * EDGE + 1:
        return "\n".join([HEADER, *map(table_line, history)])
    first, last = map(table_line, history[:EDGE]), map(table_line, history[-EDGE:])
    return "\n".join([HEADER, *first, f"{'...':>5}", *last])


def result_text(result: Mapping[str, Any]) -> str:
    """One line for each field. Any may be missing, as in the results that callbacks get."""
    fields = _fields(result)
    width = max((len(name) for name, _ in fields), default=0)
    lines = [
        textwrap.fill(text, WIDTH, initial_indent=f"{name:>{width}}: ", subsequent_indent=" " * (width + 2))
        for name, text in fields
    ]
    return "\n".join(lines) or "Result()"


def result_html(result: Mapping[str, Any]) -> str:
    """The same fields as a table for notebooks."""
    rows = "".join(
        f'<tr><th style="text-align:right">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in _fields(result)
    )
    return f"<table>{rows}</table>"


def table_line(row: Any) -> str:
    """One row of a history, under HEADER."""
    cells = " ".join(map(_cell, (row.gradient_norm, row.sigma, row.rho, row.step_length)))
    outcome = row.outcome if row.accepted else f"{row.outcome}, rejected"
    return f"{row.iteration:>5} {row.fun:>23.15e} {cells}  {outcome}"


def _cell(value: float) -> str:
    return f"{'-':>9}" if np.isnan(value) else f"{value:>9.2e}"


def _fields(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    # Printing must not set off the fields that are computed on first use.
    result = dict(result.items()) | getattr(result, "__dict__", {}).get("unlisted", {})
    fields = [(name, _field(name, result[name])) for name in LEADING if name in result]
    if counts := [f"{name}={result[name]}" for name in COUNTS if name in result]:
        fields.append(("counts", ", ".join(counts)))
    fields += [(str(name), _field(name, result[name])) for name in result if name not in LEADING + COUNTS]
    return [(name, text) for name, text in fields if text]


def _field(name: str, value: Any) -> str:
    if name in ("history", "allvecs") and isinstance(value, list):
        return f"{len(value)} row{'s' * (len(value) != 1)}"
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, float):
        return f"{value:.{DIGITS}g}"
    if name == "hess" and getattr(value, "ndim", 0) == 2:
        rows, columns = value.shape
        return f"{rows} x {columns} {'array' if isinstance(value, np.ndarray) else 'sparse array'}"
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return _vector(value, 3 if name == "jac" else DIGITS)
    text = repr(value) if isinstance(value, BaseException) else str(value)
    return text if len(text) <= LONGEST_TEXT else text[:LONGEST_TEXT] + "..."


def _vector(array: np.ndarray[Any, Any], digits: int) -> str:
    is_long = array.size > 2 * EDGE
    text = np.array2string(
        array.ravel() if is_long else array,
        max_line_width=sys.maxsize,
        separator=", ",
        threshold=2 * EDGE,
        edgeitems=EDGE,
        formatter={"float_kind": lambda entry: f"{entry:.{digits}g}"},
    )
    return " ".join(text.split()) + (f" shape {array.shape}" if is_long else "")
