"""The cubic's minimizer within a box: pin the variables that cross a bound, and solve for the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.vectors import typical_size
from almton_core.taylor.box import Box
from almton_core.taylor.certificate import Certificate
from almton_core.taylor.cubic import Cubic

# Each round pins every variable that crosses, so few are needed. The last one's step is cut to the box.
MAX_ROUNDS = 8


def restricted(matrix: SymmetricMatrix, free: Any, gradient: Array, x: Array) -> SymmetricMatrix:
    """The matrix for the free variables. Each other gets a positive diagonal entry in its own units."""
    stiffness = np.abs(matrix.diagonal()) + np.abs(gradient) / typical_size(x)
    return matrix.restricted(free, np.where((stiffness > 0.0) & (stiffness < np.inf), stiffness, 1.0))


def pinned(
    cubic: Cubic, found: Certificate, x: Array, box: Box, local_min: Callable[[Cubic], Certificate | str]
) -> Certificate | str:
    """A step within the box that lowers the cubic, from its unconstrained minimizer; or else an outcome.

    A failure makes the strategy raise sigma, and as that grows the step becomes the projected gradient's.
    """
    low, high = box.lower - x, box.upper - x
    step, solve, free = found.step, found.solve, np.ones(x.size, bool)
    for _ in range(MAX_ROUNDS):
        if not (crosses := (step < low) | (step > high)).any():
            break
        free &= ~crosses
        pins = np.where(free, 0.0, np.clip(step, low, high))
        slope = cubic.gradient(pins)
        rest = local_min(
            Cubic(slope * free, restricted(cubic.hessian(pins), free, slope, x), cubic.T.restricted(free))
        )
        if isinstance(rest, str):
            break
        step, solve = np.where(free, rest.step, pins), rest.solve
    if free.all():
        return found
    # Pins that pull against each other can raise the cubic. The first bound on the way is then still of use.
    share = np.where(found.step > high, high, np.where(found.step < low, low, found.step))
    first = np.where(share == found.step, 1.0, share / found.step)
    short = np.where(first == first.min(), share, first.min() * found.step)
    value, step = min(
        ((cubic.value(each), each) for each in (np.clip(step, low, high), short)), key=lambda pair: pair[0]
    )
    return Certificate(step, -value, solve) if value < 0.0 else "undecided"
