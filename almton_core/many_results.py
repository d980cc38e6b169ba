"""What `multistart` returns: the results in order, the best one, and the distinct minima."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import overload

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.vectors import EPS, typical_size
from almton_core.result import Result

# A run may be this many Newton steps from its minimizer: at the bottom of x^k it is k - 1.
NEWTON_STEPS = 10.0
# Beyond this share of a variable's size, the step shows a singular Hessian and not a distance.
FURTHEST = 1e-2
# Points closer than this share of the starts' spread, or than these roundings of x, are one point.
SPREAD_SHARE, ROUNDINGS = 1e-8, 1e3 * EPS
MINIMA_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimizer that `count` runs reached. `indices` lists them, from the lowest, which gives x."""

    x: Array
    fun: float
    count: int
    indices: tuple[int, ...] = field(repr=False)


class MultistartResult(Sequence[Result]):
    """One result for each start, in the order of the starts."""

    def __init__(self, results: list[Result], starts: Array) -> None:
        self._results, self._starts = results, starts

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self._results[index]

    @property
    def best(self) -> Result:
        """The lowest successful result. If there is none, the lowest failure: check its `success`."""
        return min(self._results, key=lambda result: (not result.success, math.isnan(result.fun), result.fun))

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct points at which runs succeeded, lowest first."""
        ranked = sorted((result.fun, index) for index, result in enumerate(self._results) if result.success)
        if not ranked:
            return []
        order = [index for _, index in ranked]
        points = np.array([self._results[index].x.ravel() for index in order])
        spread = np.ptp(self._starts[order].reshape(points.shape), axis=0)
        radii = np.array([_uncertainty(self._results[index], spread) for index in order])
        leaders: list[int] = []
        groups: list[list[int]] = []
        for row, index in enumerate(order):
            same = (np.abs(points[leaders] - points[row]) <= radii[leaders] + radii[row]).all(axis=1)
            if same.any():
                groups[int(same.argmax())].append(index)
            else:
                leaders.append(row)
                groups.append([index])
        return [Minimum(self[group[0]].x, self[group[0]].fun, len(group), tuple(group)) for group in groups]

    def __repr__(self) -> str:
        minima = self.minima
        converged = sum(each.count for each in minima)
        lines = [f"{converged} of {len(self)} starts converged. Distinct minima: {len(minima)}"]
        if minima:
            lines.append(f"{'fun':>16}  {'count':>5}  x")
        for each in minima[:MINIMA_SHOWN]:
            point = np.array2string(each.x.ravel(), precision=6, threshold=6, max_line_width=200)
            lines.append(f"{each.fun:16.9g}  {each.count:5}  {point}")
        if len(minima) > MINIMA_SHOWN:
            lines.append(f"and {len(minima) - MINIMA_SHOWN} more, in .minima")
        failures = [result for result in self._results if not result.success]
        for status, count in Counter(result.status for result in failures).most_common():
            first = next(result for result in failures if result.status == status)
            lines.append(f"{count} ended with {status.name}. The first: {first.message}")
        return "\n".join(lines)


def _uncertainty(result: Result, spread: Array) -> Array:
    """How far each variable may be from the minimizer that the run was approaching."""
    x, gradient, hessian = result.x.ravel(), result.jac.ravel(), as_symmetric(result.hess)
    # A variable on a bound is exactly there, whatever its slope and curvature.
    if not (free := np.ravel(result.get("active_mask", 0)) == 0).all():
        gradient, hessian = np.where(free, gradient, 0.0), hessian.restricted(free, np.ones(x.size))
    solve = hessian.factorize()
    # A singular Hessian leaves only its diagonal to go by.
    step = gradient / typical_size(hessian.diagonal()) if solve is None else solve(gradient)
    reach = np.fmin(NEWTON_STEPS * np.abs(step), FURTHEST * np.maximum(spread, typical_size(x)))
    radius: Array = reach + SPREAD_SHARE * spread + ROUNDINGS * np.abs(x)
    return radius
