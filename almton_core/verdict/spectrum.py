"""Splitting the directions at x into soft and stiff ones, by the Hessian scaled to a unit diagonal.

    an eigenvector v is soft if its eigenvalue is at most  SOFT + the Hessian's error along v + scatter

`scatter` allows for a larger error where a slightly negative eigenvalue shows one.
The soft directions are the Hessian's null space and its negative curvature, as far as its error lets one
tell. The Hessian says nothing of whether f rises along them, so `null_space` asks values of f. In the stiff
directions, Newton's steps can be trusted.
"""

from collections.abc import Callable

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.spectrum import absolute_product, lowest_eigenpairs, shifted_solver
from almton_core.linalg.vectors import EPS, TINY, dot, generic_direction, largest
from almton_core.models.model import Model
from almton_core.verdict.curvature import hessian_errors
from almton_core.verdict.scales import CLEARLY, FAINT, Scales, free_part

# Beyond a condition number of 1 / SOFT, half the digits of a Newton step are lost.
SOFT = 1e-8
# The soft directions that are searched one by one. Further ones count only through mixtures.
MOST_SOFT = 12
# Its square is far above the rounding of an eigenvalue of zero.
NULL_SHIFT = 1e-5
# The inverse of a Hessian with unit diagonal is larger than this if that is singular within its error.
LARGEST_INVERSE = 1e3


def is_clearly_definite(model: Model) -> bool:
    """By one step of inverse iteration, which costs far less than the eigenvalues."""
    if (solve := model.hessian_solver) is None:
        return False
    roots = np.sqrt(np.abs(model.hessian.diagonal()))
    return largest(roots * solve(roots * generic_direction(roots.size))) < LARGEST_INVERSE


class Split:
    """Eigenvalues and eigenvectors (rows) from the lowest up. The first `count`, at least one, are soft.

    `units` scales the variables. `stiffest` is the largest rise that the Hessian gives a step as long as x is
    large. `is_singular` says that the lowest eigenvalue is zero within its error, and `curves_down` that it
    is negative beyond that.

    A unit diagonal hides a variable that is flat by itself, as in x^4. `by_size` scales by the sizes instead.
    """

    def __init__(
        self, scales: Scales, model: Model, noise: float, count: int | None = None, *, by_size: bool = False
    ) -> None:
        self.model, size, H = model, scales.size(model.x), model.hessian
        self.stiffest, gain = largest(absolute_product(H, size) * size), scales.gain(model)
        # A variable with less effect on f than this is not scaled up, since its row of H is all error. With
        # the first term, a variable whose whole effect is FAINT gets an eigenvalue of at most SOFT.
        underflow = TINY / EPS * max(1.0, largest(size)) ** 2
        least_effect = max(FAINT / SOFT * noise, scales.accuracy * min(self.stiffest, gain), underflow)
        least_effect = max(least_effect, self.stiffest) if by_size else least_effect
        self.units = size / np.sqrt(np.maximum(np.abs(H.diagonal()) * size**2, least_effect))
        scaled = H.scaled(self.units)
        self._free_units, self._n = free_part(model, self.units), size.size
        if model.free is not None:
            # The held variables get an eigenvalue above any that the free ones can have.
            self._n = int(model.free.sum())
            scaled = scaled.restricted(model.free, np.full(size.size, 2.0 * self._n))
        self._scaled = scaled
        values, vectors = lowest_eigenpairs(scaled, min(MOST_SOFT, self._n))
        self.values, self.vectors = values[: self._n], vectors[: self._n]

        errors = np.maximum(
            self.vectors**2 @ (hessian_errors(scales, model) * self.units**2), scales.accuracy
        )
        # Errors scatter zero eigenvalues to both sides, so a slightly negative one shows how large they are.
        scatter = min(CLEARLY * max(0.0, -self.values[0]), SOFT**0.5)
        is_soft = self.values <= SOFT + errors + scatter
        self.is_singular = bool(abs(self.values[0]) <= SOFT + errors[0] + scatter)
        # If none is soft, the lowest failed the strict test. Those near it cannot be told apart from it.
        is_soft = is_soft if is_soft.any() else self.values <= 2.0 * self.values[0]
        self.count = count or int(np.flatnonzero(is_soft).max(initial=0)) + 1
        lowest = self.soft[0] / scales.relative_length(self.soft[0], model.x)
        self.curves_down = dot(lowest, H @ lowest) < -(SOFT + errors[0]) * max(self.stiffest, gain)
        # The shift makes the matrix definite. It is far below any stiff eigenvalue, so it hardly changes a
        # solve.
        self._solve = shifted_solver(scaled, max(-2.0 * self.values[0], scales.accuracy * SOFT**0.25))

    @property
    def has_stiff(self) -> bool:
        return self.count < self._n

    @property
    def soft(self) -> Array:
        """The soft directions, as rows in the units of x."""
        return self._free_units * self.vectors[: self.count]

    @property
    def stiff(self) -> tuple[Array, Array] | None:
        """The stiff directions s with s . H s = 1, and H s, as rows. None unless they are all known."""
        if len(self.vectors) < self._n:
            return None
        vectors, roots = self.vectors[self.count :], np.sqrt(self.values[self.count :, None])
        return self._free_units * vectors / roots, vectors * roots / self.units

    def soft_part(self, step: Array) -> Array:
        part: Array = self.vectors[: self.count].dot(step / self.units).dot(self.soft)
        return part

    def solve_stiff(self, gradient: Array) -> Array:
        """The inverse of the Hessian in the stiff directions, times a vector."""
        soft, scaled = self.vectors[: self.count], self._free_units * gradient
        step = self._solve(scaled - soft.dot(scaled).dot(soft))
        return self._free_units * (step - soft.dot(step).dot(soft)) if self.has_stiff else 0.0 * step

    def solve_in_range(self, gradient: Array) -> Array:
        """The same for a null space too large to know: (H + s)^-1 H (H + s)^-1 is next to zero on it."""
        solve = shifted_solver(self._scaled, NULL_SHIFT)
        return np.asarray(self._free_units * solve(self._scaled @ solve(self._free_units * gradient)))

    def widen_until(self, is_confirmed: Callable[[Solve], bool]) -> bool:
        """Count ever more directions as soft, until the stiff ones pass the test or none are left.

        False if the known eigenvectors run out first. Of a large sparse Hessian only the lowest are computed.
        """
        while self.count < len(self.vectors):
            self.count = min(self.count + 1 + self.count // 4, len(self.vectors))
            if is_confirmed(self.solve_stiff):
                return True
        return not self.has_stiff
