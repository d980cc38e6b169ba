"""The Jacobian from differences of the residuals, with a step for each variable that is checked and kept."""

import math
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.linalg.compiled.fit_axes import SHORTEST, forward_points, forward_slopes
from almton_core.linalg.vectors import EPS, TINY, largest, norm, typical_size
from almton_core.taylor.residuals import Residuals

# The step of the four-point formula as a share of the variable, and a forward step as a share of that.
STEP, FORWARD = 2e-5, 1e-3
# A variable beyond this size may be an offset, such as a date, which says nothing of the right step.
OFFSET = 1e4
# A step is good if the third difference is below the first share of the first difference. It may reach the
# second if it is within this factor of what the curvature explains: the formula takes that part off.
CLEAN, CURVED, EXPLAINED = 3e-8, 3e-6, 30.0
# A search changes the step by this factor, this often each way, and up to this share of the variable or 1.
LEAP, MAX_LEAPS, LONGEST = 30.0, 10, 0.05
# Above this roughness a difference does not tell which way the better steps lie.
MEANINGLESS = 0.1
# The root of the sum of the squared weights of a third difference.
THIRD_DIFFERENCE = math.sqrt(20.0)
# From the changes at 1, -1 and 2 steps, or at 1, 2 and 3 on one side: the first three differences at x.
_BOTH_SIDES = np.array([[1.0, -1 / 3, -1 / 6], [1.0, 1.0, 0.0], [-3.0, -1.0, 1.0]])
_ONE_SIDE = np.array([[3.0, -1.5, 1 / 3], [-5.0, 4.0, -1.0], [3.0, -3.0, 1.0]])


class Column(NamedTuple):
    """The residuals along one variable: their change over `step`, and their first three differences.

    `size` is the norm of the first. `bend` and `roughness` are those of the others, as shares of it.
    """

    step: float
    change: Array
    differences: Array
    size: float
    bend: float
    roughness: float

    @property
    def is_curved(self) -> bool:
        return self.roughness <= min(CURVED, EXPLAINED * self.bend * self.bend)

    @property
    def is_good(self) -> bool:
        return self.roughness <= CLEAN or self.is_curved


class Sample(NamedTuple):
    """A Jacobian, and the noise in each residual."""

    jacobian: Array
    noise: Array
    columns: dict[int, Column]


class Differences:
    """Serves one fit. The column of a variable that equal bounds fix is zero."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        # For each variable whose size proved no guide: its two steps, and the largest slope that they found.
        self._central, self._forward, self._slopes = np.zeros((3, residuals.lower.size))
        self._slopes.fill(math.nan)
        self._is_first = True

    def forward(self, x: Array, r: Array, wanted: Mask | None = None) -> Array:
        """The Jacobian's transpose to about half the digits, in n calls unless a step has to be searched for.

        In a fit with bounds, the rows that are not `wanted` can be left zero.
        """
        residuals, largest_plain = self._residuals, OFFSET if self._is_first else math.inf
        points = forward_points(x, STEP * FORWARD, self._forward, residuals.lower, residuals.upper)
        if wanted is not None:
            points[~wanted] = x
        if residuals.box is None or (moved := points.diagonal() != x).all():
            slopes = residuals.rows(points, inside=True)
        else:
            slopes = np.zeros((x.size, r.size))
            slopes[moved] = residuals.rows(points[moved], inside=True)
        faint, doubtful, is_any = forward_slopes(
            points, slopes, x, r, STEP * FORWARD, self._slopes, largest_plain
        )
        for j in np.flatnonzero(doubtful).tolist() if is_any else ():
            self._central[j], self._forward[j], self._slopes[j] = 0.0, 0.0, math.nan
            [first] = self._columns(x, r, np.array([j]), self.steps(x)[[j]])
            column = self._searched(x, r, j, first)
            if column is not first or faint[j]:
                self._learn(j, column)
            slopes[j] = column.differences[0] / column.step
        self._is_first = False
        return slopes

    def accurate(self, x: Array, r: Array) -> Sample:
        """The Jacobian to about ten digits, in 3n calls unless a step has to be searched for."""
        box, columns = self._residuals.box, {}
        movable = np.arange(x.size) if box is None else np.flatnonzero(~box.fixed)
        for j, first in zip(
            movable.tolist(), self._columns(x, r, movable, self.steps(x)[movable]), strict=True
        ):
            columns[j] = self._searched(x, r, j, first)
            if columns[j] is not first:
                self._learn(j, columns[j])
        # The third differences of the straightest column are the nearest to pure noise.
        thirds = [column.differences[2] for column in columns.values() if 0.0 < column.size < math.inf]
        noise = np.abs(min(thirds, key=norm, default=0.0 * r)) / THIRD_DIFFERENCE + EPS * np.abs(r)
        jacobian = np.zeros((x.size, r.size))
        for j, column in columns.items():
            jacobian[j] = column.differences[0] / column.step
        return Sample(jacobian.T, noise, columns)

    def curvature(self, x: Array, r: Array, weights: Array, sample: Sample) -> Array:
        """The weighted sum of the residuals' Hessians, in one more call for each pair of variables."""
        matrix, order = np.zeros((x.size, x.size)), np.array([*sample.columns], np.intp)
        steps = np.array([column.step for column in sample.columns.values()])
        changes = np.array([column.change for column in sample.columns.values()])
        for k, (j, column) in enumerate(sample.columns.items()):
            matrix[j, j] = column.differences[1].dot(weights) / column.step / column.step
            if k:
                points = np.repeat(x[None], k, axis=0)
                points[:, j] += column.step
                points[np.arange(k), order[:k]] += steps[:k]
                mixed = (self._residuals.rows(points) - r - column.change - changes[:k]).dot(weights)
                matrix[j, order[:k]] = matrix[order[:k], j] = mixed / steps[:k] / column.step
        return matrix

    def steps(self, x: Array) -> Array:
        """A step for each variable over which the residuals are all but straight, yet change visibly."""
        learnt = np.maximum(self._central, SHORTEST * np.abs(x))
        return np.where(self._central > 0.0, learnt, STEP * typical_size(x))

    def _learn(self, j: int, column: Column) -> None:
        # The best forward step is to the central one as the fourth root of that one's error.
        is_noisy = not column.is_good and column.size > 0.0
        step, share = abs(column.step), min(column.roughness**0.25, 1.0) if is_noisy else FORWARD
        self._central[j], self._forward[j] = step, share * step
        self._slopes[j] = largest(column.differences[0]) / step

    def _searched(self, x: Array, r: Array, j: int, first: Column) -> Column:
        """The smoothest column among longer steps, which clear noise, and shorter ones."""
        best, position = first, abs(x[j])
        if first.is_good:
            return first
        is_long = first.size != 0.0 and not first.roughness > EXPLAINED * first.bend * first.bend
        for factor in (1.0 / LEAP, LEAP) if is_long else (LEAP, 1.0 / LEAP):
            last, step = first, abs(first.step)
            for _ in range(MAX_LEAPS):
                # What did not change at all over one step will not over a shorter one.
                is_level = not last.differences.any()
                wanted = step * factor * (factor if is_level else 1.0)
                wanted = min(max(wanted, SHORTEST * position), LONGEST * max(position, 1.0))
                if wanted == step or (is_level and factor < 1.0):
                    break
                [last], step = self._columns(x, r, np.array([j]), np.array([wanted])), wanted
                if last.is_good:
                    return last
                if last.roughness < best.roughness or (math.isnan(best.size) and last.size >= 0.0):
                    best = last
                elif best.roughness < MEANINGLESS:
                    break
            if best is not first and best.roughness < MEANINGLESS:
                break
        return best

    def _columns(self, x: Array, r: Array, chosen: Indices, steps: Array) -> list[Column]:
        """Beside a bound or an edge of the domain, all the samples lie on the inner side."""
        box, here, is_sided = self._residuals.box, x[chosen], np.zeros(chosen.size, bool)
        if box is not None:
            above, below = box.upper[chosen] - here, here - box.lower[chosen]
            is_sided = np.minimum(above, below) < 3.0 * steps
            inward = np.copysign(np.minimum(steps, np.maximum(above, below) / 4.0), above - below)
            steps = np.where(is_sided, inward, steps)
        steps = (here + steps) - here
        multiples = np.where(is_sided[:, None], [1.0, 2.0, 3.0], [1.0, -1.0, 2.0])
        changes = self._changes(x, r, chosen, steps[:, None] * multiples)
        columns, rounding = [], EPS * norm(r) + TINY
        for k, step in enumerate(steps.tolist()):
            column = _column(step, changes[k], _ONE_SIDE if is_sided[k] else _BOTH_SIDES, rounding)
            if (
                math.isnan(column.size)
                and not is_sided[k]
                and (inside := np.isfinite(changes[k]).all(1)).any()
            ):
                step = -step if inside[1] else step
                sided = self._changes(x, r, chosen[[k]], step * np.array([[1.0, 2.0, 3.0]]))[0]
                column = _column(step, sided, _ONE_SIDE, rounding)
            columns.append(column)
        return columns

    def _changes(self, x: Array, r: Array, chosen: Indices, moves: Array) -> Array:
        points = np.repeat(x[None], moves.size, axis=0)
        points[np.arange(moves.size), chosen.repeat(3)] += moves.ravel()
        return (self._residuals.rows(points) - r).reshape(chosen.size, 3, r.size)


def _column(step: float, changes: Array, weights: Array, rounding: float) -> Column:
    differences = weights.dot(changes)
    size, second, third = map(norm, differences)
    if not step:
        # The bounds are within a few roundings of each other.
        return Column(TINY**0.25, changes[0], differences, 0.0, math.inf, math.inf)
    if not 0.0 < size < math.inf:
        return Column(step, changes[0], differences, size and math.nan, math.inf, math.inf)
    return Column(step, changes[0], differences, size, second / size, (third + rounding) / size)
