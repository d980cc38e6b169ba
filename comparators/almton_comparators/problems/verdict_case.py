"""A function with the truth about its least value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from almton_core import Array

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Case:
    """A success is right if f is within `tolerance` of `least`, which is None if no minimizer exists.

    A failure is wrong, unless there is no minimizer or the problem is `too_hard` for double precision.
    `as_fit` is the same case with residuals for `fun`, if f is the sum of their squares.
    """

    fun: Function
    x0: Array
    least: float | None
    tolerance: float = 1e-7
    too_hard: bool = False
    redundant: bool = False
    as_fit: "Case | None" = None
