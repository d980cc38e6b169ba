"""Checking the arguments of `minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from almton_core.arrays import Array, real_array
from almton_core.calls.scipy_settings import MINIMIZE_TUNING
from almton_core.linalg.vectors import all_finite
from almton_core.problem.box import Box

# Other names that SciPy has for our keywords.
ALIASES = {"maxfun": "maxfev"}


def non_negative(value: Any, name: str) -> float:
    """`value` as a float, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) >= 0.0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def whole_number(value: Any, name: str) -> float:
    """A limit on a count. It may be infinite."""
    limit = non_negative(value, name)
    if not (limit.is_integer() or limit == math.inf):
        raise ValueError(f"{name} must be a whole number, not {value}.")
    return limit


def call_limit(maxfev: Any) -> float:
    """As in SciPy's fits, 0 asks for the default, which here is no limit."""
    return (0 if maxfev is None else whole_number(maxfev, "maxfev")) or math.inf


def variable_scales(x_scale: Any, shape: tuple[int, ...]) -> Array | None:
    if x_scale is None:
        return None
    scales = real_array(x_scale, "x_scale")
    if scales.shape not in ((), shape, (math.prod(shape),)):
        raise ValueError(f"x_scale must be one number or have the shape of x0, {shape}, not {scales.shape}.")
    if not (all_finite(scales) and scales.min() > 0.0):
        raise ValueError("x_scale must be positive and finite: give the typical size of each variable.")
    return scales.ravel() * np.ones(math.prod(shape))


def gradient_tolerance(gtol: Any, tol: Any) -> float | None:
    if gtol is not None:
        return non_negative(gtol, "gtol")
    return None if tol is None else non_negative(tol, "tol")


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def with_options(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call, with SciPy's dictionary `options` spread among them."""
    defaults, options = _defaults(function), given["options"]
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, not {options!r:.60}.")
    merged = {name: given[name] for name in ("fun", "x0", "args", *defaults)}
    for name, value in known_options(function, options, stacklevel=4).items():
        if merged[name] is not defaults[name]:
            raise TypeError(f"{name} is given both as an argument and in options. Leave one out.")
        merged[name] = value
    return merged


def known_options(
    function: Callable[..., Any], options: Mapping[str, Any], stacklevel: int
) -> dict[str, Any]:
    """SciPy's options as keywords of `function`, without those that only tune SciPy's own methods."""
    # None means "the default" in SciPy, and is what a parameter that it adds in future will hold.
    given = {ALIASES.get(name, name): value for name, value in options.items() if value is not None}
    defaults = _defaults(function)
    if unknown := [str(name) for name in given if name not in defaults and name not in MINIMIZE_TUNING]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=stacklevel)
    # So does a negative gtol for TNC, and a negative disp for L-BFGS-B.
    is_default = [name for name in ("gtol", "disp") if isinstance(given.get(name), Real) and given[name] < 0]
    return {name: value for name, value in given.items() if name in defaults and name not in is_default}


@cache
def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters that `options` may set."""
    parameters = inspect.signature(function).parameters
    return {
        name: each.default
        for name, each in parameters.items()
        if name not in ("fun", "x0", "args", "options")
    }


def refuse_constraints(constraints: Any) -> None:
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError(
            "ALMTON takes bounds, but cannot honour constraints. "
            'Use scipy.optimize.minimize with method="SLSQP" or "trust-constr".'
        )


def unzipped(bounds: Any) -> tuple[Any, Any]:
    """The lows and the highs of (low, high) pairs."""
    try:
        lows, highs = zip(*bounds, strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or one (low, high) pair for each variable, "
            f"not {bounds!r:.60}."
        ) from None
    return lows, highs


def box_from_pairs(bounds: Any, n: int) -> Box | None:
    """Bounds as SciPy's `minimize` takes them. None if they limit nothing."""
    if bounds is None or isinstance(bounds, Bounds):
        return None if bounds is None else box_from_limits(bounds.lb, bounds.ub, n)
    lows, highs = unzipped(bounds)
    if len(lows) not in (1, n):
        raise ValueError(
            f"bounds has {len(lows)} pairs, but there are {n} variables. Give one pair for each."
        )
    return box_from_limits(lows, highs, n)


def box_from_limits(lows: Any, highs: Any, n: int) -> Box | None:
    """Each is one limit for all variables or one for each, with None for no limit."""
    limits = []
    for given, missing in ((lows, -math.inf), (highs, math.inf)):
        if not (isinstance(given, np.ndarray) and given.dtype.kind != "O"):
            given = [missing if each is None else each for each in np.ravel(np.array(given, dtype=object))]
        if (flat := real_array(given, "bounds").ravel()).size not in (1, n):
            raise ValueError(f"bounds has {flat.size} limits on one side, but there are {n} variables.")
        limits.append(flat * np.ones(n))
    lower, upper = limits
    if (wrong := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        i = int(wrong.argmax())
        raise ValueError(
            f"bounds of variable {i} are ({lower[i]}, {upper[i]}). Give low <= high, with None for no limit."
        )
    return Box.if_finite(lower, upper)
