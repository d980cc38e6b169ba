"""Derivatives where their formulas are not finite.

What is undefined at x alone is 0 / 0 there. It is the mean of its values at x + h and x - h, or is
extrapolated from one side. h is that at which the estimate changes least: truncation falls with h, and
cancellation grows. What is undefined around x too has a dead branch, and needs strong zeros: zero times
anything is zero. They would also hide a 0 / 0, so with them x counts as singular if any node has more
undefined entries there than beside it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, TINY, all_finite, generic_direction, typical_size
from almton_core.oracles.graph.nodes import Node, ancestry
from almton_core.oracles.graph.points import AtPoint, beside, count_undefined
from almton_core.problem.scope import current_scope, generic_step

# The relative lengths h that are tried in turn, and the one for a derivative that has no limit.
LENGTHS, USUAL = [1e-2 / 7.0**k for k in range(10)], 1e-4
# On a bound, where a slope may be infinite at every iterate, only so many are tried.
FEW = 4
# The weights of the values at h, 2h and 3h with which a parabola through them gives that at x.
EXTRAPOLATION = 3.0, -3.0, 1.0
# A change that has fallen by this factor from one length to the next is truncation, not rounding.
TRUNCATION = 25.0
# A derivative has a limit if it changes by less than this share between two lengths.
SETTLED = 1e-2
# Over this share of h, the second difference of a smooth function is 1e-10 of it. Above CLEAN is rounding.
JITTER, CLEAN = 1e-5, 1e-7
# Below this length, an error of EPS / h^2 would pass for a feature of f. A special function's may be smooth.
NARROWEST = (EPS / SETTLED) ** 0.5

# A derivative at one point, as a function of one direction for each order beyond the first.
Derivative: TypeAlias = Callable[..., Array]
# The points from which it is estimated, each with its weight.
Formula: TypeAlias = list[tuple[float, Array]]


class Limits:
    """`stage(order, strong_zeros)` evaluates an order. `moved_off` says that one was taken around a point.

    `holds` says whether the graph is still that of the function at a point.
    """

    def __init__(self, x: Node, stage: Callable[[int, bool], Any]) -> None:
        self._x, self._stage = x, stage
        self.strong_zeros = self.moved_off = False
        self.holds: Callable[[Array], bool] = lambda _: True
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
            sample, points = self._sample(order, x, strong), [(1.0, x)]
            if not (all_finite(sample) and not (strong and self._is_singular(order, x))):
                # On a bound a derivative may truly be infinite, as a root's is, or that of x log x. Unless it
                # has a finite limit, the model deals with that.
                is_steep = is_on_bound and bool(np.isinf(sample).any())
                points = self._around(order, x, strong, needs_limit=is_steep or (is_on_bound and not strong))
                self.moved_off |= bool(points)
                points = points or ([(1.0, x)] if is_steep else [])
            if points:
                self.strong_zeros |= strong
                return _weighted([(weight, self._stage(order, strong).at(point)) for weight, point in points])
        return _weighted([(1.0, self._stage(order, self.strong_zeros).at(x))])

    def _around(self, order: int, x: Array, strong: bool, *, needs_limit: bool) -> Formula:
        """Empty if the derivative is not finite nearby. Only the variables in the 0 / 0 move."""
        involved = ~np.isfinite(self._sample(order, x, False)[: x.size])
        size = USUAL * typical_size(x) * (involved if involved.any() else 1.0)
        steps = generic_step(x, size), generic_step(x, -size), abs(generic_step(x, size))
        finite = [step for step in steps if all_finite(self._sample(order, x + step, strong))]
        if not (
            usable := [step / USUAL for step in finite if self.holds(x + step)]
            or [each / USUAL for each in finite]
        ):
            return []
        ahead, box = usable[0], current_scope().box
        is_two_sided = any(np.array_equal(each, -ahead) for each in usable)

        def formula(h: float) -> Formula:
            if is_two_sided:
                return [(0.5, x + h * ahead), (0.5, x - h * ahead)]
            return [(weight, x + k * h * ahead) for k, weight in enumerate(EXTRAPOLATION, 1)]

        def estimate(h: float) -> Any:
            points = formula(h)
            if box is not None and not all(box.contains(point) for _, point in points):
                return np.nan
            return sum(weight * self._sample(order, point, strong) for weight, point in points)

        def is_rounded(h: float, size: Array) -> bool:
            # From one side, since the errors of two may cancel.
            before, middle, after = (
                self._sample(order, x + h * (1.0 + k * JITTER) * ahead, strong) for k in (-1, 0, 1)
            )
            return not (np.abs(before - 2.0 * middle + after) <= CLEAN * size).all()

        lengths = LENGTHS[:FEW] if needs_limit else LENGTHS
        if (length := _best_length(estimate, is_rounded, lengths)) is not None:
            return formula(length)
        return [] if needs_limit else [(1.0 / len(finite[:2]), x + step) for step in finite[:2]]


def _best_length(
    estimate: Callable[[float], Any], is_rounded: Callable[[float, Array], bool], lengths: list[float]
) -> float | None:
    """None if there is no limit. Each entry is judged by the largest that it has been."""
    best, least, last_change = None, SETTLED, np.inf
    size, last = np.zeros(()), None
    for longer, h in pairwise([np.nan, *lengths]):
        # The longest may leave the domain of f.
        if not np.isfinite(found := estimate(h)).all():
            last = None
            continue
        size = np.maximum(size, np.abs(found))
        if last is not None:
            change = float(np.max(np.abs(found - last) / (size + TINY)))
            if change < least:
                best = h if TRUNCATION * change <= last_change else longer
                least = change
            elif best is not None and is_rounded(h, size):
                break
            elif change > SETTLED and h > NARROWEST:
                # The longer lengths may have stepped over a narrow feature of f. If so, it settles anew.
                least = SETTLED
            last_change = change
        last = found
    return best


def _weighted(parts: list[tuple[float, Derivative]]) -> Derivative:
    if len(parts) == 1:
        return parts[0][1]
    return lambda *directions: np.asarray(sum(weight * part(*directions) for weight, part in parts))
