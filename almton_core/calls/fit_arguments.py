"""Checking the arguments that `least_squares` and `curve_fit` share. docs/scipy.md lists the quiet ones."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from almton_core.calls.arguments import box_from_limits, non_negative, one_of
from almton_core.calls.minimization import minimize
from almton_core.calls.scipy_settings import method_name
from almton_core.plugins.derivatives import SCIPY_SCHEMES
from almton_core.problem.box import Box
from almton_core.problem.losses import LOSSES, Loss

METHODS = ("trf", "dogbox", "lm")
# SciPy's settings that only tune its own methods.
TUNING = frozenset({"ftol", "xtol", "diff_step", "tr_solver", "tr_options", "epsfcn", "factor", "diag"})
KEYWORDS = inspect.signature(minimize).parameters.keys() - {
    "fun", "x0", "args", "jac", "hess", "hessp", "third", "bounds", "options", "maxfev", "return_all",
} | {"loss", "f_scale", "jac_sparsity", "verbose"}  # fmt: skip
# Values of keywords that ask for what happens here anyway.
AS_USUAL = {
    "loss": "linear", "x_scale": "jac", "strategy": "valley", "backend": "direct", "model": "auto",
    "derivatives": "auto",
}  # fmt: skip
LIMITS = ("max_nfev", "maxfev")


def fit_options(given: Mapping[str, Any], caller: str) -> dict[str, Any]:
    """The further keywords of a fit under the names that `minimize` has, without the idle ones."""
    if not given:
        return {}
    nested, options = given.get("options") or {}, dict[str, Any]()
    if not isinstance(nested, Mapping):
        raise TypeError(f"options must be a dictionary, not {nested!r:.60}.")
    stated = [(name, value) for name, value in (*given.items(), *nested.items()) if value is not None]
    for name, value in stated:
        if name == "options" or name in TUNING or (isinstance(value, str) and AS_USUAL.get(name) == value):
            continue
        if (name in LIMITS or name == "verbose") and np.ndim(value) == 0 and value == 0:
            continue
        # Like an iteration, one of SciPy's evaluations is a trial point, without the differences there.
        ours, value = ("maxiter", value) if name in LIMITS else (name, value)
        if ours not in KEYWORDS:
            known = ", ".join(sorted(KEYWORDS | TUNING | {*LIMITS}))
            raise TypeError(f"{caller} has no option {name!r}. It takes {known}.")
        if ours in options:
            raise TypeError(f"{ours} is set twice, the second time by {name}. Leave one out.")
        options[ours] = method_name(value, METHODS) if name == "method" else value
    # In a call that is written for SciPy, gtol is one reason to stop among others, and no demand.
    if "gtol" in options and any(name == "method" or name in TUNING for name, _ in stated):
        non_negative(options.pop("gtol"), "gtol")
    return options


def is_of_counts(noise: Any, sigma: Any, options: Mapping[str, Any]) -> bool:
    if one_of(noise, "noise", ("normal", "poisson")) == "normal":
        return False
    if sigma is not None:
        raise ValueError(
            'noise="poisson" takes no sigma: the variance of a count is its mean. Leave one out.'
        )
    if "loss" in options:
        raise ValueError('noise="poisson" takes no loss: the likelihood is its cost. Leave one out.')
    return True


def jacobian_from(jac: Any) -> Any:
    """None for one that is to be found automatically."""
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in SCIPY_SCHEMES)):
        raise ValueError(f"jac must be a function, None or one of {SCIPY_SCHEMES}, not {jac!r:.60}.")
    return jac if callable(jac) else None


def loss_from(loss: Any, f_scale: Any) -> Loss | None:
    """None for the plain sum of squares."""
    if not 0.0 < (scale := non_negative(f_scale, "f_scale")) < math.inf:
        raise ValueError(f"f_scale must be positive and finite, not {f_scale}.")
    if not (loss is None or callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
        raise ValueError(f"loss must be a function or one of linear, {', '.join(LOSSES)}, not {loss!r:.60}.")
    return None if loss is None else Loss(loss, scale)


def pattern_from(jac_sparsity: Any, kept: Any, shape: tuple[int, int]) -> Any:
    """The entries of the Jacobian that may be nonzero, in the rows that are `kept`."""
    pattern = sparse.csr_array(
        (jac_sparsity if sparse.issparse(jac_sparsity) else np.atleast_2d(jac_sparsity)) != 0
    )
    if kept is not None and pattern.shape[0] == kept.size:
        pattern = pattern[kept]
    if pattern.shape != shape:
        raise ValueError(
            f"jac_sparsity must have the shape {shape}, a row for each residual, not {pattern.shape}."
        )
    return pattern


def box_from_sides(bounds: Any, n: int) -> Box | None:
    """None if they limit nothing."""
    return None if bounds is None else box_from_limits(*sides_of(bounds), n)


def sides_of(bounds: Any) -> tuple[Any, Any]:
    """The lows and the highs, of bounds as SciPy's fits take them."""
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    try:
        lows, highs = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds of a fit must be a scipy.optimize.Bounds or (lows, highs), not {bounds!r:.60}. "
            "Unlike those of minimize, they are not one pair for each parameter."
        ) from None
    return lows, highs
