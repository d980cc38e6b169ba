"""Traceable versions of the functions and types that offer no hook of their own."""

import math
import sys
from functools import partial, reduce
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
from scipy import special

from almton_core.oracles.graph.elementwise import frozen
from almton_core.oracles.graph.nodes import constant
from almton_core.oracles.tracing import matrices, reductions, signals
from almton_core.oracles.tracing.callers import is_users
from almton_core.oracles.tracing.dispatch import as_array, record
from almton_core.oracles.tracing.distributions import IN_SCIPY_HELPERS
from almton_core.oracles.tracing.functions import filled_like, polyval
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import (
    FUNCTIONS,
    Traced,
    apply,
    lift,
    numbers_of,
    tape_in,
    traced_call,
)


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
    "scipy.signal": signals.IN_SCIPY_SIGNAL,
    "scipy.optimize": {"rosen": _rosen},
    "numpy.polynomial.polynomial": {"polyval": lambda x, c: polyval(c[::-1], x)},
}


def replacement(tape: Tape, real: Any) -> Any:
    """What takes the place of a library's function in this trace, or None."""
    if real is np.r_ or real is np.c_:
        return _Concatenator(real)
    if id(real) in _MAKERS:
        return partial(_made, tape, real)
    if real is np.asarray or real is np.asanyarray or real is np.ascontiguousarray:
        return partial(_if_traced, real, partial(_array, copy=None))
    if real is math.fsum:
        return lambda terms: real(terms) if tape_in(terms := list(terms)) is None else sum(terms)
    if type(real) in (FunctionType, BuiltinFunctionType) and not is_users(real):
        for module, table in (*REPLACEMENTS.items(), *IN_SCIPY_HELPERS.items()):
            if (name := real.__name__) in table and getattr(sys.modules.get(module), name, None) is real:
                return partial(_if_traced, real, table[name])
    return None


def _if_traced(real: Any, traced: Any, /, *args: Any, **options: Any) -> Any:
    is_traced = tape_in([*args, *options.values()]) is not None
    result = traced_call(traced, real, args, options) if is_traced else None
    # Where NumPy gives NaN or infinity, the real function may raise an error, as math.log does.
    is_checked = type(result) is Traced and real.__module__.startswith(("math", "scipy.linalg"))
    if not is_traced or (is_checked and not np.isfinite(result.value).all()):  # type: ignore[union-attr]
        plain = real(*numbers_of(args), **{key: numbers_of(value) for key, value in options.items()})
    return result if is_traced else plain


def _array(
    a: Any, dtype: Any = None, order: Any = None, *, copy: Any = True, subok: bool = False, ndmin: int = 0,
    device: Any = None,
) -> Any:  # fmt: skip
    """np.array. `copy` may be one of NumPy's modes, of which only one has the value True."""
    array = lift(tape_in(a), a)  # type: ignore[arg-type]
    array = array.astype(array.dtype if dtype is None else dtype, copy=getattr(copy, "value", copy) == 1)
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if ndmin > array.ndim else array


def _made(tape: Tape, real: Any, /, *args: Any, **options: Any) -> Any:
    """A new array. One of floats comes in a form that traced values can be assigned to."""
    array = _if_traced(real, _MAKERS[id(real)] or real, *args, **options)
    if type(array) is not np.ndarray or array.dtype not in (float, object) or not array.size or tape.closed:
        return array
    if real in (np.empty, np.empty_like):
        array.fill(0.0)
    if array.dtype == object and not all(isinstance(each, float | int) for each in array.flat):
        return array
    return Traced(tape, array.astype(float, copy=False), constant(array.astype(float)))


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return filled_like(np.zeros(()), fill_value, dtype, shape=shape)


# The functions that make arrays, each with its version for traced arguments if NumPy has no hook for those.
_MAKERS: dict[int, Any] = {id(np.array): _array, id(np.full): _full, id(np.full_like): filled_like}
for _name in ("zeros", "ones", "empty", "eye", "identity", "zeros_like", "ones_like", "empty_like"):
    _MAKERS[id(getattr(np, _name))] = None


def with_lists_lifted(function: Any, /, *args: Any, **options: Any) -> Any:
    """A NumPy function or ufunc, whose arguments may be lists of stand-ins."""

    def lifted(value: Any) -> Any:
        tape = None if isinstance(value, Traced) else tape_in(value)
        return value if tape is None else lift(tape, value)

    if function is np.block:
        return _if_traced(function, FUNCTIONS[function], *args, **options)
    if args and getattr(function, "__name__", "").endswith(("concatenate", "stack", "select", "multi_dot")):
        return function([lifted(each) for each in args[0]], *args[1:], **options)
    return function(*map(lifted, args), **options)


class _Concatenator:
    """np.r_ and np.c_."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if type(parts) is tuple else (parts,)
        if (tape := tape_in(parts)) is not None:
            if not any(isinstance(each, str | slice) for each in parts):
                return self._join([lift(tape, each) for each in parts])
            tape.refuse("fun gives np.r_ or np.c_ a string or a slice", final=True)
        return self._real[numbers_of(parts)]

    def _join(self, parts: list[Traced]) -> Any:
        if self._real is np.r_:
            return np.concatenate([np.atleast_1d(each) for each in parts])
        return np.concatenate([each.reshape(-1, 1) if each.ndim < 2 else each for each in parts], -1)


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
