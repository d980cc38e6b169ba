"""Convolutions and filters of vectors. A program has operations for them, and elsewhere they are products."""

from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.graph.program_operations import convolution, recursion
from almton_core.oracles.tracing.dispatch import as_array, record
from almton_core.oracles.tracing.products import product
from almton_core.oracles.tracing.traced import FUNCTIONS, tape_in


def _vectors(*arrays: Any) -> list[Any]:
    vectors = [np.atleast_1d(as_array(each)) for each in arrays]
    if any(each.ndim != 1 for each in vectors):
        raise TypeError("arrays of several dimensions")
    return vectors


def _is_for_program(*arrays: Any) -> bool:
    tape = tape_in(arrays)
    return tape is None or tape.is_for_program


def _window(a: Any, b: Any, first: int, count: int) -> Any:
    """So many entries of the full convolution, from this one on."""
    if _is_for_program(a, b):
        build = partial(convolution, first=first, count=count)
        return record(build, lambda u, v: np.convolve(u, v)[first : first + count], a, b)
    taps, signal = sorted((a, b), key=len)
    padded = np.concatenate([np.zeros(len(taps) - 1), signal, np.zeros(len(taps) - 1)])
    return product(padded[np.arange(first, first + count)[:, None] + np.arange(len(taps))[::-1]], taps)


def _centred(a: Any, b: Any, mode: str, same: int) -> Any:
    """`same` is the length of the result in that mode."""
    full = len(a) + len(b) - 1
    counts = {"full": full, "same": same, "valid": abs(len(a) - len(b)) + 1}
    if mode not in counts:
        raise TypeError(f"mode={mode!r}")
    return _window(a, b, (full - counts[mode]) // 2, counts[mode])


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = _vectors(a, v)
    return _centred(a, v, mode, max(len(a), len(v)))


def _for_program_alone(*arrays: Any) -> list[Any]:
    """As products, these would take memory in the square of the length."""
    if not _is_for_program(*arrays):
        raise TypeError("outside the model of a fit")
    return _vectors(*arrays)


def _scipy_convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    in1, in2 = _for_program_alone(in1, in2)
    return _centred(in1, in2, mode, len(in1))


def _lfilter(b: Any, a: Any, x: Any, axis: int = -1) -> Any:
    from scipy.signal import lfilter

    b, a, x = _for_program_alone(b, a, x)
    if axis not in (0, -1):
        raise TypeError(f"axis={axis}")
    forward = b[0] * x if len(b) == 1 else _window(b, x, 0, len(x))
    if len(a) == 1:
        return forward / a[0]
    return record(recursion, lambda signal, taps: lfilter([1.0], taps, signal), forward, a)


FUNCTIONS[np.convolve] = _convolve
IN_SCIPY_SIGNAL = {
    "convolve": _scipy_convolve,
    "fftconvolve": lambda in1, in2, mode="full": _scipy_convolve(in1, in2, mode),
    "oaconvolve": lambda in1, in2, mode="full": _scipy_convolve(in1, in2, mode),
    "lfilter": _lfilter,
}
