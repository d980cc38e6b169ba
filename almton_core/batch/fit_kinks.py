"""Recognizing, in a block of fits, a best point that lies on a kink, as that of a broken line often does.

With J0, J1 and J2 the Jacobians at x and at one and two short moves along the Gauss-Newton step, x is on a
kink if

    |J2 - J1|  <  JUMP * |J1 - J0|,

for a smooth Jacobian would change as much over the second move as over the first. The gradients on the two
sides then have a shortest mean, in the norm of the covariance. Its square is the fall in chi-square that is
left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask

# The length of a move in standard errors: beyond where a descent comes to rest, and short of the next kink.
MOVE = 0.05
JUMP = 0.2


class Kinks(NamedTuple):
    """For each fit: whether it is on one, the fall in chi-square along it, and the step to that."""

    found: Mask
    promise: Array
    step: Array


def find_kinks(
    jacobian: Callable[[Array], Array], x: Array, pull: Array, covariance: Array, variance: Array
) -> Kinks:
    """`covariance` is `variance` times the inverse of J'J, and NaN for the parameters on a bound."""
    inverse = np.where(np.isnan(covariance), 0.0, covariance) / variance[:, None, None]

    def applied(matrices: Array, vectors: Array) -> Array:
        return np.asarray((matrices * vectors[:, None]).sum(axis=2))

    def product(u: Array, v: Array) -> Array:
        return np.asarray((u * applied(inverse, v)).sum(axis=1) / variance)

    here = applied(first := jacobian(x), pull)
    move = -applied(inverse, here) * (MOVE / np.sqrt(product(here, here)))[:, None]
    move = np.where(np.isfinite(move), move, 0.0)
    second, third = jacobian(x + move), jacobian(x + 2.0 * move)
    units = inverse.diagonal(axis1=1, axis2=2)
    near, far = ((units * (each * each).sum(axis=2)).sum(axis=1) for each in (second - first, third - second))
    # Less what a smooth change adds, the second Jacobian is that just beyond the kink.
    across = applied(2.0 * second - third, pull) - here
    mean = here + np.clip(-product(here, across) / product(across, across), 0.0, 1.0)[:, None] * across
    promise = product(mean, mean)
    return Kinks((far < JUMP**2 * near) & np.isfinite(promise), promise, -applied(inverse, mean))
