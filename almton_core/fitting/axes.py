"""The Jacobian from central differences, along the fit's own axes if the coordinates lose too many digits.

Each axis is as long as changes r by (noise * scatter^3)^(1/4), or shorter if r bends sooner. Where the
differences are nearly dependent, the next axes are their right singular vectors, scaled to that change again.
"""

import math
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.fitting.problem import EXACT_ACCURACY, Point, Problem, Slopes
from almton_core.linalg.compiled import fit_axes as rules
from almton_core.linalg.vectors import EPS, TINY, generic_direction, norm

# An axis changes r by at least this many noise levels, for six digits even if the data have no scatter.
CLEAR = 1e6
# A coordinate axis, and one of the fit's own, is at most this share of each parameter or of 1.
LONGEST, LONGEST_OWN = 0.05, 0.5
# Differences are turned if their least singular value is below the first, or with much noise the second.
DEPENDENT, CORRELATED = 1e-2, 0.3
# Each turn gains six digits or more, and each cut up to eight.
MAX_TURNS, MAX_CUTS = 3, 4
# Where r has proved linear, the next axes may move a parameter this many times as far.
GROWTH = 1e9
# A singular value of the differences means something from this many times their error on.
RESOLVED = 3.0
# A miss beyond this many noise levels, and beyond this share of the differences, is worth explaining.
UNEXPLAINED, HARMLESS = 10.0, 1e-6
# A slope vanishes if it changes by its own size within this share of a standard error.
VANISHING = 1e-2
# The accuracy to assume for the rest of a Jacobian from which unresolved directions were taken out.
BESIDE_NULL = 1e-11
# A Jacobian that is off by less than this share does no harm to the errors.
WRONG = 1e-3
# The sixth difference, scaled so that it is as large as the noise of one value.
_SIXTH = np.array([1.0, -6.0, 15.0, 15.0, -6.0, 1.0]) / math.sqrt(924.0)
_PLACES = np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])


class Samples(NamedTuple):
    """The results of `central_differences`, and the points and values that they come from."""

    axes: Array
    first: Array
    second: Array
    sizes: Array
    shortest: float
    miss: float
    independence: float
    points: Array
    values: Array


class Survey(NamedTuple):
    """Differences in the `free` parameters, each with this `error`. `inverse` takes a move into the axes."""

    slopes: Slopes
    free: Indices
    samples: Samples
    inverse: Array
    error: float
    is_turned: bool


def survey(problem: Problem, point: Point, guide: Slopes, norms: Array) -> Survey | None:
    """`guide` is a recent Jacobian, whose columns have these norms. None if r is not finite all around x."""
    x, (noise, _) = point.x, problem.rounding(point, guide)
    free = problem.off_bounds(x).nonzero()[0]
    problem.njev += 1
    samples = _along_coordinates(problem, point, free, norms, noise)
    # Noise looks like a bend, so it must be known before any axis is cut. Coarse rounding hides a slope.
    is_unexplained = samples.miss > UNEXPLAINED * noise and samples.miss > HARMLESS * norm(samples.sizes[0])
    is_hidden = not samples.independence and norms[free][samples.sizes[0] == 0.0].any()
    if (is_unexplained or is_hidden) and (measured := _noise_at(problem, point, free)) > UNEXPLAINED * noise:
        problem.note_noise(point, noise := measured)
        samples = _along_coordinates(problem, point, free, norms, noise)
    samples = _straightened(problem, point, samples, noise)
    samples, turns = _turned(problem, point, samples, norms, noise)
    error = noise + samples.miss
    if not error < math.inf or (inverse := inverse_of_axes(samples.axes, free, is_turned=turns > 0)) is None:
        return None
    first, nullity = samples.first, 0
    if free.size and samples.independence * samples.sizes[0].min() < UNEXPLAINED * RESOLVED * error:
        left, roots, right = np.linalg.svd(first, full_matrices=False)
        kept = roots > RESOLVED * error
        nullity = free.size - int(kept.sum())
        first = left[:, kept] * roots[kept] @ right[kept] if nullity else first
    matrix = inverse @ first
    if not turns and nullity:
        matrix[free[samples.sizes[0] <= RESOLVED * error]] = 0.0
    if free.size < x.size:
        held = ~problem.off_bounds(x)
        matrix[held] = problem.differences.forward(x, point.r, held)[held]
    return Survey(
        Slopes(matrix, BESIDE_NULL if nullity else EXACT_ACCURACY, nullity),
        free,
        samples,
        inverse,
        error,
        turns > 0,
    )


def contradicts(found: Survey | None, supplied: Slopes) -> bool:
    """Whether differences along which r is straight disagree with a Jacobian, far beyond their error."""
    if found is None:
        return False
    samples = found.samples
    misses = np.linalg.norm(samples.axes @ supplied.matrix - samples.first, axis=1)
    return bool((misses > UNEXPLAINED * (found.error + samples.sizes[1]) + WRONG * samples.sizes[0]).any())


def sample(problem: Problem, point: Point, axes: Array, noise: float) -> Samples:
    """Central differences along these axes."""
    points = rules.stencil(point.x, axes, generic_direction(len(axes)), problem.lower, problem.upper)
    return _differences(problem, point, points, problem.residuals.rows(points), noise)


def _differences(problem: Problem, point: Point, points: Array, values: Array, noise: float) -> Samples:
    mix, scatter = generic_direction(len(points) // 2 - 1), problem.scatter(point, noise)
    return Samples(*rules.central_differences(points, values, point.r, mix, noise, scatter), points, values)


def _straightened(problem: Problem, point: Point, found: Samples, noise: float) -> Samples:
    """Cut the axes until r is defined and straight enough along each."""
    for _ in range(MAX_CUTS):
        if found.shortest == 1.0:
            break
        axes, values = found.axes * found.sizes[2, :, None], found.values.copy()
        shorter = rules.stencil(point.x, axes, generic_direction(len(axes)), problem.lower, problem.upper)
        if (shorter[:-2] == point.x).all(axis=1).any():
            break
        changed = np.append(np.repeat(found.sizes[2] < 1.0, 2), [True, True])
        values[changed] = problem.residuals.rows(shorter[changed])
        found = _differences(problem, point, np.where(changed[:, None], shorter, found.points), values, noise)
    return found


def inverse_of_axes(axes: Array, free: Indices, *, is_turned: bool) -> Array | None:
    """The matrix that takes differences along the axes to a Jacobian. None if they span too little."""
    units = np.abs(axes).max(axis=0, initial=0.0)
    if not units[free].all():
        return None
    if not is_turned:
        return np.asarray(np.sign(axes.T) / (units[:, None] + TINY))
    inverse, block = np.zeros(axes.shape[::-1]), axes[:, free] / units[free]
    lengths = np.abs(block).max(axis=1)
    try:
        inverse[free] = np.linalg.inv(block / lengths[:, None]) / lengths / units[free, None]
    except np.linalg.LinAlgError:
        return None
    return inverse if np.isfinite(inverse).all() else None


def _change(noise: float, scatter: float) -> float:
    return max(float(noise**0.25 * scatter**0.75), CLEAR * noise)


def _along_coordinates(problem: Problem, point: Point, free: Indices, norms: Array, noise: float) -> Samples:
    change = _change(noise, problem.scatter(point, noise))
    return sample(problem, point, rules.coordinate_axes(point.x, free, norms, change, LONGEST), noise)


def _turned(
    problem: Problem, point: Point, samples: Samples, norms: Array, noise: float
) -> tuple[Samples, int]:
    """Differences along the fit's own axes if they are needed, and how often the axes were turned."""
    scatter = problem.scatter(point, noise)
    change = _change(noise, scatter)
    # The softest direction must also change the cost by far more than its noise.
    least = min(max(DEPENDENT, UNEXPLAINED * math.sqrt(noise * scatter) / change), CORRELATED)
    for turns in range(MAX_TURNS):
        is_straight = turns > 0 and is_linear(samples, noise)
        is_short = is_straight and samples.sizes[0].min() < DEPENDENT * change
        if not ((is_short or samples.independence < least) and samples.miss < math.inf):
            return samples, turns
        limits = LONGEST_OWN * np.maximum(np.abs(point.x), 1.0)
        if is_straight:
            # A parameter may have to grow until its term is as large as the others. Beyond, noise would too.
            grown = GROWTH * np.abs(samples.axes).max(axis=0)
            limits = np.maximum(limits, np.minimum(grown, noise / EPS / (norms + TINY)))
        axes = _own_axes(samples, limits, noise, scatter, math.inf if is_short else least)
        turned = (
            None
            if axes is None
            else _straightened(problem, point, sample(problem, point, axes, noise), noise)
        )
        if turned is None or not turned.miss < math.inf:
            return samples, turns
        samples = turned
    return samples, MAX_TURNS


def _own_axes(samples: Samples, limits: Array, noise: float, scatter: float, least: float) -> Array | None:
    """None if no singular value is below `least`. An axis along which the slope vanishes stays as it is."""
    slopes, bends, _ = samples.sizes
    turning = (slopes > RESOLVED * noise) & (slopes**2 > VANISHING * bends * scatter)
    turning = slopes > 0.0 if least == math.inf else turning
    if not 2 <= turning.sum() <= samples.first.shape[1]:
        return None
    # All have the same noise. So if some are too short, scaling them up would spread theirs over the rest.
    units = slopes[turning, None] if least < math.inf else 1.0
    left, roots, _ = np.linalg.svd(samples.first[turning] / units, full_matrices=False)
    if roots[-1] > least:
        return None
    directions, axes = left.T @ (samples.axes[turning] / units), samples.axes.copy()
    lengths = np.minimum(
        _change(noise, scatter) / (roots + TINY), 1.0 / (np.abs(directions) / limits).max(axis=1)
    )
    axes[turning] = directions * lengths[:, None]
    return axes


def is_linear(samples: Samples, noise: float) -> bool:
    return bool((samples.sizes[1] <= UNEXPLAINED * noise).all())


def _noise_at(problem: Problem, point: Point, free: Indices) -> float:
    """From the sixth difference along a generic line."""
    x, step = point.x, np.zeros(point.x.size)
    room = np.minimum(problem.upper - x, x - problem.lower) / 4.0
    step[free] = np.minimum(problem.differences.steps(x), room)[free] * generic_direction(free.size)
    level = norm(_SIXTH @ (problem.residuals.probes(x + _PLACES[:, None] * ((x + step) - x)) - point.r))
    return level if level < math.inf else 0.0
