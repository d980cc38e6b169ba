"""A symmetric matrix that is known only by its products, in memory for a fixed number of vectors."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.blas import daxpy

from almton_core.arrays import Array
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.once import once
from almton_core.linalg.vectors import EPS, dot, generic_direction, norm

# The relative residual of a solve for the final tests, which need only the size of Newton's step.
ROUGH_RESIDUAL = 1e-2
# The lowest eigenvalue is known well enough once its error bound is below this share of it.
EIGENVALUE_SHARE = 0.25
# That bound is looked at once in this many steps.
STEPS_PER_LOOK = 5
# No direction of negative curvature is looked for whose part in the start vector is below this share of a
# typical one's. The chance of so small a part is about the same figure.
HIDDEN_SHARE = 1e-3
# Curvature below this share of the largest is lost in the rounding of Lanczos's recurrence.
ROUNDING = 1e3 * EPS


class Descent(NamedTuple):
    """Where conjugate gradients ended: `step` with its `image` under the matrix, and the same for the `first`
    direction. `down` is a direction of negative curvature with its image, if that is what ended them."""

    step: Array
    image: Array
    first: tuple[Array, Array]
    down: tuple[Array, Array] | None


def conjugate_gradients(
    product: Callable[[Array], Array],
    b: Array,
    shift: float,
    residual: float,
    limit: int,
    inverse: Array | None = None,
) -> Descent:
    """Solve (A + shift I) s = b, to this relative residual. `inverse` is the diagonal of a preconditioner."""
    step, rest = np.zeros(b.size), b.copy()
    direction = b.copy() if inverse is None else inverse * b
    square = dot(b, direction)
    goal, first, down, count = residual**2 * square, (step, step), None, 0
    while square > goal and count < limit:
        image, count = product(direction), count + 1
        first = (b if inverse is None else direction.copy(), image.copy()) if count == 1 else first
        curvature = dot(direction, image) + (shift * dot(direction, direction) if shift else 0.0)
        if not curvature > 0.0:
            down = (direction, image) if curvature <= 0.0 and count > 1 else None
            break
        length = square / curvature
        daxpy(direction, step, a=length)
        daxpy(image, rest, a=-length)
        if shift:
            daxpy(direction, rest, a=-length * shift)
        preconditioned = rest if inverse is None else inverse * rest
        square, before = dot(rest, preconditioned), square
        direction *= square / before
        direction += preconditioned
    return Descent(step, b - rest - shift * step, first, down)


class ProductMatrix(SymmetricMatrix):
    """Each solve, and the search for the lowest eigenvalue, takes at most `limit()` products.

    So "definite" means only that no negative curvature was found, and the diagonal is one typical entry.
    With `units` that balance the matrix, all of that is done for diag(units) A diag(units).
    """

    def __init__(
        self, n: int, product: Callable[[Array], Array], limit: Callable[[], int], units: Array | None = None
    ) -> None:
        self._n, self._product, self._limit, self._units = n, product, limit, units

    @once
    def _balanced(self) -> "ProductMatrix":
        return self if self._units is None else self.scaled(self._units)

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, self._n

    def __matmul__(self, vector: Array) -> Array:
        return self._product(vector)

    def _with(self, product: Callable[[Array], Array]) -> "ProductMatrix":
        return ProductMatrix(self._n, product, self._limit)

    @once
    def _first_image(self) -> Array:
        return self @ (generic_direction(self._n) / norm(generic_direction(self._n)))

    @once
    def _typical(self) -> float:
        return norm(self._first_image)

    def diagonal(self) -> Array:
        typical = self._balanced._typical
        return np.broadcast_to(typical, self._n) if self._units is None else typical / self._units**2

    def is_finite(self) -> bool:
        """Not known without a product. One that is not finite ends the solve that asked for it."""
        return True

    def shifted(self, shift: float | Array) -> "ProductMatrix":
        return self._with(lambda v: self @ v + shift * v)

    def scaled(self, units: Array) -> "ProductMatrix":
        return self._with(lambda v: units * (self @ (units * v)))

    def restricted(self, free: Any, diagonal: Array) -> "ProductMatrix":
        def product(v: Array) -> Array:
            return np.where(free, self @ (v * free), self.diagonal() * v)

        return ProductMatrix(self._n, product, self._limit, self._units)

    def solve(self, vector: Array) -> Array:
        if self._units is not None:
            return self._units * self._balanced.solve(self._units * vector)
        if not (length := norm(vector)):
            return np.zeros(self._n)
        return (
            length
            * conjugate_gradients(self._product, vector / length, 0.0, ROUGH_RESIDUAL, self._limit()).step
        )

    def factorize(self) -> Solve | None:
        return self.solve if self._balanced.lowest_value > ROUNDING * self._balanced._typical else None

    def _lanczos(self) -> Iterator[tuple[Array, float, float]]:
        """Each basis vector, with its diagonal entry and the next one beside the diagonal."""
        vector, before, coupling = generic_direction(self._n) / norm(generic_direction(self._n)), None, 0.0
        while True:
            image = self._first_image.copy() if before is None else self @ vector
            daxpy(vector, image, a=-(diagonal := dot(vector, image)))
            if before is not None:
                daxpy(before, image, a=-coupling)
            yield vector, diagonal, (coupling := norm(image))
            if not coupling > ROUNDING * abs(diagonal):
                return
            vector, before = image / coupling, vector

    @once
    def _ritz(self) -> tuple[float, Array]:
        def lowest() -> tuple[float, Array]:
            # LAPACK squares the entries, which could leave the range of floats.
            unit = max(map(abs, [*diagonals, *couplings[:-1]])) or 1.0
            values, vectors = eigh_tridiagonal(
                np.divide(diagonals, unit), np.divide(couplings[:-1], unit), select="i", select_range=(0, 0)
            )
            return float(values[0]) * unit, vectors[:, 0]

        diagonals: list[float] = []
        couplings: list[float] = []
        # The last pivot of the tridiagonal matrix's Cholesky factorization, and a bound on the start vector's
        # part along any eigenvector whose eigenvalue is not positive: the couplings' product over the
        # pivots'.
        limit, pivot, hidden = self._limit(), math.inf, 1.0
        for _, diagonal, coupling in islice(self._lanczos(), limit):
            if not math.isfinite(coupling):
                return math.nan, np.ones(1)
            if pivot > 0.0:
                pivot = diagonal - (couplings[-1] / pivot * couplings[-1] if couplings else 0.0)
                hidden = hidden * coupling / pivot if pivot > 0.0 else math.inf
            diagonals.append(diagonal)
            couplings.append(coupling)
            if hidden < HIDDEN_SHARE / math.sqrt(self._n):
                break
            # A positive value may belong to a cluster above one that has yet to show, so only a fall ends it.
            if not len(diagonals) % STEPS_PER_LOOK:
                value, mixture = lowest()
                if abs(coupling * mixture[-1]) < -EIGENVALUE_SHARE * value:
                    break
        return lowest()

    @property
    def lowest_value(self) -> float:
        """An upper bound on the lowest eigenvalue."""
        return self._ritz[0]

    def curves_down(self, error: float) -> bool:
        """Whether curvature has been found that is negative by more than this share of the typical one."""
        return self._balanced.lowest_value < -error * self._balanced._typical

    def lowest_direction(self) -> Array:
        """The direction of that curvature."""
        return self._balanced.lowest_vector() * (1.0 if self._units is None else self._units)

    def lowest_vector(self) -> Array:
        """The basis is made a second time, in place of being kept."""
        total = np.zeros(self._n)
        for share, (vector, _, _) in zip(self._ritz[1], self._lanczos(), strict=False):
            total += share * vector
        return total / norm(total)
