"""Stage 3: the central path of psi / mu - log det M, and the search for a first point inside C."""

import numpy as np

from almton_backend_direct.centring import CENTRED, CENTRED_DECREMENT, MOVING, STUCK, centre
from almton_backend_direct.newton import FOUND, JAMMED, NONE, newton
from almton_core import Array, Cubic, SparseThird
from almton_core.linalg.compiled.kernels import Packed
from almton_core.linalg.compiled.library import NO_ENTRIES, NO_SLICES
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.memory import memory_budget
from almton_core.linalg.vectors import EPS, norm

# mu falls by this from one centre to the next; this many centres take it below rounding.
MU_FACTOR, MAX_CENTRES = 8.0, 20
MAX_CENTRING_STEPS = 60
# One compiled call does about this many multiplications at most, so that Ctrl-C gets through.
WORK_PER_CALL = 1e9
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


def _packed(cubic: Cubic) -> Packed:
    """The cubic with Q dense, and T in the form whose barrier terms cost less."""
    n, T, Q = cubic.n, cubic.T, cubic.Q.toarray().ravel()
    if isinstance(T, SparseThird) and T.values.size**2 <= PAIRWISE_SPEED * n**4:
        return Packed(Q, n, n, n - 1, NO_SLICES, *T.entries(dense_layout(n)))
    return Packed(Q, n, n, n - 1, T.toarray().reshape(n, -1), *NO_ENTRIES)


def _centre(packed: Packed, g: Array, z: Array, mu: float, ridge: float) -> tuple[int, Array, float]:
    work = packed.n**4 if len(packed.slices) else packed.n**3 + packed.slots.size**2
    batch = max(1, min(MAX_CENTRING_STEPS, int(WORK_PER_CALL / work)))
    state, decrement = MOVING, 0.0
    for _ in range(MAX_CENTRING_STEPS // batch):
        state, z, decrement = centre(*packed, g, z, mu, ridge, batch)
        if state != MOVING:
            break
    return state, z, decrement


def follow_path(cubic: Cubic, s: Array, bound: float, tolerance: float) -> tuple[int, Array]:
    """Follow the centres from a point s of C, trying stage 2 from each."""
    n, packed = cubic.n, _packed(cubic)
    solve, residual = cubic.hessian(s).factorize(), cubic.gradient(s)
    if solve is None:
        return JAMMED, s
    mu = float(residual.dot(solve(residual))) / n
    for _ in range(MAX_CENTRES):
        state, s, decrement = _centre(packed, cubic.g, s, mu, 0.0)
        if state == CENTRED and decrement > (n + 1) ** 2 * mu / 4.0:
            return NONE, s
        outcome, reached, bound = newton(cubic, s, bound, tolerance)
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
    packed = Packed(Q.ravel(), n, n, n - 1, np.vstack([T.reshape(n, -1), np.eye(n).ravel()]), *NO_ENTRIES)
    objective = np.append(np.zeros(n), 1.0)
    z, mu, excluded = (n + 1.0) * objective, 1.0, 0.0
    for _ in range(MAX_CENTRES):
        # Step by step, because the first point with t < 0 is enough and the centre may be far away.
        for _ in range(MAX_CENTRING_STEPS):
            state, z, _ = centre(*packed, objective, z, mu, RADIUS**-2, 1)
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
