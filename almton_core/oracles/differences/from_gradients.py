"""The Hessian, its products and those of the third derivative, from differences of a gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.vectors import all_finite, norm
from almton_core.oracles.differences.samples import Samples, along_movable
from almton_core.oracles.differences.stencils import (
    Sampler,
)
from almton_core.oracles.differences.supplied import first_difference
from almton_core.taylor.scope import current_scope

# T needs a step this much longer where the Hessian's only just cleared the rounding of the gradient.
FAINT_WIDENING = 16.0


class Columns(NamedTuple):
    """A Hessian, and each variable's step and side for T to borrow."""

    hessian: Array
    steps: Array
    sides: Array


def central_columns(samples: Samples, x: Array, precision: float) -> Columns:
    """From the user's gradient, in 2n calls unless a step has to be searched for."""
    centre, size = samples.gradient(x), samples.size(x)
    dense_layout(x.size)
    sample = along_movable(partial(samples.derivative, 1, samples.objective.gradient), x)
    columns, steps, sides = np.full((x.size, x.size), math.nan), np.empty(x.size), np.empty(x.size)
    faint = np.empty(x.size, bool)
    for i, unit in enumerate(np.eye(x.size)):
        column, _, steps[i], sides[i], faint[i] = first_difference(
            sample, x, centre, unit, size, precision, size
        )
        if column is not None:
            columns[i] = column
    # Of the two estimates of an entry, trust more the one with the smaller rounding error.
    shares = steps / size
    trusted = columns / (1.0 + np.square(shares / shares[:, None]))
    return Columns(trusted + trusted.T, np.where(faint, FAINT_WIDENING * steps, steps), sides)


def hessian_product(gradient: Sampler, x: Array, reach: float) -> Callable[[Array], Array]:
    """The function from v to H v, by a difference of this length on one side."""
    centre, box = gradient(x), current_scope().box

    def product(v: Array) -> Array:
        if not all_finite(v):
            return v * math.nan
        t = reach / (norm(v) or 1.0)
        # What would leave the box is taken from the other side.
        back = np.zeros(x.size) if box is None else v * (box.clip(x + t * v) != x + t * v)
        ends = x + t * (v - back), x - t * back
        ahead, behind = (
            gradient(y if box is None else box.clip(y)) if (y != x).any() else centre for y in ends
        )
        return np.asarray((ahead - behind) / t)

    return product


def third_along(gradient: Sampler, x: Array, d: Array, reach: float) -> Array:
    """T[d, d] by a second difference of this length. NaN where that would leave the domain."""
    t, box = reach / (norm(d) or 1.0), current_scope().box
    if box is not None and not (box.contains(x + t * d) and box.contains(x - t * d)):
        return np.full(x.size, math.nan)
    return np.asarray((gradient(x + t * d) - 2.0 * gradient(x) + gradient(x - t * d)) / (t * t))
