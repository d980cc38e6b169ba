"""Reading --x0, --box and --bounds."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from almton_core.arrays import Array
from almton_core.cli.console import InputError
from almton_core.cli.formula import parse_number
from almton_core.cli.tokens import PLAIN, is_name, plain_name

Value = TypeVar("Value")


@dataclass(frozen=True)
class PerVariable(Generic[Value]):
    """The entries of an option, and their names if it gave any."""

    values: list[Value]
    names: tuple[str, ...] | None


def read_point(text: str) -> PerVariable[float]:
    """--x0: `-1.2,1` or `x=-1.2,y=1`."""
    return _read("--x0", text, parse_number)


def read_box(text: str) -> PerVariable[tuple[float, float]]:
    """--box: `-5:5`, `-5:5,0:1` or `x=-5:5,y=0:1`."""
    return _read("--box", text, _interval)


def read_bounds(text: str) -> PerVariable[tuple[float, float]]:
    """--bounds: like --box, and an end may be left open, as in `0:` or `x=:5`."""
    return _read("--bounds", text, _limits)


def sample(box: Array, count: int, seed: int) -> Array:
    """A Latin hypercube, which covers each variable's range evenly however few the starts."""
    from scipy.stats import qmc

    unit: Array = qmc.LatinHypercube(len(box), rng=np.random.default_rng(seed)).random(count)
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _interval(text: str) -> tuple[float, float]:
    ends = text.split(":")
    if len(ends) != 2:
        raise InputError("Write each range as low:high, such as -5:5.")
    low, high = map(parse_number, ends)
    if not 0.0 <= high - low < math.inf:
        raise InputError("A range goes from low to high, and its width must be finite.")
    return low, high


def _limits(text: str) -> tuple[float, float]:
    ends = text.translate(PLAIN).split(":")
    if len(ends) != 2:
        raise InputError("Write each range as low:high, such as 0:1, or as 0: or :1 with an open end.")
    low = -math.inf if ends[0] in ("", "-inf") else parse_number(ends[0])
    high = math.inf if ends[1] in ("", "inf", "+inf") else parse_number(ends[1])
    if low > high:
        raise InputError("A range goes from low to high.")
    return low, high


def _read(option: str, text: str, parse: Callable[[str], Value]) -> PerVariable[Value]:
    names, values = [], []
    for entry in _entries(option, text):
        name, is_named, value = entry.rpartition("=")
        if is_named:
            name = name.translate(PLAIN)
            if not is_name(name):
                raise InputError(f"{option}: {name!r:.40} is not a name. Write names such as x, x2 or rate.")
            names.append(plain_name(name))
        try:
            values.append(parse(value))
        except InputError as error:
            raise InputError(f"{option}, at {entry!r:.40}: {error}") from None
    if names and len(names) != len(values):
        raise InputError(f"{option}: name every variable or none.")
    if len(set(names)) != len(names):
        raise InputError(f"{option} names {max(names, key=names.count)} twice.")
    return PerVariable(values, tuple(names) or None)


def _entries(option: str, text: str) -> list[str]:
    """The text cut at commas or, if it has none, at spaces. It may be in brackets, as NumPy prints it."""
    if bracketed := re.fullmatch(r"\[(.*)\]|\(([^()]*)\)", text.strip(), re.DOTALL):
        text = bracketed[1] or bracketed[2] or ""
    text = re.sub(" ?([=:,]) ?", r"\1", " ".join(text.split()))
    entries = text.split("," if "," in text else " ")
    # "1,5 2,5" has decimal commas, and in "0,1 -2" a forgotten comma would make a subtraction.
    if not all(entries) or any(" " in entry for entry in entries):
        raise InputError(
            f"{option}: cannot read {text!r:.60}. Put one comma between values, no space within one, "
            "and write decimals with a point."
        )
    return entries
