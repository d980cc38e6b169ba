"""Stage 3: the central path of psi / mu - log det M, and the search for a first point inside C."""

import numpy as np

from almton_backend_direct.centring import CENTRED, CENTRED_DECREMENT, MOVING, STUCK, Barrier
from almton_backend_direct.newton import FOUND, JAMMED, NONE, newton
from almton_core import Array, Cubic, SparseThird
from almton_core.linalg.memory import memory_budget
from almton_core.linalg.vectors import EPS, norm

# mu falls by this from one centre to the next; this many centres take it below rounding.
MU_FACTOR, MAX_CENTRES = 8.0, 20
MAX_CENTRING_STEPS = 60
# The sum over pairs of nonzeros runs at about this share of the speed of the matrix products.
PAIRWISE_SPEED = 0.05
# A first point is sought with the penalty |s|^2 / (2 RADIUS^2), in variables that make the data about 1.
RADIUS = 1e4
# C counts as empty once it has no point within the first of these distances, in those variables; or within
# the second, if rounding stops the search before that.
FAR_ENOUGH, FAR_AT_LEAST = 1e13, 1e8
EQUILIBRATION_SWEEPS = 12
# Singular values below this many rounding errors per row are zero.
RANK_ROUNDING = 4.0


def is_affordable(cubic: Cubic, *, from_inside: bool) -> bool:
    """Whether the dense arrays of this stage fit in memory: a few of n^2 numbers, or of n^3."""
    pairwise = from_inside and isinstance(cubic.T, SparseThird)
    return (80.0 * cubic.n**2 if pairwise else 40.0 * cubic.n**3) <= memory_budget()


def _barrier(cubic: Cubic) -> Barrier:
    """With T in the form whose terms cost less."""
    T, Q = cubic.T, cubic.Q.toarray()
    if type(T) is SparseThird and T.values.size**2 <= PAIRWISE_SPEED * cubic.n**4:
        return Barrier(Q, T)
    return Barrier(Q, T.toarray())


def follow_path(cubic: Cubic, s: Array, bound: float) -> tuple[int, Array]:
    """Follow the centres from a point s of C, trying stage 2 from each."""
    n = cubic.n
    barrier = _barrier(cubic)
    solve, residual = cubic.hessian(s).factorize(), cubic.gradient(s)
    if solve is None:
        return JAMMED, s
    mu = float(residual.dot(solve(residual))) / n
    for _ in range(MAX_CENTRES):
        state, s, decrement = barrier.centre(cubic.g, s, mu, 0.0, MAX_CENTRING_STEPS)
        if state == CENTRED and decrement > (n + 1) ** 2 * mu / 4.0:
            return NONE, s
        outcome, reached, bound = newton(cubic, s, bound)
        if outcome in (FOUND, NONE):
            return outcome, reached
        if state == STUCK:
            break
        mu /= MU_FACTOR
    return JAMMED, s


def first_point(cubic: Cubic) -> tuple[int, Array]:
    """A point of C (FOUND), or NONE if C is empty: minimize t with M(s) + tI positive definite."""
    n = cubic.n
    units, Q, T = _equilibrated(*cubic.toarrays())
    if _never_definite(Q, T):
        return NONE, units
    barrier = Barrier(Q, np.concatenate([T, np.eye(n)[None]]))
    objective = np.append(np.zeros(n), 1.0)
    z, mu, excluded = (n + 1.0) * objective, 1.0, 0.0
    for _ in range(MAX_CENTRES):
        # Step by step, because the first point with t < 0 is enough and the centre may be far away.
        for _ in range(MAX_CENTRING_STEPS):
            state, z, _ = barrier.centre(objective, z, mu, RADIUS**-2, 1)
            if z[n] < 0.0:
                return FOUND, _pulled_in(cubic, units * z[:n])
            if state != MOVING:
                break
        if state == CENTRED:
            # The distance within which duality leaves no point of C: see docs/mathematics.md.
            excluded = max(
                excluded, RADIUS**2 * (z[n] / mu - 2.0 * n) / (norm(z[:n]) + CENTRED_DECREMENT * RADIUS)
            )
        if state == STUCK or excluded >= FAR_ENOUGH:
            break
        mu /= MU_FACTOR
    return NONE if excluded >= FAR_AT_LEAST else JAMMED, units


def _pulled_in(cubic: Cubic, s: Array) -> Array:
    """s moved towards the origin while it stays well inside C. From far out, Newton only halves it."""
    for _ in range(MAX_CENTRES):
        if cubic.hessian(s / 4.0).factorize() is None:
            break
        s = s / 2.0
    return s


def _equilibrated(g: Array, Q: Array, T: Array) -> tuple[Array, Array, Array]:
    """Units for s, and Q and T in them, with psi rescaled too, so that each row and slice is about 1."""
    units = np.ones(g.size)
    for _ in range(EQUILIBRATION_SWEEPS):
        # Balance T against Q, or against g where Q vanishes, then bring each variable to the same size.
        size_g, size_Q, size_T = np.abs(g).max(), np.abs(Q).max(), np.abs(T).max()
        if size_T == 0.0:
            break
        length = max(size_Q / size_T, np.sqrt(size_g) / np.sqrt(size_T)) or 1.0
        g, Q, T = g / size_T / length / length, Q / size_T / length, T / size_T
        sizes = np.maximum(np.sqrt(np.abs(Q).max(axis=1)), np.cbrt(np.abs(T).max(axis=(1, 2))))
        scale = 1.0 / np.where(sizes > 0.0, sizes, 1.0)
        square = np.outer(scale, scale)
        units, g, Q, T = units * length * scale, g * scale, Q * square, T * square * scale[:, None, None]
    return units, Q, T


def _never_definite(Q: Array, T: Array) -> bool:
    """The cases in which C is empty with no margin, which the barrier cannot show."""
    n = len(Q)
    fixed_diagonal = ~np.einsum("kii->ik", T).any(axis=1)
    if not T.any() or (np.diag(Q)[fixed_diagonal] <= 0.0).any():
        return True
    singular = np.linalg.svd(np.vstack([Q, T.reshape(-1, n)]), compute_uv=False)
    return bool(singular[-1] <= RANK_ROUNDING * n * EPS * singular[0])
