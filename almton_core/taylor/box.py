"""Lower and upper limits on the variables."""

import numpy as np
from numpy.typing import NDArray

from almton_core.arrays import Array


class Box:
    """Flat limits, each of which may be infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.fixed = lower, upper, lower == upper

    def contains(self, x: Array) -> bool:
        return not ((x < self.lower) | (x > self.upper)).any()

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

    def held(self, x: Array, gradient: Array) -> NDArray[np.bool_]:
        """The variables that sit on a bound with the gradient pushing them outwards."""
        held: NDArray[np.bool_] = (x == self.lower) & (gradient > 0.0) | (x == self.upper) & (gradient < 0.0)
        return held | self.fixed

    def inward(self, x: Array, step: Array) -> Array:
        """The step, turned to the roomier side and cut to fit wherever it would leave the box."""
        above, below = self.upper - x, x - self.lower
        turned = np.where(above >= below, 1.0, -1.0) * np.minimum(
            np.abs(step), 0.5 * np.maximum(above, below)
        )
        return np.where((step < above) & (-step < below), step, turned)
