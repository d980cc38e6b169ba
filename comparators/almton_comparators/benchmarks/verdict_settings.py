"""The verdict's families as people also call them: with `jac`, with bounds, and among many variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from almton_comparators.problems.verdict_case import Case
from almton_core import Array, Result, UnsupportedObjectiveError, minimize, taylor_oracle

MANY = 100


class Setting(NamedTuple):
    """A case, and the further arguments of `minimize`."""

    case: Case
    options: dict[str, Any]


def with_jac(case: Case) -> Setting | None:
    """The exact gradient, beside a function that cannot be traced.

    None if the case has no trace to give it.
    """
    try:
        oracle = taylor_oracle(case.fun, case.x0, derivatives="traced")
    except UnsupportedObjectiveError:
        return None

    def fun(x: Any) -> Any:
        if type(x) is not np.ndarray:
            raise TypeError("This function takes only arrays.")
        return case.fun(x)

    return Setting(replace(case, fun=fun), {"jac": oracle.gradient})


def with_fixed_variable(case: Case) -> Setting | None:
    """One more variable, which scales the first and is fixed at 1."""
    n = case.x0.size

    def fun(x: Any) -> Any:
        return case.fun(np.concatenate([x[:1] * x[n], x[1:n]]))

    setting = with_jac(replace(case, fun=fun, x0=np.append(case.x0, 1.0)))
    return setting and Setting(setting.case, setting.options | {"bounds": [(None, None)] * n + [(1.0, 1.0)]})


def with_bound_through_answer(case: Case) -> Setting | None:
    """The answer is that of a run without bounds. None if that finds none."""
    free = minimize(case.fun, case.x0)
    if case.least is None or not (free.success and free.fun <= case.least + case.tolerance):
        return None
    bounds: list[Any] = [(None, None)] * case.x0.size
    bounds[-1] = (free.x[-1], None) if free.x[-1] <= case.x0[-1] else (None, free.x[-1])
    setting = with_jac(case)
    return setting and Setting(setting.case, setting.options | {"bounds": bounds})


def among_many(case: Case) -> Setting | None:
    """Beside a chain of further variables with a strict minimum of zero, as deep as the case is."""
    n, centre = case.x0.size, np.cos(np.arange(MANY))
    with np.errstate(all="ignore"):
        weight = abs(case.fun(case.x0) - (case.least or 0.0)) / MANY

    def fun(x: Any) -> Any:
        chain = x[n:] - centre
        return case.fun(x[:n]) + weight * (np.sum(np.cosh(chain) - 1.0) + np.sum(np.diff(chain) ** 2))

    larger = replace(
        case, fun=fun, x0=np.append(case.x0, np.ones(MANY)), tolerance=case.tolerance + 1e-12 * weight
    )
    return Setting(larger, {}) if weight else None


SETTINGS: dict[str, Callable[[Case], Setting | None]] = {
    "with jac": with_jac,
    "with jac and a fixed variable": with_fixed_variable,
    "with jac and a bound through the answer": with_bound_through_answer,
    f"among {MANY} more variables": among_many,
}


def solve(setting: Setting) -> tuple[Case, Result]:
    """A bound may make a further local minimum, which then is the case's least. SciPy has to confirm it."""
    case, options = setting
    result = minimize(case.fun, case.x0, **options)
    if case.least is None or not result.success or result.fun <= case.least + case.tolerance:
        return case, result
    return (
        replace(case, least=_least_around(setting, result.x)) if _is_held(setting, result) else case
    ), result


def _is_held(setting: Setting, result: Result) -> bool:
    low, high = setting.options.get("bounds", [(None, None)])[-1]
    return bool(low != high and result.active_mask[-1])


def _least_around(setting: Setting, x: Array) -> float:
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            setting.case.fun,
            x,
            method="Nelder-Mead",
            bounds=setting.options["bounds"],
            options={"xatol": 0.0, "fatol": 0.0},
        )
    return float(found.fun)
