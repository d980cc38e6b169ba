"""What a test problem is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from almton_core.arrays import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A function of a flat float64 vector and its derivatives, each returning new data.

    `hess` returns a dense array, and `third` an (n, n, n) array or a `ThirdDerivative`. `minimizer` is
    the point that a run aims at, where there is just one.
    """

    name: str
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hess: Callable[[Array], Array]
    third: Callable[[Array], Any]
    minimizer: Array | None = None


@dataclass(frozen=True, eq=False)
class Landscape:
    """A problem in two variables with the rectangle from which it is started."""

    problem: Problem
    x_range: tuple[float, float]
    y_range: tuple[float, float]

    def grid(self, points: int) -> Array:
        """The points x points starts, edges included, as rows. x varies fastest."""
        x, y = np.meshgrid(np.linspace(*self.x_range, points), np.linspace(*self.y_range, points))
        return np.column_stack([x.ravel(), y.ravel()])


Partials = Callable[[float, float], tuple[float, ...]]


def planar(
    name: str,
    value: Callable[[float, float], float],
    first: Partials,
    second: Partials,
    third: Partials,
    minimizer: tuple[float, float] | None = None,
) -> Problem:
    """A problem from its distinct partials (x, y), (xx, xy, yy) and (xxx, xxy, xyy, yyy).

    They are given Python floats, on which arithmetic is several times faster than on NumPy's scalars.
    """

    def hessian(point: Array) -> Array:
        xx, xy, yy = second(*point.tolist())
        return np.array((xx, xy, xy, yy)).reshape(2, 2)

    def tensor(point: Array) -> Array:
        xxx, xxy, xyy, yyy = third(*point.tolist())
        return np.array((xxx, xxy, xxy, xyy, xxy, xyy, xyy, yyy)).reshape(2, 2, 2)

    return Problem(
        name,
        lambda point: value(*point.tolist()),
        lambda point: np.array(first(*point.tolist())),
        hessian,
        tensor,
        None if minimizer is None else np.array(minimizer),
    )
