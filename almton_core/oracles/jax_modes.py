"""Differentiating a JAX function in whichever modes its operations allow."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax

from almton_core.arrays import Array
from almton_core.models.costs import FEW
from almton_core.oracles.base import WHOLE_THIRD, summary

# Up to this size all columns of a Hessian are found in one batch. Beyond it, this many at a time.
BATCH = 256

Functions: TypeAlias = dict[str, Callable[..., Any]]


def differentiate(f: Any, x0: Array, compiled: bool) -> tuple[Functions, tuple[int, str] | None]:
    """The function for each quantity that JAX can give; and the first order that it cannot, with its error.

    A `while_loop` has only forward mode, a `custom_vjp` only reverse mode, and a callback neither.
    """
    functions: Functions = {"value": jax.jit(f) if compiled else f}

    def adopt(name: str, *candidates: Any, inputs: int = 1) -> Any:
        errors = []
        for candidate in candidates:
            function = jax.jit(candidate) if compiled else candidate
            try:
                # Some rules are missed only in lowering, which the first call then reuses.
                (function.lower if compiled else function)(*[x0] * inputs)
            except MemoryError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                functions[name] = function
                return candidate
        raise _NoModeError(summary(errors[0]))

    batched = compiled and x0.size > BATCH
    forward = partial(_in_batches, _along) if batched else jax.jacfwd
    reverse = partial(_in_batches, _against) if batched else jax.jacrev
    order = 1
    try:
        gradient = adopt("gradient", jax.grad(f), forward(f))
        order = 2
        hessian = adopt("hessian", forward(gradient), reverse(gradient))
        if x0.size > FEW:
            adopt("product", partial(_along, gradient), partial(_against, gradient), inputs=2)
        else:
            functions["product"] = lambda x, v: functions["hessian"](x) @ v
        # Forward only: a third reverse pass through an ODE solver takes far longer than differences.
        order = 3
        if x0.size <= WHOLE_THIRD:
            adopt("third", jax.jacfwd(hessian))
        else:
            adopt("vector", lambda x, u, v: _along(lambda y: _along(gradient, y, v), x, u), inputs=3)
            adopt("matrix", partial(_along, hessian), inputs=2)
    except _NoModeError as error:
        return functions, (order, str(error))
    return functions, None


class _NoModeError(Exception):
    """Every way to find one derivative failed."""


def _along(function: Any, x: Any, d: Any) -> Any:
    return jax.jvp(function, (x,), (d,))[1]


def _against(function: Any, x: Any, d: Any) -> Any:
    return jax.vjp(function, x)[1](d)[0]


def _in_batches(product: Any, function: Any) -> Any:
    """A gradient or a Hessian, from its products with the unit vectors."""
    return lambda x: jax.lax.map(partial(product, function, x), jax.numpy.eye(x.size), batch_size=BATCH)
