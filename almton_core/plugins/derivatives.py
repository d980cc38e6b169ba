"""Choosing a source of derivatives for the user's function."""

import math
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.linalg.vectors import typical_size
from almton_core.plugins.registry import registry, require_available
from almton_core.problem.objective import Objective, as_value
from almton_core.taylor.oracle import TaylorOracle

# What SciPy accepts in place of a derivative, to ask for an approximation.
SCIPY_SCHEMES = ("2-point", "3-point", "cs")
# An oracle is of another function if its values differ from fun's by this share, or by this many of
# its rounding errors. They are compared at x0 and at this relative distance, in case f(x0) is zero.
SAME_VALUE, ROUNDINGS, NEARBY = 1e-8, 100.0, 1e-2


def build_oracle(
    fun: Any, x: Array, shape: tuple[int, ...], args: Any, supplied: dict[str, Any],
    derivatives: str | TaylorOracle, parameters: dict[str, Any],
) -> TaylorOracle:  # fmt: skip
    """`taylor_oracle`, for a caller that has checked the start and the supplied derivatives."""
    objective = Objective(fun, x, shape, args if isinstance(args, tuple) else (args,), **supplied)
    if not isinstance(derivatives, str | TaylorOracle):
        raise TypeError(f"derivatives must be a name or an instance of TaylorOracle, not {derivatives!r}.")
    if not (callable(fun) or isinstance(fun, TaylorOracle) or hasattr(fun, "free_symbols")):
        raise TypeError(
            "fun must be a function, a SymPy expression, a CasADi Function or a TaylorOracle, "
            f"not {fun!r:.60}. Pass the function itself, without calling it."
        )
    if isinstance(fun, TaylorOracle) or isinstance(derivatives, TaylorOracle):
        extras = [name for name, value in supplied.items() if value is not None]
        return _reuse(objective, derivatives, [*extras, *parameters])
    if derivatives == "auto":
        if parameters:
            raise TypeError(f"{', '.join(parameters)} must go to a source named in derivatives=.")
        return _best_source(objective)
    source = registry().find("derivatives", derivatives)
    require_available(source)
    oracle: TaylorOracle = source(objective, **parameters)
    return oracle


def supplied_derivatives(**given: Any) -> dict[str, Any]:
    """Each derivative argument as a function, True for `jac=True`, or None if it supplies nothing."""
    return {name: _derivative(name, value) for name, value in given.items()}


def _derivative(name: str, value: Any) -> Any:
    if value is None or callable(value):
        return value
    if isinstance(value, bool | np.bool_) and (name == "jac" or not value):
        return True if value else None
    if isinstance(value, str) and value in SCIPY_SCHEMES:
        return None
    optimize = sys.modules.get("scipy.optimize")
    if name == "hess" and optimize is not None and isinstance(value, optimize.HessianUpdateStrategy):
        return None
    allowed = "a function, True or None" if name == "jac" else "a function or None"
    raise TypeError(f"{name} must be {allowed}, not {value!r:.60}.")


def _best_source(objective: Objective) -> TaylorOracle:
    objective.automatic = True
    reasons = []
    for source in registry().automatic_sources:
        if source.unavailable_reason() is not None:
            continue
        try:
            oracle: TaylorOracle = source(objective)
        except UnsupportedObjectiveError as error:
            if str(error):
                reasons.append(f"Not {source.name}: {error}")
            continue
        except MemoryError as error:
            # A better source might have found the problem sparse.
            raise MemoryError(" ".join([str(error), *reasons])) from None
        if reasons:
            oracle.note = " ".join([*reasons, oracle.note]).strip()
        return oracle
    raise UnsupportedObjectiveError(" ".join(["No source of derivatives can handle fun.", *reasons]))


def source_before_tracing(objective: Objective) -> str | None:
    """The name of a source that `derivatives="auto"` would take in preference to a trace, if there is one.

    The user's own derivatives do not count, since a program gives the same ones sooner.
    """
    objective.automatic = True
    for source in registry().automatic_sources:
        if source.name == "traced":
            break
        if source.name != "supplied" and source.unavailable_reason() is None:
            with suppress(UnsupportedObjectiveError):
                return str(source(objective).name)
    return None


def _reuse(objective: Objective, derivatives: str | TaylorOracle, extras: list[str]) -> TaylorOracle:
    """An oracle that was built earlier, once it is known to fit this call."""
    oracle = objective.fun if isinstance(objective.fun, TaylorOracle) else derivatives
    assert isinstance(oracle, TaylorOracle)
    if oracle is objective.fun:
        extras = extras + ["args"] * bool(objective.args)
        extras = extras + ["derivatives"] * (derivatives not in ("auto", oracle.name, oracle))
    if extras:
        raise TypeError(
            f"{', '.join(extras)} cannot be given together with a TaylorOracle, which is complete. "
            "Pass them to taylor_oracle when it is built."
        )
    origin = getattr(oracle, "objective", None)
    if not isinstance(origin, Objective):
        origin = None
    elif origin.x0.size != objective.x0.size:
        raise ValueError(
            f"x0 has {objective.x0.size} entries, but the oracle was built for {origin.x0.size}. "
            "Build another with taylor_oracle."
        )
    # The data behind the function may have changed since the oracle was built.
    current = oracle.replacement(objective.x0) or oracle
    same_call = origin is not None and origin.fun is objective.fun and not (origin.args or objective.args)
    if oracle is not objective.fun and not same_call and callable(objective.fun):
        objective.jac = True if origin and origin.fun is objective.fun and origin.jac is True else None
        _require_same_function(objective, current)
    return current


def _require_same_function(objective: Objective, oracle: TaylorOracle) -> None:
    x0 = objective.x0
    nearby: Array = x0 + NEARBY * typical_size(x0) * np.cos(np.arange(x0.size))
    values = [(x0, objective.value(x0)), (nearby, objective.value_or_nan(nearby))]
    defined = [(x, value) for x, value in values if math.isfinite(value)]
    for x, value in defined:
        allowed = max(SAME_VALUE, ROUNDINGS * oracle.precision) * max(abs(each) for _, each in defined)
        if not abs((claimed := as_value(oracle.value(x))) - value) <= allowed:
            raise ValueError(
                f"derivatives is an oracle of another function: {'at' if x is x0 else 'near'} x0 it gives "
                f"{claimed!r}, and fun gives {value!r}. Build it from the same fun and args."
            )
