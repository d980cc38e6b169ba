"""The figures of a fit's quality, and the quantiles of its intervals. Each takes numbers or arrays."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special


@np.errstate(all="ignore")
def r_squared(chi2: Any, baseline: Any) -> Any:
    """`baseline` is chi-square of the best constant."""
    return np.where(np.greater(baseline, 0.0), 1.0 - np.divide(chi2, baseline), np.nan)[()]


@np.errstate(all="ignore")
def aic(chi2: Any, points: Any, dof: Any, *, is_absolute: bool) -> Any:
    """Without the terms that are the same for all models of the same data."""
    misfit = chi2 if is_absolute else points * np.log(np.divide(chi2, points))
    return misfit + 2.0 * (points - dof)


@np.errstate(all="ignore")
def variance(chi2: Any, dof: Any, *, is_absolute: bool) -> Any:
    """That of a weighted residual."""
    return np.ones(np.shape(chi2)) if is_absolute else np.where(dof > 0, np.divide(chi2, dof), np.inf)


def quantile(level: Any, dof: Any, *, is_absolute: bool) -> Any:
    """How many standard errors an interval reaches: by Student's t if the noise was estimated."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0.0 < float(level) < 1.0:
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r:.60}.")
    upper = 0.5 + 0.5 * float(level)
    if is_absolute:
        return np.full(np.shape(dof), special.ndtri(upper))
    distinct, which = np.unique(dof, return_inverse=True)
    return np.where(distinct > 0, special.stdtrit(np.maximum(distinct, 1), upper), np.inf)[which]
