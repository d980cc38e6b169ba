"""A fit seen at the scale of its error bars, where kinks and small jumps no longer hide the way down.

Differences about one standard error long give the Jacobian for the errors of such a fit, and a Gauss-Newton
step. The search takes the lowest of that step and of the samples, and repeats with ever shorter differences.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.fitting.axes import LONGEST_OWN, Survey, inverse_of_axes, sample
from almton_core.fitting.problem import FORWARD_ACCURACY, Point, Problem, Slopes
from almton_core.linalg.compiled.fit_steps import end_of_step
from almton_core.linalg.vectors import TINY, generic_direction, norm
from almton_core.verdict.findings import Finding
from almton_core.verdict.fits import NOISE_LEVELS

# The differences' lengths in standard errors, and how often each is used while chi-square falls by GAIN.
WIDTHS, MAX_REPEATS, GAIN = (1.0, 0.25, 0.06), 4, 1e-2
# An axis is cut until its second difference is at most this share of its first.
BENT = 0.3
# A parameter has no say if a move that should change r by two standard errors does less than this share of
# that. Its slope vanishes if the move does more than this many times that.
SATURATED, VANISHING = 0.1, 100.0
# That move is at most this many times the parameter, or its start.
FURTHEST = 1e3
# Along these shares of an error bar, a second difference falls a hundredfold if r is smooth, tenfold at a
# kink, and not at a jump. These factors lie between.
NEARBY, AT_KINK, AT_JUMP = (0.1, 1e-2, 1e-3), 30.0, 3.0
# The multiples of its size at which such a parameter is tried.
ELSEWHERE = (-1.0, 0.0, 0.01, 0.1, 0.3, 0.6, 1.5, 3.0, 10.0, 100.0)


class Search(NamedTuple):
    """The lowest point, and the Jacobian over one standard error."""

    point: Point
    slopes: Slopes | None


def search(problem: Problem, point: Point, found: Survey, widths: tuple[float, ...] = WIDTHS) -> Search:
    wide, slopes = None, found.slopes
    for width in widths:
        for _ in range(MAX_REPEATS):
            before, (point, slopes) = point, _look(problem, point, found, slopes, width)
            if width == widths[0] and slopes is not found.slopes:
                wide = slopes
            if problem.gain(before, point) < GAIN:
                break
    return Search(point, wide)


def _look(problem: Problem, point: Point, found: Survey, guide: Slopes, width: float) -> tuple[Point, Slopes]:
    x, free = point.x, found.free
    if not (0 < free.size <= point.r.size and problem.off_bounds(x)[free].all()):
        return point, guide
    noise = problem.rounding(point, guide)[0]
    units = 1.0 / np.maximum(np.linalg.norm(guide.matrix[free], axis=1), TINY**0.25)
    left, roots, _ = np.linalg.svd(guide.matrix[free] * units[:, None], full_matrices=False)
    axes = np.zeros((free.size, x.size))
    axes[:, free] = left.T * units
    longest = LONGEST_OWN / (np.abs(axes) / problem.sizes(x)).max(axis=1)
    axes *= width * np.minimum(problem.scatter(point, noise) / (roots + TINY), longest)[:, None]
    try:
        samples = sample(problem, point, axes, noise)
        best = problem.lowest(samples.points, samples.values, point)
        shares = np.nan_to_num(BENT * samples.sizes[0] / (samples.sizes[1] + TINY), nan=0.0)
        if width == WIDTHS[0] and shares.min() < 1.0:
            samples = sample(problem, point, samples.axes * np.clip(shares, 0.1, 1.0)[:, None], noise)
            best = problem.lowest(samples.points, samples.values, best)
    # The run did not need these points, so any error there marks an edge.
    except Exception:
        return point, guide
    if (
        not np.isfinite(samples.first).all()
        or (inverse := inverse_of_axes(samples.axes, free, is_turned=True)) is None
    ):
        return best, guide
    matrix, moves = guide.matrix.copy(), np.zeros(x.size, bool)
    matrix[free], moves[free] = (inverse @ samples.first)[free], True
    slopes = Slopes(matrix, FORWARD_ACCURACY if guide.nullity else guide.accuracy, guide.nullity)
    step = problem.model(point, slopes)[0].step(moves, np.zeros(x.size), problem.sizes(x), LONGEST_OWN)
    ends = np.array([end_of_step(x, share * step.step, problem.lower, problem.upper) for share in (1.0, 0.4)])
    return problem.lowest(ends, problem.residuals.probes(ends), best), slopes


def without_say(problem: Problem, point: Point, slopes: Slopes, free: Mask) -> tuple[Mask, Mask, Point]:
    """The free parameters that have levelled off, those whose slope vanishes here, and the lowest sample.

    Only a parameter whose error exceeds its size is sampled.
    """
    x, norms = point.x, np.linalg.norm(slopes.matrix, axis=1)
    wanted = 2.0 * problem.scatter(point, problem.rounding(point, slopes)[0])
    levelled, vanishing, best = np.zeros(x.size, bool), np.zeros(x.size, bool), point
    for j in np.flatnonzero(free & (norms * np.abs(x) < wanted)):
        move = min(wanted / (norms[j] + TINY), FURTHEST * problem.sizes(x)[j])
        points = x + np.outer([move, -move], np.arange(x.size) == j)
        values = problem.residuals.probes(points)
        changes = [change for each in values if (change := norm(each - point.r)) < math.inf]
        levelled[j] = not norms[j] or min(changes, default=math.inf) <= SATURATED * norms[j] * move
        vanishing[j] = min(changes, default=0.0) > max(VANISHING * norms[j] * move, SATURATED * wanted)
        best = problem.lowest(points, values, best)
    return levelled & ~vanishing, vanishing, best


def is_felt_elsewhere(
    problem: Problem, point: Point, levelled: Mask, best: Point, noise: float
) -> tuple[bool, Point]:
    """Whether r changes with one of these parameters at its start or far away, and the lowest sample.

    The point is then on a plateau. Otherwise they may just be idle.
    """
    for j in np.flatnonzero(levelled):
        points = np.repeat(point.x[None], 1 + len(ELSEWHERE), axis=0)
        points[:, j] = problem.x0[j], *(problem.sizes(point.x)[j] * each for each in ELSEWHERE)
        values = problem.residuals.probes(points)
        if any(NOISE_LEVELS * noise < norm(each - point.r) < math.inf for each in values):
            return True, problem.lowest(points, values, best)
    return False, best


def roughness(problem: Problem, point: Point, norms: Array, noise: float) -> Finding | None:
    """A kink or jumps at x, from how the second difference of r falls when the step is cut tenfold."""
    x = point.x
    reach = np.minimum(problem.scatter(point, noise) / (norms + TINY), problem.sizes(x))
    step = reach * generic_direction(x.size) * problem.off_bounds(x)
    ahead, behind = (problem.residuals.probes(x + np.outer(NEARBY, side * step)) for side in (1.0, -1.0))
    bends = np.linalg.norm(ahead + behind - 2.0 * point.r, axis=1)
    falls = [far / near for far, near in pairwise(bends) if near > NOISE_LEVELS * noise]
    if not min(falls, default=math.inf) < AT_KINK:
        return None
    return Finding.JUMPS if min(falls) < AT_JUMP else Finding.KINK


def runaways(problem: Problem, x: Array, errors: Array) -> Mask:
    """The parameters that have grown tenfold, with errors larger still: the data set them no limit."""
    return (np.abs(x) > 10.0 * problem.typical) & (errors > np.abs(x))
