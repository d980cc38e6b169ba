"""Calling the user's callback in the form that SciPy would use."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.result import Iteration, Result


class CallbackStop(Exception):
    """The callback raised StopIteration. One raised by f is a bug, and must not look like this."""


def observer(
    callback: Any, shape: tuple[int, ...], complete: Callable[[Result], None], *, with_state: bool = False
) -> Callable[[Iteration], None]:
    """The callback as a function of a history row. `complete` adds further fields to the result that it gets.

    `with_state` is trust-constr's older form, `callback(x, state)`, which stops the run by returning True.
    """
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    try:
        signature = inspect.signature(callback)
        wants_result = set(signature.parameters) == {"intermediate_result"}
        with_state = with_state and _takes_two(signature)
    except (TypeError, ValueError):
        wants_result = False
    # The run silences NumPy's warnings about f; the callback keeps the user's settings.
    settings: dict[str, Any] = dict(np.geterr())

    def state(row: Iteration, x: Any) -> Result:
        complete(result := Result(row._asdict(), x=x, nit=row.iteration))
        return result

    def observe(row: Iteration) -> None:
        x = row.x.reshape(shape).copy()
        result = state(row, x) if wants_result or with_state else None
        try:
            with np.errstate(**settings):
                if wants_result:
                    callback(intermediate_result=result)
                elif not with_state:
                    callback(x)
                elif callback(x.copy(), result):
                    raise CallbackStop
        except StopIteration:
            raise CallbackStop from None

    return observe


def _takes_two(signature: inspect.Signature) -> bool:
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True
