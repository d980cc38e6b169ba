"""What `multistart` returns: the results in order, the best one, and the distinct minima."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.vectors import EPS, typical_size
from almton_core.result import Result, Status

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


class Ends(NamedTuple):
    """Where the runs of a batch ended, with Newton's steps from there, so that no result has to be built."""

    x: Array
    fun: Array
    success: Mask
    steps: Array

    @staticmethod
    def of(columns: dict[str, Any], others: dict[int, Result]) -> "Ends":
        """From a batch's table, and the results of the starts that it has left to single runs."""
        count = len(columns["x"])
        steps = np.einsum("ijk,ik->ij", np.nan_to_num(columns["hess_inv"]), columns["jac"].reshape(count, -1))
        success = columns["status"] == Status.CONVERGED
        return Ends(columns["x"].reshape(count, -1).copy(), columns["fun"].copy(), success, steps).updated(
            others
        )

    def updated(self, results: dict[int, Result]) -> "Ends":
        for index, result in results.items():
            self.x[index], self.fun[index], self.success[index] = result.x.ravel(), result.fun, result.success
            self.steps[index] = _newton_step(result) if result.success else math.nan
        return self


class MultistartResult(Sequence[Result]):
    """One result for each start, in the order of the starts."""

    def __init__(self, results: Sequence[Result], starts: Array, ends: Ends | None = None) -> None:
        self._results, self._starts = results, starts
        if ends is not None:
            self._ends = ends

    def __getstate__(self) -> dict[str, Any]:
        return {"_results": list(self._results), "_starts": self._starts}

    @cached_property
    def _ends(self) -> Ends:
        x, steps = np.empty((2, len(self), self._starts[0].size))
        return Ends(x, np.empty(len(self)), np.empty(len(self), bool), steps).updated(
            dict(enumerate(self._results))
        )

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return list(self._results[index]) if isinstance(index, slice) else self._results[index]

    @property
    def best(self) -> Result:
        """The lowest successful result. If there is none, the lowest failure: check its `success`."""
        return self[int(np.lexsort((self._ends.fun, ~self._ends.success))[0])]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct points at which runs succeeded, lowest first."""
        ends = self._ends
        order = np.flatnonzero(ends.success)
        if not (order := order[np.argsort(ends.fun[order], kind="stable")]).size:
            return []
        points, minima = ends.x[order], []
        spread = np.ptp(self._starts[order].reshape(points.shape), axis=0)
        # How far each variable may be from the minimizer that its run was approaching.
        reach = np.fmin(
            NEWTON_STEPS * np.abs(ends.steps[order]), FURTHEST * np.maximum(spread, typical_size(points))
        )
        radii = reach + SPREAD_SHARE * spread + ROUNDINGS * np.abs(points)
        while order.size:
            same = (np.abs(points - points[0]) <= radii + radii[0]).all(axis=1)
            group = tuple(order[same].tolist())
            minima.append(Minimum(self[group[0]].x, self[group[0]].fun, len(group), group))
            order, points, radii = order[~same], points[~same], radii[~same]
        return minima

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
        failures = [self[int(index)] for index in np.flatnonzero(~self._ends.success)]
        for status, count in Counter(result.status for result in failures).most_common():
            first = next(result for result in failures if result.status == status)
            lines.append(f"{count} ended with {status.name}. The first: {first.message}")
        return "\n".join(lines)


def _newton_step(result: Result) -> Array:
    x, gradient, hessian = result.x.ravel(), result.jac.ravel(), as_symmetric(result.hess)
    # A variable on a bound is exactly there, whatever its slope and curvature.
    if not (free := np.ravel(result.get("active_mask", 0)) == 0).all():
        gradient, hessian = np.where(free, gradient, 0.0), hessian.restricted(free, np.ones(x.size))
    solve = hessian.factorize()
    # A singular Hessian leaves only its diagonal to go by.
    return gradient / typical_size(hessian.diagonal()) if solve is None else solve(gradient)
