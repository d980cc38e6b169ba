"""Noticing a long run that keeps heading one way, so that it can leap ahead.

Short steps in a straight line come from a Hessian that overstates a valley's curvature, as differences do,
or from a tail such as exp(-x), where each of Newton's steps is as long as the last.
"""

from collections.abc import Iterator
from itertools import count

from almton_core import Array
from almton_core.linalg.vectors import dot, norm

# The moves in one leg of a run: enough for a zigzag across a valley to average out.
LEG = 10
# Two legs head the same way if the cosine between them is above this.
STRAIGHT = 0.99


class Heading:
    """The last leg of a run, and where the present one began."""

    def __init__(self, x: Array) -> None:
        self._start, self._last_leg, self._moves = x, 0.0 * x, 0

    def leaps(self, x: Array, step: Array, sizes: Array) -> Iterator[Array] | None:
        """Note an accepted step from x. At the end of a second leg in line, ever longer steps along it."""
        self._moves += 1
        if self._moves % LEG:
            return None
        leg = x + step - self._start
        before, now = self._last_leg / sizes, leg / sizes
        self._start, self._last_leg = x + step, leg
        if not dot(before, now) > STRAIGHT * norm(before) * norm(now):
            return None
        return (step + 2.0**doublings * leg for doublings in count())
