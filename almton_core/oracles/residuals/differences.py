"""The Jacobian from differences of the residuals, with a step for each variable that is checked and kept."""

import math
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices
from almton_core.linalg.vectors import EPS, TINY, largest, norm, typical_size
from almton_core.taylor.residuals import Residuals
from almton_core.taylor.scope import current_scope

# The step of the four-point formula as a share of the variable, and a forward step as a share of that.
STEP, FORWARD = 2e-5, 1e-3
# A variable beyond this size may be an offset, such as a date, which says nothing of the right step.
OFFSET = 1e4
# A forward difference below this share of the largest has lost half of its digits.
FAINT = 1e-5
# A step that was searched for is searched for again once its slope has changed by this factor.
STALE = 30.0
# A step is good if the third difference is below the first share of the first difference. It may reach the
# second if it is within this factor of what the curvature explains: the formula takes that part off.
CLEAN, CURVED, EXPLAINED = 3e-8, 3e-6, 30.0
# A search changes the step by this factor, this often each way, and up to this share of the variable or 1.
LEAP, MAX_LEAPS, LONGEST = 30.0, 10, 0.05
# Above this roughness a difference does not tell which way the better steps lie.
MEANINGLESS = 0.1
# No step is shorter than this share of its variable: a few roundings.
SHORTEST = 4.0 * EPS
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
    """A Jacobian, the relative error of each column, and the noise in each residual."""

    jacobian: Array
    errors: Array
    noise: Array
    columns: dict[int, Column]


class _Lesson(NamedTuple):
    """For a variable whose size proved no guide: its two steps, and the largest slope that they found."""

    step: float
    forward: float
    slope: float


class Differences:
    """Serves one fit. The column of a variable that equal bounds fix is zero."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        self._learnt: dict[int, _Lesson] = {}
        self._is_first = True

    def forward(self, x: Array, r: Array) -> Array:
        """The Jacobian to about half the digits, in n calls unless a step has to be searched for."""
        box, steps = current_scope().box, STEP * FORWARD * typical_size(x)
        for j, lesson in self._learnt.items():
            steps[j] = max(lesson.forward, SHORTEST * abs(x[j]))
        points = x + np.diag(steps if box is None else box.inward(x, steps))
        steps = points.diagonal() - x
        if steps.all():
            changes = self._residuals.rows(points) - r
        else:
            changes = np.zeros((x.size, r.size))
            changes[steps != 0.0] = self._residuals.rows(points[steps != 0.0]) - r
        sizes = np.abs(changes).max(axis=1).tolist()
        least = FAINT * max([STEP * FORWARD * norm(r), *filter(math.isfinite, sizes)])
        for j, step in enumerate(steps.tolist()):
            if j in self._learnt:
                expected = self._learnt[j].slope * abs(step)
                is_sound = expected / STALE <= sizes[j] <= expected * STALE
            else:
                is_sound = least < sizes[j] < math.inf and not (self._is_first and abs(x[j]) > OFFSET)
            if step and not is_sound:
                self._learnt.pop(j, None)
                [first] = self._columns(x, r, np.array([j]), self._steps(x)[[j]])
                column = self._searched(x, r, j, first)
                if column is not first or not least < sizes[j] < math.inf:
                    self._learn(j, column)
                changes[j], steps[j] = column.differences[0], column.step
        self._is_first = False
        steps[steps == 0.0] = 1.0
        jacobian: Array = changes.T / steps
        return jacobian

    def accurate(self, x: Array, r: Array) -> Sample:
        """The Jacobian to about ten digits, in 3n calls unless a step has to be searched for."""
        box, columns = current_scope().box, {}
        movable = np.arange(x.size) if box is None else np.flatnonzero(~box.fixed)
        for j, first in zip(
            movable.tolist(), self._columns(x, r, movable, self._steps(x)[movable]), strict=True
        ):
            columns[j] = self._searched(x, r, j, first)
            if columns[j] is not first:
                self._learn(j, columns[j])
        # The third differences of the straightest column are the nearest to pure noise.
        thirds = [column.differences[2] for column in columns.values() if 0.0 < column.size < math.inf]
        noise = np.abs(min(thirds, key=norm, default=0.0 * r)) / THIRD_DIFFERENCE + EPS * np.abs(r)
        jacobian, errors, level = np.zeros((x.size, r.size)), np.zeros(x.size), norm(noise)
        for j, column in columns.items():
            jacobian[j] = column.differences[0] / column.step
            if column.size > 0.0:
                left = column.roughness * (column.bend if column.is_curved else 1.0 / THIRD_DIFFERENCE)
                errors[j] = min(max(left, level / column.size), 1.0)
        return Sample(jacobian.T, errors, noise, columns)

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

    def _steps(self, x: Array) -> Array:
        steps = STEP * typical_size(x)
        for j, lesson in self._learnt.items():
            steps[j] = max(lesson.step, SHORTEST * abs(x[j]))
        return steps

    def _learn(self, j: int, column: Column) -> None:
        # The best forward step is to the central one as the fourth root of that one's error.
        is_noisy = not column.is_good and column.size > 0.0
        step, share = abs(column.step), min(column.roughness**0.25, 1.0) if is_noisy else FORWARD
        self._learnt[j] = _Lesson(step, share * step, largest(column.differences[0]) / step)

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
        box, here, is_sided = current_scope().box, x[chosen], np.zeros(chosen.size, bool)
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
