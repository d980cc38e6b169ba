"""Optimistix's compiled batches. Each function gives one call for each tolerance, from the loosest on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from almton_comparators.problems.batches import Model
from almton_core import Array
from almton_core.errors import missing_package

FIT_TOLERANCES, START_TOLERANCES = (1e-2, 1e-3, 1e-5), (1e-6, 1e-8, 1e-10)
# A batch runs as long as its slowest lane, so a higher limit would only slow the peer.
MAX_STEPS = 100


def is_installed() -> bool:
    return missing_package("jax", "optimistix") is None


def _calls(
    solve: Callable[[Any, Any], Any], tolerances: tuple[float, ...], rows: Array
) -> list[Callable[[], Array]]:
    """The tolerance is an argument, so one compilation serves them all."""
    import jax

    batched = jax.jit(jax.vmap(solve, (None, 0)))

    def call(tolerance: float) -> Array:
        with jax.enable_x64(True):
            return np.asarray(batched(tolerance, rows))

    return [partial(call, each) for each in tolerances]


def fits(model: Model, y: Array) -> list[Callable[[], Array]]:
    import jax.numpy as jnp
    import optimistix

    def residuals(p: Any, row: Any) -> Any:
        return model.f(jnp, jnp.asarray(model.x), *p) - row

    def solve(tolerance: Any, row: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
        start = jnp.asarray(model.start)
        return optimistix.least_squares(residuals, solver, start, row, max_steps=MAX_STEPS, throw=False).value

    return _calls(solve, FIT_TOLERANCES, y)


def starts(fun: Callable[[Any, Any], Any], points: Array) -> list[Callable[[], Array]]:
    import jax.numpy as jnp
    import optimistix

    def solve(tolerance: Any, start: Any) -> Any:
        solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
        return optimistix.minimise(
            lambda x, _: fun(jnp, x), solver, start, max_steps=MAX_STEPS, throw=False
        ).value

    return _calls(solve, START_TOLERANCES, points)
