"""Traceable versions of the SciPy functions and Python types that offer no hook of their own."""

from typing import Any

import numpy as np

from almton_core.oracles.tracing import linear_algebra, reductions, special
from almton_core.oracles.tracing.functions import polyval
from almton_core.oracles.tracing.traced import Traced, as_array, lift, tape_in


def _rosen(x: Any) -> Any:
    x = as_array(x)
    return np.sum(100.0 * (x[1:] - x[:-1] ** 2) ** 2 + (1.0 - x[:-1]) ** 2, axis=0)


def _triangle(a: Any, lower: bool) -> Any:
    return np.tril(a) if lower else np.triu(a)


def _cho_solve(factor: Any, b: Any, check_finite: bool = True) -> Any:
    lower = _triangle(*factor) if factor[1] else _triangle(*factor).T
    return linear_algebra.solve(lower.T, linear_algebra.solve(lower, b))


# Each takes the place of the function of that name, in calls that have a traced argument.
REPLACEMENTS: dict[str, dict[str, Any]] = {
    "scipy.special": {
        "logsumexp": special.logsumexp,
        "softmax": special.softmax,
        "log_softmax": special.log_softmax,
        "softplus": lambda x: np.logaddexp(0.0, x),
    },
    "scipy.linalg": {
        "norm": reductions.norm,
        "solve": lambda a, b, assume_a=None, check_finite=True: linear_algebra.solve(a, b),
        "solve_triangular": lambda a, b, lower=False, check_finite=True: linear_algebra.solve(
            _triangle(a, lower), b
        ),
        "inv": linear_algebra.inv,
        "det": linear_algebra.det,
        "cholesky": lambda a, lower=False, check_finite=True: linear_algebra.cholesky(a, upper=not lower),
        "cho_factor": lambda a, lower=False, check_finite=True: (
            linear_algebra.cholesky(a, upper=not lower),
            lower,
        ),
        "cho_solve": _cho_solve,
    },
    "scipy.optimize": {"rosen": _rosen},
    "numpy.polynomial.polynomial": {"polyval": lambda x, c: polyval(c[::-1], x)},
}


class _FloatType(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float) or (isinstance(instance, Traced) and not instance.shape)


def _scalar_type(real: Any) -> Any:
    """A stand-in for float or np.float64 that lets traced values through, and still names a dtype."""

    def convert(cls: Any, value: Any = 0.0) -> Any:
        tape = tape_in(value)
        return real(value) if tape is None else lift(tape, value).astype(real)

    return _FloatType(real.__name__, (), {"__new__": convert, "dtype": np.dtype(real)})


SCALAR_TYPES = {id(real): _scalar_type(real) for real in (float, np.float64, np.float32)}
