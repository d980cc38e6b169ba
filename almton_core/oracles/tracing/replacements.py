"""Traceable versions of the SciPy functions and Python types that offer no hook of their own."""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from almton_core.oracles.graph.elementwise import frozen
from almton_core.oracles.tracing import matrices, reductions
from almton_core.oracles.tracing.dispatch import as_array, record
from almton_core.oracles.tracing.functions import polyval
from almton_core.oracles.tracing.traced import Traced, apply, lift, tape_in


def _rosen(x: Any) -> Any:
    x = as_array(x)
    return np.sum(100.0 * (x[1:] - x[:-1] ** 2) ** 2 + (1.0 - x[:-1]) ** 2, axis=0)


def _lowered(a: Any, axis: Any) -> tuple[Any, Any]:
    """a less its largest entry, and that amount, which cancels and so needs no derivative."""
    largest = np.max(a := as_array(a), axis=axis, keepdims=True)
    shift = record(frozen, np.copy, largest)
    return a - shift, shift


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    lowered, shift = _lowered(a, axis)
    terms = np.exp(lowered) if b is None else np.exp(lowered) * b
    result = np.log(np.sum(terms, axis=axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)[()]


def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(_lowered(x, axis)[0])
    return terms / np.sum(terms, axis=axis, keepdims=True)


def _scalar_function(ufunc: Any) -> Any:
    return lambda *inputs: apply(ufunc, *inputs)


_SAME_NAME = """exp expm1 exp2 log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh fabs copysign fmod
    degrees radians isnan isinf isfinite"""
_MATH = {
    **{name: _scalar_function(getattr(np, name)) for name in _SAME_NAME.split()},
    **{
        f"a{name}": _scalar_function(getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **{name: _scalar_function(getattr(special, name)) for name in ("erf", "erfc", "gamma")},
    "lgamma": _scalar_function(special.gammaln),
    "pow": _scalar_function(np.power),
    "log": lambda x, *base: np.log(x) / np.log(*base) if base else apply(np.log, x),
    "hypot": lambda *sides: reduce(_scalar_function(np.hypot), sides) if len(sides) > 1 else abs(*sides),
    "dist": lambda p, q: np.sqrt(np.sum((as_array(p) - as_array(q)) ** 2)),
    "floor": lambda x: x.decided(math.floor),
    "ceil": lambda x: x.decided(math.ceil),
    "trunc": lambda x: x.decided(math.trunc),
}

# Each takes the place of the function of that name, in calls that have a traced argument.
REPLACEMENTS: dict[str, dict[str, Any]] = {
    "math": _MATH,
    "scipy.special": {
        "logsumexp": _logsumexp,
        "softmax": _softmax,
        "log_softmax": lambda x, axis=None: as_array(x) - _logsumexp(x, axis, keepdims=True),
        "softplus": lambda x: np.logaddexp(0.0, x),
    },
    "scipy.linalg": {"norm": reductions.norm, **matrices.IN_SCIPY_LINALG},
    "scipy.spatial.distance": matrices.IN_SCIPY_DISTANCE,
    "scipy.optimize": {"rosen": _rosen},
    "numpy.polynomial.polynomial": {"polyval": lambda x, c: polyval(c[::-1], x)},
}


def exact_sum(terms: Any) -> Any:
    """math.fsum, whose terms may come from a generator."""
    return math.fsum(terms) if tape_in(terms := list(terms)) is None else sum(terms)


class _FloatType(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float) or (isinstance(instance, Traced) and not instance.shape)


def _scalar_type(real: Any) -> Any:
    """A stand-in for float or np.float64 that lets traced values through, and still names a dtype."""

    def convert(cls: Any, value: Any = 0.0) -> Any:
        tape = tape_in(value)
        return real(value) if tape is None else lift(tape, value).astype(real)[()]

    return _FloatType(real.__name__, (), {"__new__": convert, "dtype": np.dtype(real)})


SCALAR_TYPES = {id(real): _scalar_type(real) for real in (float, np.float64, np.float32)}
