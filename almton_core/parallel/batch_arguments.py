"""Checking the arguments that `curve_fit_many` and `minimize_many` share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.batch.driver import Job, Problems
from almton_core.batch.functions import Function, Sample
from almton_core.calls.arguments import box_from_limits, gradient_tolerance, whole_number
from almton_core.fitting.fit import MAXITER
from almton_core.linalg.compiled import load
from almton_core.plugins.registry import resolve

# The options of `minimize` that lanes honour, and those that they honour at these values.
IN_LANES = {"gtol", "tol", "maxiter", "strategy", "backend"}
AS_USUAL = {
    "derivatives": ("auto", "traced"),
    "model": ("auto", "full"),
    "disp": (False,),
    "return_all": (False,),
}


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


def in_lanes(options: Mapping[str, Any]) -> bool:
    """Whether lanes can honour these options of `minimize`."""
    return all(
        name in IN_LANES or value is None or (name in AS_USUAL and value in AS_USUAL[name])
        for name, value in options.items()
    )


def run_job(
    function: Function, problems: Problems, options: dict[str, Any], *, keeps_history: bool = False
) -> Job:
    settings = load("almton_core.batch.run_loop", "Options")(
        resolve("strategy", options.get("strategy", "valley")),
        resolve("backend", options.get("backend", "direct")),
        gradient_tolerance(options.get("gtol"), options.get("tol")),
        whole_number(options.get("maxiter", MAXITER), "maxiter"),
        keeps_history,
    )
    with np.errstate(all="ignore"):
        sample = problems.sample(function) if in_lanes(options) else Sample(np.empty(0), ())
    job: Job = load("almton_core.batch.run_job", "RunJob")(
        function, sample, settings, options, in_lanes=in_lanes(options)
    )
    return job
