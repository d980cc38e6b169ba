"""Lower and upper limits on the variables."""

import numpy as np
from numpy.typing import NDArray

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import typical_size

# A distance from zero at which the first three derivatives of a root do not yet overflow.
NEXT_TO_NOTHING = 1e-100
# A share of a variable's size that is several steps of a difference.
OFF_BOUND = 1e-3


class Box:
    """Flat limits, each of which may be infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.fixed = lower, upper, lower == upper
        self.has_fixed = bool(self.fixed.any())

    @classmethod
    def if_finite(cls, lower: Array, upper: Array) -> "Box | None":
        """None if they limit nothing."""
        return cls(lower, upper) if lower.max() > -np.inf or upper.min() < np.inf else None

    def without_fixed(self, gradient: Array) -> Array:
        """A variable that cannot move is no part of the problem, whatever the slope in it."""
        return np.where(self.fixed, 0.0, gradient) if self.has_fixed else gradient

    def contains(self, x: Array) -> bool:
        return not ((x < self.lower) | (x > self.upper)).any()

    def admits(self, x: Array, step: Array) -> bool:
        """Whether the step from x crosses no bound."""
        return not ((step < self.lower - x) | (step > self.upper - x)).any()

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def after(self, x: Array, step: Array) -> Array:
        """x + step, exactly on each bound that the step reaches."""
        inside = self.clip(x + step)
        return np.where(
            step <= self.lower - x, self.lower, np.where(step >= self.upper - x, self.upper, inside)
        )

    def sides(self, x: Array) -> NDArray[np.int_]:
        """-1 for each variable on its lower bound, 1 on its upper, and otherwise 0."""
        return np.where(x == self.lower, -1, x == self.upper)

    def touches(self, x: Array) -> bool:
        """Whether some variable is on a bound."""
        return bool(self.sides(x).any())

    def held(self, x: Array, gradient: Array) -> Mask:
        """The variables that sit on a bound with the gradient pushing them outwards."""
        held: Mask = (x == self.lower) & (gradient > 0.0) | (x == self.upper) & (gradient < 0.0)
        held |= self.fixed
        return held

    def just_inside(self, x: Array) -> Array:
        """x, with each variable that is on a bound moved off it by next to nothing."""
        return self.clip(x - self.sides(x) * np.maximum(np.spacing(np.abs(x)), NEXT_TO_NOTHING))

    def well_inside(self, x: Array) -> Array:
        """The same, by enough to leave room for differences."""
        return self.clip(x - OFF_BOUND * self.sides(x) * np.minimum(typical_size(x), self.upper - self.lower))

    def fences(self, way: Array) -> bool:
        """Whether a bound lies somewhere along this way."""
        return bool(((way > 0.0) & (self.upper < np.inf) | (way < 0.0) & (self.lower > -np.inf)).any())

    def inward(self, x: Array, step: Array) -> Array:
        """The step, turned to the roomier side and cut to fit wherever it would leave the box."""
        above, below = self.upper - x, x - self.lower
        turned = np.where(above >= below, 1.0, -1.0) * np.minimum(
            np.abs(step), 0.5 * np.maximum(above, below)
        )
        return np.where((step < above) & (-step < below), step, turned)
