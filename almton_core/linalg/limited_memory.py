"""An inverse Hessian that is estimated from the last few steps, as in L-BFGS, and units that balance one."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, SEED, TINY, all_finite, dot, norm

# The pairs that are kept: this many, or as many as fit in these bytes, but never fewer than the last figure.
MOST_PAIRS, PAIR_BYTES, FEWEST_PAIRS = 10, 2**25, 3
# A pair is dropped if the cosine between its step and its change of gradient is below this.
LEAST_COSINE = EPS**0.5
# The learnt diagonal is used while its squared cosines are this many times those of the plain one, in a mean
# that keeps the second share with each pair. A lesser gain does not make up for its being out of date.
CLEARLY_BETTER, MEMORY = 2.0, 0.9
# One pair leaves at least this share of each learnt entry, so that rounding cannot make it negative.
LEAST_KEPT = 1e-3
# The rounds of balancing, at most, and the products with random signs in each.
MAX_ROUNDS, PROBES = 5, 4
# Rows whose norms are within this factor of the median's count as balanced. So few probes cannot tell finer,
# and a wrong scaling would break up the clusters of eigenvalues that conjugate gradients thrive on.
BALANCED = 10.0


class Pairs:
    """Steps s and changes of the gradient y. The estimate starts from a diagonal Hessian.

    That is a multiple of diag(units^-2), or else one that is learnt from the pairs, as in Gilbert and
    Lemaréchal's M1QN3: whichever has lately predicted the direction of y from s better.
    """

    def __init__(self, n: int, units: Array | None = None) -> None:
        count = min(max(PAIR_BYTES // (16 * n), FEWEST_PAIRS), MOST_PAIRS)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=count)
        self._units, self._learnt = units, np.ones(n) if units is None else units**-2.0
        self._advantage, self._scale = 0.0, 1.0

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, step: Array, change: Array) -> None:
        """Keep a pair along which f curves up. Any other would make the estimate indefinite."""
        units = self._units
        length, size = (
            (norm(step), norm(change)) if units is None else (norm(step / units), norm(units * change))
        )
        if LEAST_COSINE * length * size < (curvature := dot(step, change)) < np.inf:
            self._pairs.append((step, change, curvature))
            self._scale = curvature / size / size
            self._learn(step, change, curvature, curvature / length / size)

    def _learn(self, step: Array, change: Array, curvature: float, cosine: float) -> None:
        """Scale the diagonal to this pair, and give it the BFGS update. `cosine` is that in the units."""
        diagonal, squares = self._learnt, change * (change / curvature)
        factor, pushed = dot(squares, 1.0 / diagonal), diagonal * step
        expected = dot(pushed, step)
        # The inverse of the squared cosine between s and y, in the units of the diagonal.
        if not 0.0 < (mismatch := factor * expected / curvature) < np.inf:
            self._advantage = min(self._advantage, 0.0)
            return
        self._advantage = MEMORY * self._advantage - math.log(mismatch * cosine * cosine * CLEARLY_BETTER)
        pushed *= pushed / -expected
        pushed += diagonal
        self._learnt = factor * np.maximum(pushed, LEAST_KEPT * diagonal, out=pushed) + squares

    def clear(self) -> None:
        self._pairs.clear()
        self._advantage = 0.0

    def solve(self, vector: Array) -> Array:
        """The estimated inverse times a vector, by the two-loop recursion. There must be a pair."""
        result, shares = vector.copy(), []
        for step, change, curvature in reversed(self._pairs):
            shares.append(share := dot(step, result) / curvature)
            daxpy(change, result, a=-share)
        if self._advantage > 0.0:
            result /= self._learnt
        else:
            result *= self._scale if self._units is None else self._scale * self._units * self._units
        for step, change, curvature in self._pairs:
            daxpy(step, result, a=shares.pop() - dot(change, result) / curvature)
        return result


def balancing_units(product: Callable[[Array], Array], units: Array | None, n: int) -> Array | None:
    """Units u for which the rows of diag(u) H diag(u) have norms of about 1, or None if those of H are alike.

    For v of random signs, each entry of H v is about as large as the norm of its row. Each round divides
    the units by the root of those norms, as Ruiz's method does. It starts from the given `units`.
    """
    random, found = np.random.default_rng(SEED), np.ones(n) if units is None else units
    for rounds in range(MAX_ROUNDS):
        images = np.array([found * product(found * random.choice([-1.0, 1.0], n)) for _ in range(PROBES)])
        rows = np.abs(images).max(axis=0)
        if not (all_finite(rows) and (median := float(np.median(rows))) > TINY):
            return units
        is_balanced = np.mean(np.abs(np.log(rows / median + TINY)) > np.log(BALANCED)) < 1.0 / BALANCED
        if is_balanced and (units is None and not rounds):
            return None
        # Rows that are balanced already keep their proportions. A row of zeros keeps its unit too.
        found = found / np.sqrt(median if is_balanced else np.where(rows > EPS * median, rows, median))
        if is_balanced:
            break
    return found
