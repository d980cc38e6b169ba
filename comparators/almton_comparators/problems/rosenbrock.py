"""Generalized Rosenbrock: sum_i c (z_{i+1} - z_i^2)^2 + (1 - z_i)^2, with z = 1 + Q^T (x - 1)."""

import numpy as np
from scipy.optimize import brentq

from almton_comparators.problems.coordinates import rotation, seeded_normal
from almton_comparators.problems.problem import Problem
from almton_core import SparseThird
from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, norm

# Points on a ray among which the first one above the gap is looked for.
RAY_SAMPLES = 256


def _chained(n: int, c: float) -> Problem:
    head = np.arange(n - 1)
    indices = np.vstack([np.column_stack([head, head, head]), np.column_stack([head, head, head + 1])])
    pattern = SparseThird(n, indices, np.zeros(len(indices)))
    coupling = np.full(n - 1, -4.0 * c)

    def fun(z: Array) -> float:
        front = z[:-1]
        valley, offset = z[1:] - front * front, 1.0 - front
        return float(c * valley.dot(valley) + offset.dot(offset))

    def jac(z: Array) -> Array:
        front = z[:-1]
        pull = 2.0 * c * (z[1:] - front * front)
        gradient = np.zeros(n)
        gradient[:-1] = 2.0 * (front - 1.0 - front * pull)
        gradient[1:] += pull
        return gradient

    def hess(z: Array) -> Array:
        front = z[:-1]
        flat = np.zeros(n * n)
        diagonal = flat[:: n + 1]
        diagonal[:-1] = 4.0 * c * (3.0 * front * front - z[1:]) + 2.0
        diagonal[1:] += 2.0 * c
        flat[1 :: n + 1] = flat[n :: n + 1] = -4.0 * c * front
        return flat.reshape(n, n)

    def third(z: Array) -> SparseThird:
        return pattern.with_values(np.concatenate([24.0 * c * z[:-1], coupling]))

    return Problem(f"Rosenbrock n={n} c={c:g} identity", fun, jac, hess, third, np.ones(n))


def _rotated(n: int, c: float, coordinates: str) -> Problem:
    plain, q = _chained(n, c), rotation(n, coordinates)
    # T is affine in z: its value at z = 0, plus 24 c z_i times the cube of column i of Q.
    constant = np.einsum("abc,ia,jb,kc->ijk", plain.third(np.zeros(n)).toarray(), q, q, q, optimize=True)
    constant, front = np.ascontiguousarray(constant), q[:, :-1]
    squares = (front[:, None, :] * front).reshape(n * n, n - 1)

    def z(x: Array) -> Array:
        turned: Array = 1.0 + (x - 1.0).dot(q)
        return turned

    def third(x: Array) -> Array:
        tensor: Array = squares.dot((front * (24.0 * c * z(x)[:-1])).T).reshape(n, n, n)
        tensor += constant
        return tensor

    return Problem(
        f"Rosenbrock n={n} c={c:g} {coordinates}",
        lambda x: plain.fun(z(x)),
        lambda x: q.dot(plain.jac(z(x))),
        lambda x: q.dot(plain.hess(z(x))).dot(q.T),
        third,
        np.ones(n),
    )


def rosenbrock(n: int, c: float = 100.0, coordinates: str = "identity") -> Problem:
    """The function in "identity", "block" or "haar" coordinates. Its minimum is 0, at x = 1."""
    if n < 2:
        raise ValueError(f"n must be at least 2, not {n}.")
    return _chained(n, c) if coordinates == "identity" else _rotated(n, c, coordinates)


def _point(z: Array, coordinates: str) -> Array:
    return z if coordinates == "identity" else 1.0 + rotation(z.size, coordinates).dot(z - 1.0)


def standard_start(n: int, coordinates: str = "identity") -> Array:
    """The x at which z = (-1.2, 1, 1, 1, ...)."""
    return _point(np.concatenate([[-1.2], np.ones(n - 1)]), coordinates)


def alternating_start(n: int, coordinates: str = "identity") -> Array:
    """The x at which z = (-1.2, 1, -1.2, 1, ...)."""
    return _point(np.resize([-1.2, 1.0], n), coordinates)


def gap_matched_start(n: int, c: float, gap: float, direction: int, coordinates: str = "identity") -> Array:
    """The first point with f = gap on a ray from the minimizer. In z, the ray depends on n and its number."""
    ray, fun = seeded_normal(f"direction {n} {direction}", (n,)), _chained(n, c).fun
    # f >= |z[:-1] - 1|^2, so f has passed the gap at twice this distance.
    lengths = np.linspace(0.0, 2.0 * np.sqrt(gap) / norm(ray[:-1]), RAY_SAMPLES)
    above = next(i for i, length in enumerate(lengths) if fun(1.0 + length * ray) > gap)
    length = brentq(lambda t: fun(1.0 + t * ray) - gap, lengths[above - 1], lengths[above], xtol=EPS)
    return _point(1.0 + length * ray, coordinates)
