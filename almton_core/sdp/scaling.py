"""Changes of variables and of the unit of value that give an SDP solver data of size 1."""

import math
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, all_finite, norm

# Eigenvalues and bends below this share of the largest are rounding, and set no scale.
NEGLIGIBLE = 1e3 * EPS
# A solve at the least length that a minimizer can have usually fails because it lies much further out.
SECOND_GUESS = 20.0


class Scaled(NamedTuple):
    """The cubic in z, where s = basis @ z and z = inverse @ s, divided by a positive number."""

    g: Array
    Q: Array
    T: Array
    basis: Array
    inverse: Array

    def reach(self) -> float:
        """A bound on the length of a local minimizer z. Infinite unless Q is positive definite.

        From (Q + M) z = -2g with M semidefinite follows z.Qz <= 4 g.Q^-1 g.
        """
        values, vectors = np.linalg.eigh(self.Q)
        if not values[0] > EPS * values[-1]:
            return math.inf
        return 2.0 * norm(self.g @ vectors / np.sqrt(values)) / math.sqrt(values[0])

    def size(self) -> float:
        """The largest norm of g, a row of Q or a slice of T."""
        return max(norm(self.g), _largest_slice(self.Q), _largest_slice(self.T))


def _largest_slice(array: Array) -> float:
    return max(norm(part.ravel()) for part in array)


def _changed(cubic: Scaled, change: Array, back: Array) -> Scaled:
    T = np.tensordot(change, change.T @ cubic.T @ change, (0, 0))
    return Scaled(
        cubic.g @ change, change.T @ cubic.Q @ change, T, cubic.basis @ change, back @ cubic.inverse
    )


def _stretched(cubic: Scaled, length: float) -> Scaled:
    """With z in units of `length`, and the larger of g and Q of size 1."""
    g = cubic.g / length
    unit = max(norm(g), _largest_slice(cubic.Q)) or length * _largest_slice(cubic.T) or 1.0
    # A third derivative from differences is not exactly symmetric, and the solvers each read their own half.
    T = cubic.T + cubic.T.transpose(1, 2, 0) + cubic.T.transpose(2, 0, 1)
    T = (T + T.transpose(0, 2, 1)) / unit * (length / 6.0)
    return Scaled(
        g / unit, (cubic.Q + cubic.Q.T) / unit / 2.0, T, cubic.basis * length, cubic.inverse / length
    )


def _least_length(cubic: Scaled) -> float:
    """About the shortest that a local minimizer can be: it must cancel g and any negative curvature."""
    if not all(map(all_finite, cubic)):
        return math.nan
    slope, curvature, bend = norm(cubic.g), _largest_slice(cubic.Q), _largest_slice(cubic.T)
    resistance = curvature + math.hypot(curvature, math.sqrt(2.0 * slope) * math.sqrt(bend))
    length = 2.0 * slope / resistance if resistance else 0.0
    values, vectors = np.linalg.eigh(cubic.Q)
    if values[0] < 0.0 and bend:
        # Negative curvature is hardest to cancel where it is strong, or where T is weak.
        slices = cubic.T.reshape(len(values), -1) / bend
        for u in (*vectors.T, *np.linalg.eigh(slices @ slices.T)[1].T):
            if (cure := norm(cubic.T @ u @ u)) > NEGLIGIBLE * bend:
                length = max(length, -float(u @ cubic.Q @ u) / cure)
    return length or 1.0


def equilibrated(g: Array, Q: Array, T: Array) -> Scaled:
    """Each variable in the unit that its own curvature suggests. Zeros in the data stay zeros."""
    curvature = np.abs(Q.diagonal())
    # Where Q's diagonal is small, the rest of its row or the curvature that T brings sets the unit.
    curvature = np.maximum(curvature, np.sqrt(np.abs(g)) * np.sqrt(np.abs(np.einsum("iii->i", T))))
    curvature[curvature == 0.0] = curvature.max() or 1.0
    units = curvature**-0.5
    units /= np.sqrt(np.maximum(1.0, np.abs(Q * units * units[:, None]).max(axis=1)))
    rows = units[:, None]
    cubic = Scaled(
        g * units, Q * units * rows, T * units * rows * rows[:, None], np.diag(units), np.diag(1.0 / units)
    )
    return _stretched(cubic, _least_length(cubic))


def whitened(cubic: Scaled, guess: Array | None) -> Scaled:
    """Variables in which the mean Hessian up to `guess` is like the identity, and `guess` has length 1.

    Without a guess, a positive definite Q becomes the identity and `reach` becomes 2.
    """
    values, vectors = np.linalg.eigh(cubic.Q if guess is None else cubic.Q + 0.5 * cubic.T @ guess)
    roots = np.sqrt(np.maximum(np.abs(values), NEGLIGIBLE * (np.abs(values).max() or 1.0)))
    changed = _changed(cubic, vectors / roots, (vectors * roots).T)
    if guess is not None:
        length = norm(guess @ vectors * roots)
    else:
        length = norm(changed.g) if values[0] > 0.0 else 0.0
    return _stretched(changed, length or SECOND_GUESS * _least_length(changed))
