"""Named checks, and running a list of them without a test framework."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from almton_core.linalg.vectors import TINY, norm


class ConformanceError(AssertionError):
    """A plugin broke the contract of its interface."""


class Check:
    """One rule applied to one plugin. Call it to run it; pytest takes `__name__` as its id."""

    def __init__(self, rule: Callable[[Any], None], subject: Callable[[], Any]) -> None:
        self.__name__ = rule.__name__
        self.__doc__ = rule.__doc__
        # The subject is built late, so that a plugin which cannot run fails its checks, not their listing.
        self._rule, self._subject = rule, subject

    def __call__(self) -> None:
        # Runs call plugins with NumPy's warnings off.
        with np.errstate(all="ignore"):
            self._rule(self._subject())

    def __repr__(self) -> str:
        return f"<check {self.__name__}>"


def run_all(checks: Iterable[Check]) -> list[str]:
    """The names of the checks, if all pass. Otherwise one error that lists every failure."""
    passed: list[str] = []
    failed: list[tuple[str, Exception]] = []
    for check in checks:
        try:
            check()
        except Exception as error:
            failed.append((check.__name__, error))
        else:
            passed.append(check.__name__)
    if not failed:
        return passed
    lines = [f"{len(failed)} of {len(failed) + len(passed)} checks failed:"]
    for name, failure in failed:
        kind = "" if isinstance(failure, ConformanceError) else f"raised {type(failure).__name__}: "
        lines.append(f"  {name}: {kind}{failure}")
    raise ConformanceError("\n".join(lines)) from failed[0][1]


def require(condition: object, complaint: str) -> None:
    """Like `assert`, which `python -O` would remove."""
    if not condition:
        raise ConformanceError(complaint)


def require_close(actual: Any, expected: Any, tolerance: float, what: str, *, size: float = 0.0) -> None:
    """Require the same shape, and an error within `tolerance` of the larger of `expected` and `size`."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    require(actual.shape == expected.shape, f"{what} has shape {actual.shape}, not {expected.shape}.")
    error = norm(np.ravel(actual - expected)) / max(norm(expected.ravel()), size, TINY)
    require(error <= tolerance, f"{what} has a relative error of {error:.1e}, above {tolerance:.1e}.")
