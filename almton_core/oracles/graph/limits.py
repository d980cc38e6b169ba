"""Derivatives where their formulas are not finite.

What is undefined at x alone is 0 / 0 there. It is the mean of its values at x + h and x - h, for the shortest
h that cancellation allows. What is undefined around x too has a dead branch, and needs strong zeros: zero
times anything is zero. They would also hide a 0 / 0, so with them x counts as singular if any node has more
undefined entries there than beside it.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import all_finite, generic_direction, typical_size
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.points import AtPoint, beside, count_undefined
from almton_core.problem.scope import current_scope, generic_step

# The relative lengths h that are tried in turn, and the one for a derivative that has no limit.
LENGTHS, USUAL = [1e-2 / 7.0**k for k in range(10)], 1e-4
# Over this share of h, the second difference of a smooth function is 1e-10 of it. Any more is rounding.
JITTER = 1e-5
# The share of rounding that is accepted: in general, and at the longest h, where there is no better.
CLEAN, USABLE = 1e-7, 1e-3
# A derivative has a limit if it changes by less than this share between the last two lengths.
SETTLED = 1e-2

# A derivative at one point, as a function of one direction for each order beyond the first.
Derivative: TypeAlias = Callable[..., Array]


class Limits:
    """`stage(order, strong_zeros)` evaluates an order. `moved_off` says that one was taken around a point."""

    def __init__(self, x: Node, stage: Callable[[int, bool], Any]) -> None:
        self._x, self._stage = x, stage
        self.strong_zeros = self.moved_off = False
        # For each order: the counts of undefined entries, and their values at the last generic point.
        self._undefined: dict[int, tuple[AtPoint, list[Any]]] = {}

    def at(self, order: int, x: Array) -> Derivative:
        if (strong := self.strong_zeros) and self._is_singular(order, x):
            return self._limit(order, x)
        plain, limit = self._stage(order, strong).at(x), None

        def derivative(*directions: Array) -> Array:
            nonlocal limit
            result: Array = (limit or plain)(*directions)
            if limit is None and not all_finite(result):
                limit = self._limit(order, x)
                return limit(*directions)
            return result

        return derivative

    def _is_singular(self, order: int, x: Array) -> bool:
        if order not in self._undefined:
            nodes = ancestry(self._stage(order, True).outputs)
            # Sums and products only pass on what is undefined.
            counts = [count_undefined(node) for node in nodes if node.op.weight > 1.0 or node.op.flops]
            self._undefined[order] = AtPoint(self._x, counts, strong_zeros=True), [0] * len(counts)
        count, lasting = self._undefined[order]
        if (here := count(x)) == lasting or not any(here):
            return False
        self._undefined[order] = count, (lasting := count(beside(x)))
        return any(own > usual for own, usual in zip(here, lasting, strict=True))

    def _sample(self, order: int, x: Array, strong: bool) -> Array:
        result: Array = self._stage(order, strong).at(x)(*[generic_direction(x.size)] * (order - 1))
        return result

    def _limit(self, order: int, x: Array) -> Derivative:
        is_on_bound = (box := current_scope().box) is not None and box.touches(x)
        for strong in (True,) if self.strong_zeros else (False, True):
            sample, points = self._sample(order, x, strong), [x]
            # On a bound a derivative may truly be infinite, as a root's is. The model takes its limit.
            is_steep = is_on_bound and np.isinf(sample).any()
            if not is_steep and not (all_finite(sample) and not (strong and self._is_singular(order, x))):
                # There, what is not a number may be an infinite slope too, as that of x log x.
                points = [] if is_on_bound and not strong else self._around(order, x, strong)
                self.moved_off |= bool(points)
            if points:
                self.strong_zeros |= strong
                return _mean([self._stage(order, strong).at(point) for point in points])
        return _mean([self._stage(order, self.strong_zeros).at(x)])

    def _around(self, order: int, x: Array, strong: bool) -> list[Array]:
        """Up to two points at which the derivative is finite. Only the variables in the 0 / 0 move."""
        involved = ~np.isfinite(self._sample(order, x, False)[: x.size])
        size = typical_size(x) * (involved if involved.any() else 1.0)

        def finite_points(h: float) -> list[Array]:
            steps = generic_step(x, h * size), generic_step(x, -h * size), abs(generic_step(x, h * size))
            return list(islice((x + s for s in steps if all_finite(self._sample(order, x + s, strong))), 2))

        if not (points := finite_points(USUAL)):
            return []
        direction = (points[0] - x) / USUAL
        return finite_points(_shortest(lambda h: self._sample(order, x + h * direction, strong))) or points


def _shortest(sample: Callable[[float], Array]) -> float:
    """The last length before rounding shows. Each entry is judged by the largest that it has been."""
    best, size = USUAL, np.zeros(())
    accepted: list[Array] = []
    for h in LENGTHS:
        before, middle, after = (sample(h * (1.0 + k * JITTER)) for k in (-1, 0, 1))
        # The longest may leave the domain of f.
        if not accepted and not all_finite(middle):
            continue
        size = np.maximum(size, np.abs(middle))
        if not (np.abs(before - 2.0 * middle + after) <= (CLEAN if accepted else USABLE) * size).all():
            return best
        best = h
        accepted.append(middle)
    return (
        best if len(accepted) > 1 and (np.abs(accepted[-1] - accepted[-2]) <= SETTLED * size).all() else USUAL
    )


def _mean(sides: list[Derivative]) -> Derivative:
    first, last = sides[0], sides[-1]
    return first if first is last else lambda *directions: 0.5 * (first(*directions) + last(*directions))
