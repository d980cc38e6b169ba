"""The first difference of a gradient or Hessian that the user supplied, and the search for its step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import TINY
from almton_core.oracles.differences.edges import JUMP
from almton_core.oracles.differences.stencils import step_along
from almton_core.oracles.differences.steps import (
    LEAP,
    MAX_TRIALS,
    NOISE_BAND,
    TRUNCATION_SLACK,
    TRUSTED,
    met_noise,
    power_of_two,
)
from almton_core.oracles.precision import OFFSET

# The steps that confirm a difference, in roundings of the variable, and the share by which it may differ.
CLOSE_UPS, AGREEMENT = (4096.0, 64.0, 4.0), 1e-2
# A step is refined until its truncation error is this many times the least that the precision allows.
REFINED = 16.0
# The first step counts as at least this many roundings, so that small variables are not moved too far.
COARSEST_GRAIN = 16.0


class Difference(NamedTuple):
    """A derivative (None if no step fits in the domain), its relative error, and how it was sampled.

    It is faint if rounding was its only error and a much longer step would have been better.
    """

    derivative: Any
    error: float
    step: float
    side: int
    faint: bool = False


def first_difference(
    sample: Callable[[Array], Any],
    x: Array,
    centre: Any,
    d: Array,
    size: Array,
    precision: float,
    weights: Any,
    side: int = 0,
) -> Difference:
    """The derivative along d of a vector or matrix `sample`, which is `centre` at x.

    `sample` returns None outside the domain. Entries are compared after multiplying by `weights`.
    With a `side` of 1 or -1, it is sampled only there.
    """
    first, longest = (precision ** (1 / 3) * step_along(d, s) for s in (size, np.maximum(size, 1.0)))
    large = (size > OFFSET) & (d != 0.0)
    doubtful = bool((first * np.abs(d[large]) > TRUSTED).any())
    # The step that moves a large variable by one rounding, unless d has next to no part in those.
    grain = min(precision * step_along(d * large, size), first / COARSEST_GRAIN) if large.any() else 0.0
    slanted = bool(grain and (np.count_nonzero(d) > 1 or np.abs(d).max() != 1.0))
    if slanted and not doubtful:
        first = max(first, CLOSE_UPS[0] * grain)
    line = _Line(lambda t: sample(x + t * d), centre, precision, weights, grain, slanted)
    search = line.confirmed if doubtful else line.search
    found = search(side, first, longest)
    if not side and found.error > precision ** (1 / 3) / TRUNCATION_SLACK and line.open_side:
        sided = search(line.open_side, first, longest)
        return sided if sided.error < found.error else found
    return found


@dataclass
class _Line:
    """The supplied derivative along a line. A search notes the side away from an edge that it meets."""

    sample: Callable[[float], Any]
    centre: Any
    precision: float
    weights: Any
    grain: float
    slanted: bool
    open_side: int = 0

    def magnitude(self, values: Any) -> float:
        return float(abs(values if self.weights is None else values * self.weights).max())

    def confirmed(self, side: int, first: float, longest: float) -> Difference:
        """The result of a search, unless much shorter steps agree with each other on another one."""
        found = self.search(side, first, longest)
        for roundings in CLOSE_UPS:
            step = power_of_two(roundings * self.grain)
            if step >= found.step:
                continue
            close = self.slope(side, step)
            # Samples that underflow to zero confirm nothing.
            if close is None or not (size := self.magnitude(close)):
                continue
            noise = NOISE_BAND * self.precision * self.magnitude(self.centre) / step
            miss = math.inf if found.derivative is None else self.magnitude(close - found.derivative) - noise
            if miss <= size * self.precision ** (1 / 3) / TRUNCATION_SLACK:
                break
            if miss <= AGREEMENT * size:
                found = self.refined(found) or found
                # The rounding of x inside the user's function explains a miss of one grain.
                if miss <= size * max(1.0 / roundings, 2.0 * found.error):
                    break
            elif better := self.refined(Difference(close, 0.0, step, side)):
                return better
        return found

    def refined(self, found: Difference) -> Difference | None:
        """The difference at the step that its truncation error calls for, or None if it is not smooth.

        The search cannot see that error where the samples are odd about x, as a gradient is at a minimum.
        """
        half, size = self.slope(found.side, 0.5 * found.step), self.magnitude(found.derivative)
        if half is None or not (gap := self.magnitude(half - found.derivative)) < AGREEMENT * size:
            return None
        error, target = gap / size, REFINED * self.precision ** (2 / 3)
        if error <= target:
            return found
        step = power_of_two(max(found.step * math.sqrt(target / error), self.shortest(found.step, error)))
        slope = self.slope(found.side, step) if step < found.step else None
        # Truncation accounts for a change of 4 / 3 of the gap. Much more than that is noise.
        if slope is not None and self.magnitude(slope - found.derivative) <= 2.0 * gap:
            return Difference(slope, error * (step / found.step) ** 2, step, found.side)
        return found._replace(error=error)

    def shortest(self, step: float, truncation: float) -> float:
        """Along a slant, x + t d is rounded, at a cost of grain / t. Below this step, that cost leads."""
        balanced = (self.grain * step * step / truncation) ** (1 / 3) if self.slanted else 0.0
        return max(balanced, 2.0 * self.grain)

    def slope(self, side: int, step: float) -> Any:
        pair = self.pair(side, step)
        return None if pair is None else (pair[0] - pair[1]) / (2.0 * step)

    def pair(self, side: int, step: float) -> tuple[Any, Any] | None:
        """The changes at step and -step. With a side, the other side's comes from a parabola."""
        ahead, behind = (self.sample(k * step) for k in ((side, 2 * side) if side else (1, -1)))
        if ahead is None or behind is None:
            self.open_side = self.open_side or (behind is None) - (ahead is None)
            return None
        ahead, behind = ahead - self.centre, behind - self.centre
        if side:
            behind = behind - 3.0 * ahead
        return (behind, ahead) if side < 0 else (ahead, behind)

    def search(self, side: int, step: float, longest: float) -> Difference:
        tolerance = self.precision ** (1 / 3)
        noise = self.precision * self.magnitude(self.centre)
        best = Difference(None, math.inf, step, side)
        for trial in range(MAX_TRIALS):
            step = power_of_two(step)
            if (pair := self.pair(side, step)) is None:
                if best.derivative is not None or step <= self.grain:
                    break
                step, longest = max(step / LEAP, self.grain), 0.0
                continue
            rise = pair[0] - pair[1]
            odd, even = self.magnitude(rise) + TINY, self.magnitude(pair[0] + pair[1])
            bend = min(even / odd, 1.0) ** 2 if even > NOISE_BAND * noise else 0.0
            if bend > 0.5:
                ahead, behind = map(self.magnitude, pair)
                self.open_side = (behind > JUMP * ahead) - (ahead > JUMP * behind)
            # A step that changes nothing may be too short, even where there is no noise to go by.
            rounding = max(noise / odd, float(odd == TINY and 2.0 * step <= longest))
            error = bend + rounding
            if met_noise(best.error, error):
                break
            if best.derivative is None or error < best.error:
                faint = not bend and rounding > REFINED * tolerance**2
                best = Difference(rise / (2.0 * step), error, step, side, faint)
            if error <= tolerance / TRUNCATION_SLACK:
                break
            if bend > rounding:
                floor = self.shortest(step, bend)
                shorter = max(step / min(LEAP, max(4.0, math.sqrt(bend) / tolerance)), floor)
                if 2.0 * shorter > step:
                    break
                step, longest = shorter, 0.0
            elif 2.0 * step <= longest:
                # After a few leaps, the variable's size said nothing of its unit.
                step = longest if trial > 2 else min(longest, step * LEAP * LEAP)
            else:
                break
        return best
