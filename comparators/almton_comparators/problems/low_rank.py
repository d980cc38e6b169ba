"""The LR3 family of Experiment 2, whose third derivative has rank p.

F(x) = |x|^2 / 2 + sum_j (tau_j y_j^3 / 6 + y_j^4 / 4), with y = U^T x and tau_j = +-sqrt(rho) in turn.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from almton_comparators.problems.coordinates import rotation
from almton_comparators.problems.problem import Problem
from almton_core import SparseThird
from almton_core.arrays import Array

START_DISTANCE = 0.6


def _basis(n: int, p: int, coordinates: str) -> Array:
    if not 1 <= p <= n:
        raise ValueError(f"p must be between 1 and n = {n}, not {p}.")
    return np.ascontiguousarray(rotation(n, coordinates)[:, :p])


def _signs(p: int) -> Array:
    return np.resize([1.0, -1.0], p)


def _dense_cubes(basis: Array) -> Callable[[Array], Any]:
    """From weights w to the tensor sum_j w_j u_j (x) u_j (x) u_j."""
    n = len(basis)
    squares = (basis[:, None, :] * basis).reshape(n * n, -1)
    return lambda weights: squares.dot((basis * weights).T).reshape(n, n, n)


def _sparse_cubes(basis: Array) -> Callable[[Array], Any]:
    """The same for columns with few nonzeros."""
    supports = {tuple(np.flatnonzero(column).tolist()) for column in basis.T}
    indices = np.array(sorted({t for rows in supports for t in combinations_with_replacement(rows, 3)}))
    cubes = basis[indices].prod(axis=1)
    pattern = SparseThird(len(basis), indices, np.zeros(len(indices)))
    return lambda weights: pattern.with_values(cubes.dot(weights))


def low_rank(n: int, p: int, rho: float, coordinates: str = "identity") -> Problem:
    """F in "identity", "block" or "haar" coordinates. For rho < 16 its only stationary point is 0."""
    basis, tau = _basis(n, p, coordinates), np.sqrt(rho) * _signs(p)
    cubes = (_dense_cubes if coordinates == "haar" else _sparse_cubes)(basis)
    identity = np.eye(n)

    def fun(x: Array) -> float:
        y = x.dot(basis)
        return float(0.5 * x.dot(x) + (y * y * y).dot(tau / 6.0 + 0.25 * y))

    def jac(x: Array) -> Array:
        y = x.dot(basis)
        gradient: Array = x + basis.dot(y * y * (0.5 * tau + y))
        return gradient

    def hess(x: Array) -> Array:
        y = x.dot(basis)
        hessian: Array = identity + (basis * (y * (tau + 3.0 * y))).dot(basis.T)
        return hessian

    name = f"LR3 n={n} p={p} rho={rho:g} {coordinates}"
    return Problem(name, fun, jac, hess, lambda x: cubes(tau + 6.0 * x.dot(basis)), np.zeros(n))


def low_rank_start(n: int, p: int, coordinates: str = "identity", *, convex: bool = True) -> Array:
    """U y with y = 0.6 sign(tau), or its negative, where the Hessian is indefinite for rho = 14."""
    start: Array = _basis(n, p, coordinates).dot(_signs(p) * (START_DISTANCE if convex else -START_DISTANCE))
    return start
