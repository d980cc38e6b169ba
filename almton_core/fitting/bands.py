"""The band around fitted curves: their variance is |G L|^2, with G their slopes and L L' the covariance.

A parameter that is fixed or on a bound counts as known. Each array has a row for each fit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, typical_size

# A difference moves a parameter by this share of the error that it has while the others are held; an
# undetermined one by at most this share of its size; and any by at least a few roundings.
ERROR_SHARE, SIZE_SHARE, LEAST_SHARE = 1e-3, 1e-5, 64.0 * EPS
# A direction that changes the residuals by less than this share of the most counts as changing them by that.
# It is above the error of a difference, so a curve that does not move along it keeps a narrow band.
LEAST_EFFECT = 1e-5


def covariance_factors(covariance: Array) -> tuple[Array, Array]:
    """L and the steps of the differences, with zeros for each parameter whose variance is not finite."""
    deviations = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    deviations = np.where(np.isfinite(deviations), deviations, 0.0)
    scales = deviations[:, :, None] * deviations[:, None, :]
    correlations = np.where(scales > 0.0, covariance / scales, 0.0)
    values, vectors = np.linalg.eigh(correlations)
    values = np.maximum(values, EPS)[:, None, :]
    held_errors = deviations / np.sqrt(np.sum(vectors**2 / values, axis=2))
    return deviations[:, :, None] * vectors * np.sqrt(values), ERROR_SHARE * held_errors


def factor_from_jacobian(jacobian: Array, x: Array, variances: Array, variance: float) -> tuple[Array, Array]:
    """The same for one fit in which some parameters are undetermined. Its curve may yet be determined."""
    free = variances > 0.0
    factor, steps = np.zeros((x.size, x.size)), np.zeros(x.size)
    norms = np.maximum(np.linalg.norm(jacobian[:, free], axis=0), np.sqrt(TINY))
    values, vectors = np.linalg.eigh((scaled := jacobian[:, free] / norms).T @ scaled)
    effects = np.sqrt(np.maximum(values, LEAST_EFFECT**2))
    factor[np.ix_(free, free)] = np.sqrt(variance) * vectors / effects / norms[:, None]
    steps[free] = ERROR_SHARE * np.sqrt(variance) / norms
    return factor, np.where(np.isinf(variances), np.minimum(steps, SIZE_SHARE * typical_size(x)), steps)


def curve_variances(
    curves_at: Callable[[Array], Any], x: Array, factors: Array, steps: Array, lower: Array, upper: Array
) -> Any:
    """`curves_at` gives flat real values for each row of parameters, which stay within the bounds."""
    steps = np.where(steps > 0.0, np.maximum(steps, LEAST_SHARE * np.abs(x)), 0.0)
    moves: Any = 0.0
    for j in np.flatnonzero(steps.any(axis=0)):
        above, below = x.copy(), x.copy()
        above[:, j] = np.minimum(x[:, j] + steps[:, j], upper[:, j])
        below[:, j] = np.maximum(x[:, j] - steps[:, j], lower[:, j])
        length = (above - below)[:, j, None]
        slopes = np.where(length > 0.0, (curves_at(above) - curves_at(below)) / length, 0.0)
        moves = moves + slopes[:, None, :] * factors[:, j, :, None]
    return np.sum(np.square(moves), axis=1) if np.ndim(moves) else np.zeros((len(x), 1))


def count_limits(means: Array, variances: Array, level: float) -> tuple[Array, Array]:
    """Quantiles of a new count.

    With a mean that is uncertain as a gamma variate is, it is negative binomial.
    """
    from scipy import stats

    is_uncertain = variances > np.sqrt(EPS) * means
    shape, odds = means**2 / variances, means / (means + variances)
    low, high = (
        np.where(
            is_uncertain & (means > 0.0),
            stats.nbinom.ppf(share, shape, odds),
            stats.poisson.ppf(share, means),
        )
        for share in (0.5 - 0.5 * level, 0.5 + 0.5 * level)
    )
    return low, high
