"""Finding the step of a difference: short enough for f to look smooth, long enough to clear its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from almton_core.arrays import EPS, TINY, Array, all_finite

# Each trial changes the step by up to LEAP, so together they span over 20 decades.
MAX_TRIALS, LEAP = 12, 128.0
# A fourth difference adds up 16 errors of one value. This leaves room for underestimated noise.
NOISE_BAND = 64.0
# The relative error at which a step is good enough, in units of the best that the precision allows.
TRUNCATION_SLACK, ROUNDING_SLACK = 64.0, 4.0
# A shorter step that makes f look this much rougher has reached noise that was not measured.
# That holds only if f was nearly smooth: a long step can skip whole periods and look fair by chance.
ROUGHER, NEARLY_SMOOTH = 8.0, 1e-3
# Where f changes at all, no step goes beyond this share of the variable's size (or of 1).
LONGEST = 0.125


def power_of_two(step: float) -> float:
    """The nearest power of two, which can be added to x without rounding."""
    return math.ldexp(1.0, round(math.log2(max(step, TINY))))


@dataclass(frozen=True, slots=True)
class Stencil:
    """f along one axis, as the odd and even parts of f(x + t) - f(x) at t = step and t = 2 step."""

    step: float
    odd: float
    even: float
    far_odd: float
    far_even: float

    @property
    def slope(self) -> float:
        """The first derivative, to fourth order in the step."""
        return (8.0 * self.odd - self.far_odd) / (6.0 * self.step)

    @property
    def curvature(self) -> float:
        """The second derivative, to fourth order in the step."""
        return (16.0 * self.even - self.far_even) / (6.0 * self.step) / self.step

    def roughness(self, noise: float) -> float:
        """About (step / L)^2, where L is the length over which f changes shape. Zero within noise."""
        third, fourth = abs(self.far_odd - 2.0 * self.odd), abs(self.far_even - 4.0 * self.even)
        if not math.isfinite(third + fourth):
            return math.inf
        band, even = NOISE_BAND * noise, abs(self.even) + noise + TINY
        skew = third / (abs(self.odd) + even) if third > band else 0.0
        return max(fourth / even if fourth > band else 0.0, skew * skew)


def find_stencil(
    change: Callable[[float], float], position: float, size: float, noise: float, precision: float
) -> Stencil:
    """A good stencil for `change(t)` = f(x + t) - f(x), which is NaN outside the domain."""
    best_error = math.sqrt(precision)
    shortest, longest = 4.0 * precision * abs(position), LONGEST * max(size, 1.0)
    step = power_of_two(2.0 * math.sqrt(best_error) * size)
    faint: Stencil | None = None
    rough: tuple[float, Stencil] | None = None
    too_long = math.inf
    for _ in range(MAX_TRIALS):
        stencil = _sample(change, step)
        roughness = stencil.roughness(noise + EPS * abs(stencil.far_odd))
        level = stencil.odd == stencil.even == 0.0
        if faint is None and rough is not None and (level or _met_noise(rough[0], roughness)):
            break
        if roughness > TRUNCATION_SLACK * best_error:
            if rough is None or roughness < rough[0]:
                rough = roughness, stencil
            too_long = step
            step /= min(LEAP, max(2.0, math.sqrt(roughness / best_error) / 2.0))
        else:
            bar = noise / (ROUNDING_SLACK * best_error)
            if abs(stencil.even) >= bar or (step >= longest and (abs(stencil.odd) >= bar or not noise)):
                return stencil
            faint = stencil
            step *= min(LEAP, 2.0 * math.sqrt(bar / (abs(stencil.even) + TINY)))
            step = min(step, 2.0 * longest) if abs(stencil.odd) >= bar else step
        if faint is not None and too_long < math.inf:
            if too_long <= 2.0 * faint.step:
                break
            step = math.sqrt(faint.step) * math.sqrt(too_long)
        step = power_of_two(step)
        if step < shortest:
            break
    return faint or (stencil if rough is None else rough[1])


def _met_noise(before: float, after: float) -> bool:
    return before < NEARLY_SMOOTH and after > ROUGHER * before


def _sample(change: Callable[[float], float], step: float) -> Stencil:
    parts = []
    for t in (2.0 * step, step):
        ahead = change(t)
        behind = math.nan if math.isnan(ahead) else change(-t)
        if math.isnan(behind):
            return Stencil(step, math.nan, math.nan, math.nan, math.nan)
        parts += [0.5 * (ahead - behind), 0.5 * (ahead + behind)]
    return Stencil(step, *parts[2:], *parts[:2])


def first_difference(
    sample: Callable[[float], Any], centre: Any, step: float, longest: float, precision: float, weights: Any
) -> tuple[Any, float]:
    """The derivative at 0 of a vector or matrix `sample(t)`, and the step that gave it.

    `sample` returns None outside the domain, and so does this if no step fits inside. Entries are
    compared after multiplying by `weights`.
    """

    def magnitude(values: Any) -> float:
        return float(abs(values if weights is None else values * weights).max())

    tolerance = precision ** (1 / 3)
    noise = precision * magnitude(centre)
    best: tuple[float, Any, float] = math.inf, None, step
    for _ in range(MAX_TRIALS):
        step = power_of_two(step)
        ahead = sample(step)
        behind = None if ahead is None else sample(-step)
        if behind is None:
            if best[1] is not None:
                break
            step, longest = step / LEAP, 0.0
            continue
        rise = ahead - behind
        odd, even = magnitude(rise) + TINY, magnitude(ahead + behind - 2.0 * centre)
        bend = min(even / odd, 1.0) ** 2 if even > NOISE_BAND * noise else 0.0
        error = bend + noise / odd
        if _met_noise(best[0], error):
            break
        if best[1] is None or error < best[0]:
            best = error, rise / (2.0 * step), step
        if error <= tolerance / TRUNCATION_SLACK:
            break
        if bend > noise / odd:
            step, longest = step / min(LEAP, max(4.0, math.sqrt(bend) / tolerance)), 0.0
        elif 2.0 * step <= longest:
            step = min(longest, step * LEAP * LEAP)
        else:
            break
    return best[1], best[2]


def inside_domain(formula: Callable[[Array], Array], steps: Array) -> Array:
    """A difference formula at the first of steps, steps / 4, ... at which it is finite."""
    for trial in range(MAX_TRIALS):
        if all_finite(result := formula(steps * 0.25**trial)):
            break
    return result
