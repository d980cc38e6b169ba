"""Seeded cubics whose answer is known by construction."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg import vectors
from almton_core.linalg.vectors import norm

Degeneracy: TypeAlias = Literal["quadratic", "stationary", "saddle", "zero", "linear", "line", "inflection"]
DEGENERACIES: tuple[Degeneracy, ...] = get_args(Degeneracy)


@dataclass(frozen=True, eq=False, repr=False)
class CubicCase:
    """The cubic g.s + s.Qs / 2 + T[s, s, s] / 6, and its strict local minimizer or None.

    `units` holds the natural size of each variable. The `label` is the call that makes the case again.
    """

    g: Array
    Q: Array
    T: Array
    minimizer: Array | None
    units: Array
    label: str

    def __repr__(self) -> str:
        return self.label


def symmetrized(tensor: Array) -> Array:
    """The mean of the six transposes, with exactly equal entries under every permutation."""
    result: Array = vectors.symmetrized(tensor)[tuple(np.sort(np.indices(tensor.shape), axis=0))]
    return result


def rotation(n: int, random: np.random.Generator) -> Array:
    """A uniformly distributed orthogonal matrix."""
    orthogonal, triangle = np.linalg.qr(random.standard_normal((n, n)))
    result: Array = orthogonal * np.sign(np.diag(triangle))
    return result


def _definite(n: int, condition: float, random: np.random.Generator) -> Array:
    """A matrix with eigenvalues spread geometrically from 1 down to 1 / condition."""
    basis = rotation(n, random)
    matrix: Array = (basis * np.geomspace(1.0, 1.0 / condition, n)) @ basis.T
    return (matrix + matrix.T) / 2.0


def _direction(n: int, random: np.random.Generator) -> Array:
    vector = random.standard_normal(n)
    return vector / norm(vector)


def _tensor_with_slice(u: Array, target: Array, random: np.random.Generator) -> Array:
    """A random symmetric T with T[u] = target, for a unit vector u."""
    free = symmetrized(random.standard_normal((u.size,) * 3)) / math.sqrt(u.size)
    gap = target - free @ u
    along = gap @ u
    inner = 3.0 * gap - 3.0 * np.outer(u, along) + u.dot(along) * np.outer(u, u)
    return symmetrized(free + np.multiply.outer(u, inner))


def _generator(n: int, seed: int) -> np.random.Generator:
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a whole number of variables, at least 1, not {n!r}.")
    return np.random.default_rng([seed, n])


def planted_cubic(n: int, seed: int = 0, *, condition: float = 10.0, definite: bool = True) -> CubicCase:
    """A cubic with a strict local minimizer at distance 1 from zero.

    For n > 1 the Hessian has the condition number `condition` at both ends of the step, with unrelated
    eigenvectors. With `definite=False`, Q is shifted to have the eigenvalue -0.5.
    """
    if not 1.0 <= condition < math.inf:
        raise ValueError(f"condition must be finite and at least 1, not {condition}.")
    random = _generator(n, seed)
    Q, M = _definite(n, condition, random), _definite(n, condition, random) * random.uniform(0.5, 2.0)
    if not definite:
        Q -= (np.linalg.eigvalsh(Q)[0] + 0.5) * np.eye(n)
    s = _direction(n, random)
    label = f"planted_cubic({n}, {seed}, condition={condition!r}, definite={definite})"
    return CubicCase(-0.5 * (Q + M) @ s, Q, _tensor_with_slice(s, M - Q, random), s, np.ones(n), label)


def random_cubic(n: int, seed: int = 0) -> tuple[Array, Array, Array]:
    """g, Q and T for comparing backends. About half of these have a minimizer; which is not known."""
    random = _generator(n, seed)
    Q = _definite(n, 10.0, random)
    if random.random() < 0.25:
        Q -= random.uniform(0.0, 1.2) * np.eye(n)
    T = symmetrized(random.standard_normal((n, n, n))) / math.sqrt(n)
    return _direction(n, random) * 10.0 ** random.uniform(-1.5, 0.7) / n**2, Q, T


def cubic_without_minimizer(n: int, seed: int = 0, *, definite: bool = True) -> CubicCase:
    """A cubic that has no local minimizer, and keeps none when its data move a little.

    With `definite`, Q is positive definite but the slope along one direction is negative everywhere.
    Without it, the Hessian is nowhere positive semidefinite.
    """
    random = _generator(n, seed)
    u, g, Q = _direction(n, random), random.standard_normal(n), _definite(n, 10.0, random)
    P = _definite(n, 3.0, random)
    if definite:
        T = _tensor_with_slice(u, -P, random)
        # The slope along u is g.u + u.Qs - s.Ps / 2, whose maximum over s is g.u + rise.
        rise = 0.5 * (Q @ u).dot(np.linalg.solve(P, Q @ u))
        g -= (g.dot(u) + rise + random.uniform(0.5, 2.0)) * u
    else:
        # Make <P, M(s)> = -1 for every s, which no semidefinite M(s) allows.
        T = symmetrized(random.standard_normal((n, n, n)))
        basis = np.array([symmetrized(np.multiply.outer(axis, P)).ravel() for axis in np.eye(n)])
        T = symmetrized(T - (np.linalg.lstsq(basis.T, T.ravel())[0] @ basis).reshape(T.shape)) * (n > 1)
        Q -= (np.vdot(P, Q) + 1.0) / np.trace(P) * np.eye(n)
    label = f"cubic_without_minimizer({n}, {seed}, definite={definite})"
    return CubicCase(g, Q, T, None, np.ones(n), label)


def degenerate_cubic(n: int, seed: int, kind: Degeneracy) -> CubicCase:
    """A cubic with vanishing terms or a singular stationary point. The degeneracy is exact."""
    base = planted_cubic(n, seed)
    g, Q, T = base.g, base.Q, base.T
    minimizer: Array | None = None
    if kind == "quadratic":
        T, minimizer = 0.0 * T, np.asarray(-np.linalg.solve(Q, g), dtype=np.float64)
    elif kind == "stationary":
        g, minimizer = 0.0 * g, np.zeros(n)
    elif kind == "saddle":
        g, Q, T = 0.0 * g, planted_cubic(n, seed, definite=False).Q, 0.0 * T
    elif kind in ("zero", "linear"):
        g, Q, T = g * (kind == "linear"), 0.0 * Q, 0.0 * T
    else:
        # A regular cubic in the other variables, plus nothing or (s - 1)^3 in the last.
        g, Q, T = np.zeros(n), np.zeros((n, n)), np.zeros((n, n, n))
        if n > 1:
            rest = planted_cubic(n - 1, seed)
            g[:-1], Q[:-1, :-1], T[:-1, :-1, :-1] = rest.g, rest.Q, rest.T
        if kind == "inflection":
            g[-1], Q[-1, -1], T[-1, -1, -1] = 3.0, -6.0, 6.0
    return CubicCase(g, Q, T, minimizer, np.ones(n), f"degenerate_cubic({n}, {seed}, {kind!r})")


def badly_scaled_cubic(n: int, seed: int = 0) -> CubicCase:
    """A planted cubic with values times up to 1e+-12, lengths up to 1e+-6, and each variable 1e+-3 more."""
    base, random = planted_cubic(n, seed), _generator(n, seed + 1)
    assert base.minimizer is not None
    value = 10.0 ** random.uniform(-12.0, 12.0)
    units = 10.0 ** (random.uniform(-6.0, 6.0) + random.uniform(-3.0, 3.0, n))
    square = np.outer(units, units)
    return CubicCase(
        value * base.g / units,
        value * base.Q / square,
        symmetrized(value * base.T / np.multiply.outer(units, square)),
        base.minimizer * units,
        units,
        f"badly_scaled_cubic({n}, {seed})",
    )
