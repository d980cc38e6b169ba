"""Finding the step of a difference: short enough for f to look smooth, long enough to clear its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from almton_core.linalg.vectors import EPS, TINY
from almton_core.oracles.differences.edges import is_wall
from almton_core.oracles.precision import OFFSET

# Each trial changes the step by up to LEAP, so together they span over 20 decades.
MAX_TRIALS, LEAP = 12, 128.0
# A fourth difference adds up 16 errors of one value. This leaves room for underestimated noise.
NOISE_BAND = 64.0
# The relative error at which a step is good enough, in units of the best that the precision allows.
TRUNCATION_SLACK, ROUNDING_SLACK = 64.0, 4.0
# The first figure for a run that saves calls. Its Hessian still has five digits, and its gradient ten.
WIDE_SLACK = 1024.0
# A shorter step that makes f look this much rougher has reached noise that was not measured.
# That holds only if f was nearly smooth: a long step can skip whole periods and look fair by chance.
ROUGHER, NEARLY_SMOOTH = 8.0, 1e-3
# Where f changes at all, no step goes beyond this share of the variable's size (or of 1).
LONGEST = 0.125
# A step that starts beyond this for a large variable may pass over the shape of f, so it is confirmed.
TRUSTED = 2.0**-8
# The confirming steps are at most these shares of it. They share no period with it or each other.
CLOSE_UPS = (0.00483, 0.000113)
# What a confirming step finds may differ by this share.
AGREEMENT = 1e-3
# Where no step can be shorter, this roughness still tells a curve from noise.
RESOLVED = 1e-2
# A one-sided difference has larger errors, so its step must be this many times the central one.
ONE_SIDED_GAIN = 8.0
# A sample that is this many times f has lost as many of its digits.
SWAMPED = 1e3
# The steps that are tried among jumps, as shares of the variable. Further off, an ODE may turn stiff.
WIDE_SHARES = (2e-3, 8e-3, 3e-2)


def power_of_two(step: float) -> float:
    """The nearest power of two, which can be added to x without rounding."""
    return math.ldexp(1.0, round(math.log2(max(step, TINY))))


def first_step(size: float, precision: float) -> float:
    """The best step for an f that changes shape over this length."""
    return power_of_two(2.0 * precision**0.25 * size)


@dataclass(frozen=True, slots=True)
class Stencil:
    """f along one axis, as the odd and even parts of f(x + t) - f(x) at t = step and t = 2 step.

    If `side` is 1 or -1, f was sampled only on that side of x and extrapolated to the other.
    """

    step: float
    odd: float
    even: float
    far_odd: float
    far_even: float
    side: int = 0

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
    change: Callable[[float], float],
    position: float,
    size: float,
    noise: float,
    precision: float,
    slack: float,
) -> Stencil:
    """A good stencil for `change(t)` = f(x + t) - f(x), which is NaN outside the domain.

    Its truncation error may be `slack` times the least that the precision allows.
    """
    axis = _Axis(cache(change), position, size, noise, precision, slack)
    central = axis.unswamped(0)
    if central.clear or not (side := axis.open_side(central.too_long)):
        return central.stencil
    sided = axis.unswamped(side)
    longer = sided.stencil.step >= ONE_SIDED_GAIN * central.stencil.step
    return sided.stencil if sided.smooth and (longer or not central.smooth) else central.stencil


def across_jumps(change: Callable[[float], float], size: float, jumps: float) -> Stencil | None:
    """A plain central stencil over which the curvature outweighs the jumps. None beside an edge."""
    for share in WIDE_SHARES:
        ahead, behind = change(step := share * size), change(-step)
        if not ahead + behind < NOISE_BAND * jumps / 4.0:
            break
    odd, even = 0.5 * (ahead - behind), 0.5 * (ahead + behind)
    return Stencil(step, odd, even, 2.0 * odd, 4.0 * even) if math.isfinite(even) else None


def chord(change: Callable[[float], float], side: int, size: float) -> Stencil:
    """In place of the infinite slope that a root has on its bound. NaN unless f rises off the bound."""
    step = first_step(size, EPS)
    rise = change(side * step)
    odd = side * rise if rise > 0.0 else math.nan
    return Stencil(step, odd, 0.0, 2.0 * odd, 0.0, side)


@dataclass(frozen=True, slots=True)
class _Outcome:
    """The best stencil of a search. It is clear if it is smooth and also stands well above the noise."""

    stencil: Stencil
    smooth: bool
    clear: bool
    too_long: float


@dataclass(frozen=True, slots=True)
class _Axis:
    """f along one variable, and the searches for its step."""

    change: Callable[[float], float]
    position: float
    size: float
    noise: float
    precision: float
    slack: float

    @property
    def unit_step(self) -> float:
        """The best step for an f that changes shape over a length of 1."""
        return first_step(1.0, self.precision)

    @property
    def shortest(self) -> float:
        """A few roundings of the variable."""
        return power_of_two(2.0 * self.precision * abs(self.position))

    def unswamped(self, side: int) -> _Outcome:
        """A size that was only a guess can be so large that the samples round away f itself."""
        found = self.confirmed(side)
        excess = found.stencil.even * self.precision / (self.noise + TINY)
        is_guess = SWAMPED * abs(self.position) < self.size and self.noise > TINY / EPS
        if not (found.clear and is_guess and SWAMPED < excess < math.inf):
            return found
        size = max(abs(self.position), found.stencil.step / math.sqrt(excess) / self.unit_step)
        return replace(self, size=size).confirmed(side)

    def confirmed(self, side: int) -> _Outcome:
        """Search from the variable's size, and again from close up if that size was only an offset."""
        first = first_step(self.size, self.precision)
        found = self.search(side, first)
        if self.size <= OFFSET or first <= TRUSTED:
            return found
        span = min(found.stencil.step, LEAP * self.unit_step) / self.shortest
        t, closer = (max(round(share * span), 1) * self.shortest for share in CLOSE_UPS)
        looks = (side * t, side * closer) if side else (t, -closer)
        if t >= found.stencil.step or all(self.predicts(found.stencil, each) for each in looks):
            return found
        close = self.search(side, t, found.stencil.step)
        # Noise that was not measured also fails to agree, but it shows no smooth curve close up.
        signal = abs(close.stencil.odd) + abs(close.stencil.even)
        finest = close.stencil.step <= self.shortest and close.stencil.roughness(self.noise) < RESOLVED
        return close if (close.smooth or finest) and AGREEMENT * signal > self.noise else found

    def predicts(self, stencil: Stencil, t: float) -> bool:
        """Whether f at a much shorter step is where the stencil puts it."""
        linear, square = stencil.slope * t, 0.5 * stencil.curvature * t * t
        allowed = NOISE_BAND * self.noise + AGREEMENT * (abs(linear) + abs(square))
        return abs(self.change(t) - linear - square) <= allowed

    def open_side(self, too_long: float) -> int:
        """The side away from an edge that the step `too_long` met, or 0 if there is no such side."""
        if too_long == math.inf:
            return 0
        for side in (1, -1):
            inside = abs(self.change(2.0 * side * too_long))
            beyond, halfway = self.change(-2.0 * side * too_long), partial(self.change, -side * too_long)
            if math.isfinite(inside) and is_wall(beyond, inside + self.noise, halfway):
                return side
        return 0

    def search(self, side: int, step: float, too_long: float = math.inf) -> _Outcome:
        best_error, noise = math.sqrt(self.precision), self.noise
        longest, step = LONGEST * max(self.size, 1.0), power_of_two(step)
        faint: Stencil | None = None
        rough: tuple[float, Stencil] | None = None
        leapt = False
        for trial in range(2 * MAX_TRIALS):
            stencil = _sample_side(self.change, step, side) if side else _sample(self.change, step)
            roughness = stencil.roughness(noise + EPS * abs(stencil.far_odd))
            level = stencil.odd == stencil.even == 0.0
            # Fall back on a longer step, unless that left the domain.
            if not faint and rough and rough[0] < math.inf and (level or met_noise(rough[0], roughness)):
                break
            if roughness > self.slack * best_error:
                if rough is None or roughness < rough[0]:
                    rough = roughness, stencil
                too_long = step
                if step <= self.shortest:
                    break
                # Aim well within the slack, but if possible not so short that the curvature sinks into the
                # noise.
                least = math.sqrt(2.0 * roughness / best_error / self.slack)
                clear = math.sqrt(abs(stencil.even) * ROUNDING_SLACK * best_error / (2.0 * noise + TINY))
                step /= min(LEAP, max(2.0, least, min(clear, math.sqrt(roughness / best_error) / 2.0)))
            else:
                bar = noise / (ROUNDING_SLACK * best_error)
                curved = abs(stencil.even) >= bar and not (level and step < self.unit_step)
                if curved or (step >= longest and (abs(stencil.odd) >= bar or not noise)):
                    return _Outcome(stencil, True, True, too_long)
                faint = stencil
                step *= LEAP if level else min(LEAP, 2.0 * math.sqrt(bar / (abs(stencil.even) + TINY)))
                step = min(step, 2.0 * longest) if abs(stencil.odd) >= bar else step
                if trial and step * LEAP < self.unit_step and abs(stencil.even) <= NOISE_BAND * noise:
                    # The variable's size said nothing of its unit. If 1 is too long, bisection follows.
                    step, leapt = self.unit_step, True
            if faint is not None and too_long < math.inf:
                if too_long <= 2.0 * faint.step:
                    break
                middle = math.sqrt(faint.step) * math.sqrt(too_long)
                step = middle if rough is not None else min(max(step, 2.0 * faint.step), middle)
            if trial + 1 >= MAX_TRIALS and not leapt:
                break
            step = max(power_of_two(step), self.shortest)
        best = faint or (stencil if rough is None else rough[1])
        return _Outcome(best, faint is not None, False, too_long)


def met_noise(before: float, after: float) -> bool:
    """Whether a shorter step, which took the roughness from `before` to `after`, was too short."""
    return before < NEARLY_SMOOTH and after > ROUGHER * before


def _sample(change: Callable[[float], float], step: float) -> Stencil:
    parts = []
    for t in (2.0 * step, step):
        ahead = change(t)
        behind = math.nan if math.isnan(ahead) else change(-t)
        if math.isnan(behind):
            return Stencil(step, math.nan, math.nan, math.nan, math.nan)
        parts += [0.5 * (ahead - behind), 0.5 * (ahead + behind)]
    return Stencil(step, parts[2], parts[3], parts[0], parts[1])


def _sample_side(change: Callable[[float], float], step: float, side: int) -> Stencil:
    """The stencil of the quartic through x and four samples on one side of it."""
    a, b, c, d = (change(side * k * step) for k in (1, 2, 3, 4))
    near, far = 10.0 * (b - a) - 5.0 * c + d, 45.0 * b - 40.0 * a - 24.0 * c + 5.0 * d
    odd, far_odd = 0.5 * side * (a - near), 0.5 * side * (b - far)
    return Stencil(step, odd, 0.5 * (a + near), far_odd, 0.5 * (b + far), side)
