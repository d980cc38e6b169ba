"""The words of a formula, and errors that point at one."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from almton_core.cli.console import InputError

MAX_LENGTH = 10_000
# Characters shown on each side of the caret.
CONTEXT = 35

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# What word processors and web pages put in place of ASCII. One character for one, so that positions hold.
PLAIN = str.maketrans("−–—‐‑‒－×·⋅∙∗÷∕⁄₀₁₂₃₄₅₆₇₈₉\u200b\ufeff", "-------*****///0123456789  ")
RAISED = str.maketrans(SUPERSCRIPTS + "⁺⁻", "0123456789+-")

Kind: TypeAlias = Literal["number", "name", "superscript", "symbol", "end"]
PATTERNS: dict[Kind, re.Pattern[str]] = {
    "number": re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"),
    "superscript": re.compile(f"[⁺⁻]?[{SUPERSCRIPTS}]+"),
    "symbol": re.compile(r"\*\*|[-+*/^(),]"),
}
HINTS = {
    "[]{}": "Group with round brackets, and number variables as x1, x2.",
    "|": "Write abs(x) for |x|.",
    "=": "Give only the expression to minimize, without 'f(x) ='.",
    "√": "Write sqrt(x).",
    ".": "Write functions without a prefix: sin(x), not np.sin(x).",
    "\\": "LaTeX is not understood: write sin(x) and (a)/(b).",
    "<>≤≥": "ALMTON has no constraints or conditions.",
}


class FormulaError(InputError):
    """A fault in a formula. Its text shows the place with a caret."""

    def __init__(self, problem: str, text: str, position: int) -> None:
        self.position = position
        first, last = max(position - CONTEXT, 0), position + CONTEXT
        before = ("..." if first else "") + _printable(text[first:position])
        after = _printable(text[position:last]) + ("..." if last < len(text) else "")
        columns = sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in before)
        super().__init__(f"{problem}\n  {before}{after}\n  {' ' * columns}^")


class Token(NamedTuple):
    """`text` is in ASCII where it can be; `start` and `end` are positions in what the user typed."""

    kind: Kind
    text: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula, the last of kind "end"."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Write it as a Python function and give file.py:function."
        )
    return [*_scan(text), Token("end", "", len(text), len(text))]


def is_name(text: str) -> bool:
    """Whether a formula would read this as one name."""
    return bool(text) and _name_end(text, 0) == len(text)


def plain_name(name: str) -> str:
    """The ordinary letters for mathematical italics and the like, so that a pasted 𝑥 is x."""
    return unicodedata.normalize("NFKC", name)


def _scan(text: str) -> Iterator[Token]:
    plain, position = text.translate(PLAIN), 0
    while position < len(plain):
        if plain[position].isspace():
            position += 1
        elif (token := _token_at(plain, position)) is not None:
            yield token
            position = token.end
        else:
            character = text[position]
            hint = next((f" {hint}" for keys, hint in HINTS.items() if character in keys), "")
            raise FormulaError(f"A formula cannot contain {character!r}.{hint}", text, position)


def _token_at(plain: str, start: int) -> Token | None:
    if (end := _name_end(plain, start)) > start:
        return Token("name", plain_name(plain[start:end]), start, end)
    for kind, pattern in PATTERNS.items():
        if match := pattern.match(plain, start):
            return Token(kind, match[0].translate(RAISED).replace("**", "^"), start, match.end())
    return None


def _name_end(text: str, start: int) -> int:
    # Not the pattern \w, which takes ², ½ and raised letters for parts of a name.
    end = start
    while end < len(text) and (
        unicodedata.category(text[end]) in ("Ll", "Lu", "Lo") or (end > start and text[end] in "0123456789_")
    ):
        end += 1
    return end


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
