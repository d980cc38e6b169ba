"""Checking the options of `minimize` once, for a call that makes many runs."""

import contextlib
import inspect
from typing import Any, NoReturn

import numpy as np

from almton_core.arrays import Array
from almton_core.calls.arguments import with_options
from almton_core.calls.minimization import minimize
from almton_core.plugins.registry import registry, require_available, resolve
from almton_core.taylor.oracle import TaylorOracle

# The options of minimize that go into the oracle.
ORACLE_OPTIONS = ("args", "jac", "hess", "hessp", "third", "derivatives")


def spread(options: dict[str, Any]) -> dict[str, Any]:
    """With the entries of SciPy's dictionary `options` among the rest, since some go into the oracle."""
    if options.get("options") is None:
        return options
    defaults = {name: each.default for name, each in inspect.signature(minimize).parameters.items()}
    merged = options | with_options(minimize, defaults | options)
    return {
        name: value
        for name, value in merged.items()
        if name != "options" and (name in options or value is not defaults[name])
    }


class _Accepted(Exception):
    """`minimize` found nothing wrong with its options, and went on to evaluate."""


class _Tripwire(TaylorOracle):
    def value(self, x: Array) -> NoReturn:
        raise _Accepted

    gradient = hessian = third = value


def check_options(shape: tuple[int, ...], options: dict[str, Any], caller: str) -> dict[str, str]:
    """Raise what `minimize` would raise from any start. Returns the plugins' names, for failed starts."""
    parameters = inspect.signature(minimize).parameters
    known = [name for name in parameters if name not in ("fun", "x0")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"{caller} has no option {unknown[0]!r}. "
            f"It takes workers, executor, progress, {', '.join(known)}."
        )
    chosen = {name: options.get(name, parameters[name].default) for name in known}
    if isinstance(source := chosen["derivatives"], str) and source != "auto":
        require_available(registry().find("derivatives", source))
    others = {name: chosen[name] for name in known if name not in ORACLE_OPTIONS}
    with contextlib.suppress(_Accepted):
        minimize(_Tripwire(), np.ones(shape), **{**others, "disp": False})
    return check_plugins(chosen)


def check_plugins(options: dict[str, Any]) -> dict[str, str]:
    """The names of the strategy and the backend. An unknown one is an error before anything runs."""
    return {
        "strategy": resolve("strategy", options.get("strategy", "valley")).name,
        "backend": resolve("backend", options.get("backend", "direct")).name,
    }
