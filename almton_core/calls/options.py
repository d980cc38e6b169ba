"""Checking the options of `minimize`."""

import inspect
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.linalg.vectors import all_finite
from almton_core.result import Iteration, Result


def non_negative(value: Any, name: str) -> float:
    """`value` as a float, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) >= 0.0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def iteration_limit(maxiter: Any) -> int:
    limit = non_negative(maxiter, "maxiter")
    if not (math.isfinite(limit) and limit.is_integer()):
        raise ValueError(f"maxiter must be a whole number, not {maxiter}.")
    return int(limit)


def variable_scales(x_scale: Any, shape: tuple[int, ...]) -> Array | None:
    if x_scale is None:
        return None
    scales = real_array(x_scale, "x_scale")
    if scales.shape not in ((), shape, (math.prod(shape),)):
        raise ValueError(f"x_scale must be one number or have the shape of x0, {shape}, not {scales.shape}.")
    if not (all_finite(scales) and scales.min() > 0.0):
        raise ValueError("x_scale must be positive and finite: give the typical size of each variable.")
    return scales.ravel() * np.ones(math.prod(shape))


def refuse_constraints(bounds: Any, constraints: Any) -> None:
    no_constraints = constraints is None or (isinstance(constraints, tuple | list) and not constraints)
    if bounds is not None or not no_constraints:
        given = "constraints" if bounds is None else "bounds"
        raise ValueError(
            f"ALMTON is for unconstrained problems and cannot honour {given}. "
            "Change variables (x = exp(z) keeps x positive), or use scipy.optimize.minimize with "
            'method="L-BFGS-B" or "trust-constr".'
        )


class CallbackStop(Exception):
    """The callback raised StopIteration. One raised by f is a bug, and must not look like this."""


def observer(callback: Any, shape: tuple[int, ...]) -> Callable[[Iteration], None]:
    """The callback as a function of a history row, called in the form that SciPy would use."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False
    # The run silences NumPy's warnings about f; the callback keeps the user's settings.
    settings: dict[str, Any] = dict(np.geterr())

    def observe(row: Iteration) -> None:
        x = row.x.reshape(shape).copy()
        try:
            with np.errstate(**settings):
                if wants_result:
                    callback(intermediate_result=Result(row._asdict(), x=x, nit=row.iteration))
                else:
                    callback(x)
        except StopIteration:
            raise CallbackStop from None

    return observe
