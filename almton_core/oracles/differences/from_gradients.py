"""The Hessian, its products and those of the third derivative, from differences of a gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.vectors import EPS, TINY, all_finite, generic_direction, norm
from almton_core.oracles.differences.samples import Samples
from almton_core.oracles.differences.stencils import (
    Sampler,
    moved,
)
from almton_core.oracles.differences.supplied import first_difference
from almton_core.problem.scope import current_scope

# T needs a step this much longer where the Hessian's only just cleared the rounding of the gradient.
FAINT_WIDENING = 16.0
# A forward step in units of the best for a gradient that is exact to its last digit. Most are long sums.
FORWARD = 4.0
# The largest relative error at which a Hessian from forward differences is kept.
WORST_FORWARD = 1e-4


class Columns(NamedTuple):
    """A Hessian, the error of each diagonal entry, and each variable's step and side for T to borrow."""

    hessian: Array
    errors: Array
    steps: Array
    sides: Array


def central_columns(samples: Samples, x: Array, precision: float) -> Columns:
    """From the user's gradient, in 2n calls unless a step has to be searched for."""
    centre, size, box = samples.gradient(x), samples.size(x), current_scope().box
    dense_layout(x.size)
    movable = np.arange(x.size) if box is None else np.flatnonzero(~box.fixed)
    columns, steps, sides = np.zeros((x.size, x.size)), size.copy(), np.zeros(x.size)
    sample = partial(samples.derivative, 1, samples.movable_gradient)
    for i in movable.tolist():
        unit = np.eye(1, x.size, i)[0]
        found = first_difference(sample, x, centre, unit, size, precision, size, _side(x, i, precision))
        columns[i] = math.nan if found.derivative is None else found.derivative
        steps[i] = FAINT_WIDENING * found.step if found.faint else found.step
        sides[i] = found.side
    # Of the two estimates of an entry, trust more the one with the smaller rounding error.
    shares = steps / size
    trusted = columns / (1.0 + np.square(shares / shares[:, None]))
    errors = np.zeros(x.size)
    if movable.size:
        errors[movable] = _errors(columns[np.ix_(movable, movable)], size[movable])
    return Columns(trusted + trusted.T, errors, steps, sides)


def _side(x: Array, i: int, precision: float) -> int:
    """Away from a bound so near that only a step lost in rounding would fit on both sides. Otherwise 0."""
    if (box := current_scope().box) is None:
        return 0
    below, above = x[i] - box.lower[i], box.upper[i] - x[i]
    if min(below, above) > math.sqrt(precision) * abs(x[i]):
        return 0
    return 1 if above > below else -1


def _errors(columns: Array, size: Array) -> Array:
    """Each entry off the diagonal has been found twice, and half their difference shows its error.

    It is shared out between the two variables in proportion to their curvatures.
    """
    effects = np.abs(np.diagonal(columns)) * size**2
    roots = np.sqrt(effects + EPS * effects.max() + TINY) / size
    shares = 0.5 * np.abs(columns - columns.T) / roots / roots[:, None]
    # A faint variable's own row is all error, and must not spoil the others' estimates.
    is_faint = effects < math.sqrt(EPS) * effects.max()
    shares = np.where(is_faint & ~is_faint[:, None], 0.0, shares)
    typical = np.median(shares + np.diag(shares.max(axis=1)), axis=1)
    errors: Array = np.nan_to_num(typical * roots**2, posinf=0.0)
    return errors


def forward_hessian(
    samples: Samples, x: Array, value: float, gradient: Array, precision: float
) -> tuple[Array, Array] | None:
    """A Hessian to about half the digits and its diagonal's errors, in n + 1 calls. None if it is worse.

    The last call steps backwards in all the variables at once. What the Hessian fails to predict of that
    change is its error, whether from rounding, from a step that is too long, or from a kink.
    """
    dense_layout(x.size)
    box, steps = current_scope().box, FORWARD * math.sqrt(precision) * samples.size(x)
    steps = (x + (steps if box is None else box.inward(x, steps))) - x
    back = -steps * np.abs(generic_direction(x.size))
    back = (x + (back if box is None else box.inward(x, back))) - x
    movable = np.flatnonzero(steps)
    columns = np.zeros((x.size, x.size))
    for i in movable.tolist():
        columns[i] = (samples.gradient(moved(x, i, steps[i])) - gradient) / steps[i]
    # Of the two estimates of an entry, trust more the one that came from the larger change in f.
    effects = np.abs(np.diagonal(columns)) * steps**2 + TINY
    trusted = columns * (effects[:, None] / (effects + effects[:, None]))
    hessian, errors = trusted + trusted.T, np.zeros(x.size)
    errors[movable] = (np.abs(samples.gradient(x + back) - gradient - hessian @ back) / np.abs(steps))[
        movable
    ]
    # A variable whose slope is large beside its curvature may show no change at all.
    errors[movable] += precision * np.abs(gradient / steps)[movable]
    free = np.ones(x.size, bool) if box is None else ~box.held(x, gradient)
    # A variable that f hardly depends on has no curvature to be exact about.
    curvatures, size = np.abs(np.diagonal(hessian)), samples.size(x)
    faint = math.sqrt(precision) * (abs(value) + (curvatures * size**2).max()) / size**2
    is_good = all_finite(hessian) and (errors <= WORST_FORWARD * (curvatures + faint))[free].all()
    return (hessian, errors) if is_good else None


def hessian_product(gradient: Sampler, x: Array, reach: float) -> Callable[[Array], Array]:
    """The function from v to H v, by a difference of this length on one side."""
    centre, box = gradient(x), current_scope().box

    def product(v: Array) -> Array:
        if not 0.0 < (length := norm(v)) < math.inf:
            return v * (length and math.nan)
        end = x + (t := reach / length) * v
        if box is None or box.contains(end):
            return np.asarray((gradient(end) - centre) / t)
        # What would leave the box is taken from the other side.
        back = v * (box.clip(end) != end)
        ends = x + t * (v - back), x - t * back
        ahead, behind = (gradient(box.clip(y)) if (y != x).any() else centre for y in ends)
        return np.asarray((ahead - behind) / t)

    return product


def third_along(gradient: Sampler, x: Array, d: Array, reach: float) -> Array:
    """T[d, d] by a second difference of this length. NaN where that would leave the domain."""
    t, box = reach / (norm(d) or 1.0), current_scope().box
    if box is not None and not (box.contains(x + t * d) and box.contains(x - t * d)):
        return np.full(x.size, math.nan)
    return np.asarray((gradient(x + t * d) - 2.0 * gradient(x) + gradient(x - t * d)) / (t * t))
