"""Checking the arguments that `least_squares` and `curve_fit` share."""

import inspect
from collections.abc import Mapping
from typing import Any

from scipy.optimize import Bounds

from almton_core.calls.arguments import box_from_limits
from almton_core.calls.minimization import minimize
from almton_core.taylor.box import Box

KEYWORDS = inspect.signature(minimize).parameters.keys() - {
    "fun", "x0", "args", "jac", "hess", "hessp", "third", "bounds", "options",
    "method", "maxfev", "return_all",
}  # fmt: skip
# SciPy's keywords that have no counterpart here, and what to do about each.
UNSUPPORTED = {
    name: mend
    for names, mend in (
        ("loss f_scale", "Use SciPy's function, or give the robust loss to minimize."),
        ("method tr_solver tr_options factor", "Leave it out: ALMTON has its own method."),
        ("ftol xtol", "Leave it out for full accuracy, or give gtol to stop sooner."),
        ("diff_step epsfcn", "Leave it out: the steps of the differences are found automatically."),
        ("jac_sparsity", "Leave it out, or give a jac that returns a sparse array."),
        ("Dfun col_deriv", "Give jac, with a row for each residual."),
        ("diag", "Give the typical size of each parameter as x_scale."),
    )
    for name in names.split()
}
# Values of SciPy's keywords that ask for what happens here anyway.
AS_USUAL = {"loss": "linear", "x_scale": "jac"}
LIMITS = ("max_nfev", "maxfev")


def minimize_options(given: dict[str, Any], caller: str) -> dict[str, Any]:
    """The further keywords of a fit, as those of `minimize`."""
    nested, options = given.get("options") or {}, {}
    if not isinstance(nested, Mapping):
        raise TypeError(f"options must be a dictionary, not {nested!r:.60}.")
    for name, value in [*given.items(), *nested.items()]:
        if name == "options" or value is None or (isinstance(value, str) and AS_USUAL.get(name) == value):
            continue
        if name in UNSUPPORTED:
            raise TypeError(f"{caller} does not support {name}={value!r:.40}. {UNSUPPORTED[name]}")
        # Like an iteration, one of SciPy's evaluations is a trial point, without the differences there.
        ours, value = ("maxiter", value) if name in LIMITS else (name, value)
        ours, value = ("disp", value == 2) if name == "verbose" else (ours, value)
        if ours not in KEYWORDS:
            raise TypeError(f"{caller} has no option {name!r}. It takes {', '.join(sorted(KEYWORDS))}.")
        if ours in options:
            raise TypeError(f"{ours} is set twice, the second time by {name}. Leave one out.")
        options[ours] = value
    return options


def box_from_sides(bounds: Any, n: int) -> Box | None:
    """Bounds as SciPy's fits take them. None if they limit nothing."""
    if bounds is None or isinstance(bounds, Bounds):
        return None if bounds is None else box_from_limits(bounds.lb, bounds.ub, n)
    try:
        lows, highs = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds of a fit must be a scipy.optimize.Bounds or (lows, highs), not {bounds!r:.60}. "
            "Unlike those of minimize, they are not one pair for each parameter."
        ) from None
    return box_from_limits(lows, highs, n)
