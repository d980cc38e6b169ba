"""Damped Newton steps towards a centre of the barrier -log det M(z), compiled. Storage is dense."""

import math

import numpy as np

from almton_core import Array, Indices
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import (
    Packed,
    add_to,
    cholesky,
    combine,
    contract,
    dot,
    forward,
    multiply,
    solve,
)

CENTRED, MOVING, STUCK = range(3)

# The Newton decrement at which a point counts as a centre. The proofs in docs/mathematics.md allow 0.1.
CENTRED_DECREMENT = 0.1
# Armijo's share of the first-order decrease, and enough halvings for any step that the barrier can take.
SUFFICIENT, MAX_HALVINGS = 0.05, 40


@inner
def _log_det(cubic: Packed, factor: Array) -> float:
    total = 0.0
    for j in range(cubic.n):
        total -= 2.0 * math.log(factor[j * (cubic.n + 1)])
    return total


@inner
def _dense_terms(cubic: Packed, inverse: Array, traces: Array) -> Array:
    """With W_k = L^-1 T_k L^-T: fill in tr W_k and return the matrix of <W_k, W_l>."""
    n = cubic.n
    triangles = np.empty((traces.size, n * (n + 1) // 2))
    for k in range(traces.size):
        W = np.dot(inverse.T, np.dot(cubic.slices[k].reshape((n, n)), inverse))
        at = 0
        for i in range(n):
            traces[k] += W[i, i]
            for j in range(i):
                triangles[k, at + j] = math.sqrt(2.0) * W[i, j]
            triangles[k, at + i] = W[i, i]
            at += i + 1
    gram: Array = np.dot(triangles, triangles.T)
    return gram


@inner
def _sparse_terms(cubic: Packed, inverse: Array, traces: Array) -> Array:
    """The same from pairs of nonzeros, as tr(M^-1 T_k) and tr(M^-1 T_k M^-1 T_l)."""
    V = np.dot(inverse, inverse.T)
    gram = np.zeros((traces.size, traces.size))
    rows, columns = np.empty_like(cubic.slots), np.empty_like(cubic.slots)
    for e in range(rows.size):
        rows[e], columns[e] = divmod(cubic.slots[e], cubic.n)
    for e in range(rows.size):
        left, right, target = V[rows[e]], V[columns[e]], gram[cubic.k[e]]
        traces[cubic.k[e]] += cubic.values[e] * left[columns[e]]
        for f in range(rows.size):
            target[cubic.k[f]] += cubic.values[e] * cubic.values[f] * left[rows[f]] * right[columns[f]]
    return gram


@compiled
def centre(
    Q: Array, n: int, stride: int, width: int, slices: Array, slots: Indices, k: Indices, values: Array,
    g: Array, z: Array, mu: float, ridge: float, iterations: int,
) -> tuple[int, Array, float]:  # fmt: skip
    """Minimize psi(z) / mu - log det M(z) from z. Returns the state, the point and psi's lambda^2 there.

    With a positive `ridge`, the search for a first point of C: psi is g.z + mu * ridge * |z|^2 / 2.
    """
    cubic, m = Packed(Q, n, stride, width, slices, slots, k, values), z.size
    system = Packed(cubic.Q, m, m, m - 1, cubic.slices, cubic.slots, cubic.k, cubic.values)
    M = combine(cubic.Q, 1.0, contract(cubic, z))
    inside, factor = cholesky(cubic, M)
    if not inside:
        return STUCK, z, 0.0
    for _ in range(iterations):
        inverse, traces = np.zeros((n, n)), np.zeros(m)
        for j in range(n):
            inverse[j, j] = 1.0
            forward(cubic, factor, inverse[j])
        gram = (
            _dense_terms(cubic, inverse, traces)
            if len(cubic.slices)
            else _sparse_terms(cubic, inverse, traces)
        )
        hessian = gram.reshape(m * m)
        if ridge > 0.0:
            residual = combine(g, mu * ridge, z)
            for j in range(m):
                hessian[j * (m + 1)] += ridge
        else:
            residual = combine(g, 0.5, multiply(cubic, combine(cubic.Q, 1.0, M), z))
            add_to(hessian, 1.0 / mu, M)
        gradient = combine(traces, -1.0 / mu, residual)
        solvable, system_factor = cholesky(system, hessian)
        if not solvable:
            return STUCK, z, 0.0
        d = solve(system, system_factor, gradient)
        promise = dot(gradient, d)
        if promise <= CENTRED_DECREMENT**2:
            return CENTRED, z, 0.0 if ridge > 0.0 else dot(residual, solve(cubic, factor, residual))

        # psi is a polynomial along d, so its change has no cancellation.
        change = contract(cubic, d)
        linear, quadratic, third = dot(residual, d) / mu, ridge * dot(d, d) / 2.0, 0.0
        if ridge == 0.0:
            quadratic = dot(d, multiply(cubic, M, d)) / (2.0 * mu)
            third = dot(d, multiply(cubic, change, d)) / (6.0 * mu)
        t, level, moved = 1.0, _log_det(cubic, factor), M
        for _ in range(MAX_HALVINGS):
            moved = combine(M, t, change)
            inside, factor = cholesky(cubic, moved)
            if inside:
                gain = _log_det(cubic, factor) - level - t * (linear + t * (quadratic + t * third))
                inside = gain >= SUFFICIENT * t * promise
            if inside:
                break
            t *= 0.5
        if not inside:
            return STUCK, z, 0.0
        z, M = combine(z, t, d), moved
    return MOVING, z, 0.0
