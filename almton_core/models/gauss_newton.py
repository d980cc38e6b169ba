"""The Gauss-Newton model of a fit at one point: by QR, or by J'J if J is sparse or very wide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.linalg.compiled import fit_steps as rules
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.vectors import EPS, TINY, dot, norm

# Beyond this many parameters each step's QR costs more than the conditioning that it saves is worth.
WIDEST_QR = 150
# From this many operations on, LAPACK's blocked QR is faster than the compiled loops.
BLOCKED_QR = 1e6
# J'J is singular to rounding without this share of its diagonal.
RIDGE = 1e-14
# Bounds that one step stops at, one after another. Further ones just clip it.
MAX_CUTS = 10


class Step(NamedTuple):
    """`fall` is the predicted fall in the cost, and `solve` inverts J'J + sigma in the free parameters."""

    step: Array
    sigma: float
    length: float
    fall: float
    solve: Callable[[Array], Array]


class GaussNewton(ABC):
    """`jacobian` has a row for each parameter, and `norms` holds their norms."""

    jacobian: Any
    norms: Array
    gradient: Array

    @abstractmethod
    def step(self, free: Mask, moves: Array, sizes: Array, radius: float) -> Step:
        """The step within the radius, in which the parameters that are not free make their `moves`."""

    @abstractmethod
    def has_full_rank(self, free: Mask) -> bool:
        """Whether the columns of these parameters are independent, beyond their errors."""

    def step_in_box(
        self, x: Array, lower: Array, upper: Array, sizes: Array, radius: float, *, lands: bool
    ) -> tuple[Step, bool]:
        """The step within the bounds, and whether one has cut it."""
        free, moves = rules.unheld(x, self.gradient, lower, upper), np.zeros(x.size)
        for _ in range(MAX_CUTS):
            found = self.step(free, moves, sizes, radius)
            if not rules.cut_to_box(x, found.step, lower, upper, lands, free, moves):
                break
        return found, bool(moves.any())


class _ByQR(GaussNewton):
    def __init__(self, jacobian: Array, r: Array, accuracy: float) -> None:
        self.jacobian, self._accuracy = jacobian, accuracy
        n, m = jacobian.shape
        if m > n and m * n * n > BLOCKED_QR:
            columns = np.asarray(np.linalg.qr(np.vstack([jacobian, r]).T, "r")).T.copy()
            jacobian, r = columns[:n], columns[n]
        self._triangle, self.norms, self.gradient = rules.factorized(jacobian, r)

    def step(self, free: Mask, moves: Array, sizes: Array, radius: float) -> Step:
        step, sigma, length, fall, factor = rules.regularized_step(
            self._triangle, free, moves, sizes, radius, self._accuracy
        )
        return Step(step, sigma, length, fall, partial(rules.solved, factor))

    def has_full_rank(self, free: Mask) -> bool:
        return rules.inverse_of_squares(self._triangle[:-1], free, self._accuracy, 1.0)[1]


class _BySquares(GaussNewton):
    def __init__(self, jacobian: Any, r: Array) -> None:
        self.jacobian, self.gradient, self._squares = jacobian, jacobian @ r, jacobian @ jacobian.T
        self.norms = np.sqrt(self._squares.diagonal())

    def step(self, free: Mask, moves: Array, sizes: Array, radius: float) -> Step:
        downhill = -(self.gradient + self._squares @ moves) * free
        sigma, low, high = 0.0, 0.0, norm(downhill * sizes) / radius + TINY
        for _ in range(rules.MAX_SIGMAS):
            solve = self._solver(free, RIDGE * self.norms**2 + sigma / sizes**2 + TINY) or np.zeros_like
            reached = norm((step := solve(downhill)) / sizes)
            if reached <= rules.RADIUS_SLACK * radius and (
                not sigma or radius <= rules.RADIUS_SLACK * reached
            ):
                break
            slope = dot(pushed := step / sizes**2, solve(pushed))
            sigma, low, high = rules.better_sigma(sigma, low, high, reached, radius, slope)
        change = (step := step + moves) @ self.jacobian
        return Step(
            step, sigma, norm(step / sizes), -dot(self.gradient, step) - 0.5 * dot(change, change), solve
        )

    def has_full_rank(self, free: Mask) -> bool:
        return self._solver(free, -RIDGE * self.norms**2) is not None

    def _solver(self, free: Mask, shift: Array) -> Callable[[Array], Array] | None:
        block = self._squares if free.all() else self._squares[free][:, free]
        if not free.any():
            return np.zeros_like
        if (solve := as_symmetric(block).shifted(shift[free]).factorize()) is None:
            return None

        def spread(v: Array) -> Array:
            whole = np.zeros(v.size)
            whole[free] = solve(v[free])
            return whole

        return spread


def gauss_newton(jacobian: Any, r: Array, accuracy: float) -> GaussNewton:
    """`accuracy` is the relative error of each column."""
    if isinstance(jacobian, np.ndarray) and len(jacobian) <= WIDEST_QR:
        return _ByQR(jacobian, r, accuracy)
    return _BySquares(jacobian, r)


def weighted(jacobian: Any, weights: Array) -> Any:
    """The Jacobian with the slopes of each residual times its weight."""
    return jacobian @ sparse.diags_array(weights) if sparse.issparse(jacobian) else jacobian * weights


def loss_weights(bends: Array, slopes: Array, floor: float) -> Array:
    """The roots of a loss's curvatures, kept above this share of those of iterated reweighting."""
    return np.sqrt(np.maximum(bends, np.maximum(floor * slopes, EPS**2)))
