"""Checking the arguments that `curve_fit_many` and `minimize_many` share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.calls.arguments import box_from_limits
from almton_core.plugins.registry import resolve


def limits_from(lows: Any, highs: Any, shape: tuple[int, ...], n: int) -> tuple[Array, Array]:
    """Each side is one limit, one for each variable, or one for each problem too. None is no limit."""
    lower, upper = _side(lows, -math.inf, shape), _side(highs, math.inf, shape)
    if max(lower.ndim, upper.ndim) < 2:
        box_from_limits(lower, upper, n)
    for side in (lower, upper):
        if side.ndim > 1 and side.shape[-1] not in (1, n):
            raise ValueError(
                f"bounds must have the shape {(n,)} or {(*shape, n)} on each side, not {side.shape}."
            )
    return lower, upper


def _side(limits: Any, missing: float, shape: tuple[int, ...]) -> Array:
    if not isinstance(limits, list | tuple):
        return real_array(missing if limits is None else limits, "bounds")
    entries = [real_array(missing if each is None else each, "bounds") for each in limits]
    if len({each.shape for each in entries}) > 1:
        # Numbers for some variables, and for others an array with a limit for each problem.
        return np.stack([np.broadcast_to(each, shape) for each in entries], axis=-1)
    return np.array(entries)


def check_plugins(options: Mapping[str, Any]) -> dict[str, str]:
    """The names of the strategy and the backend. An unknown one is an error before anything runs."""
    return {
        "strategy": resolve("strategy", options.get("strategy", "valley")).name,
        "backend": resolve("backend", options.get("backend", "direct")).name,
    }
