"""Sparse Hessians and third derivatives, found by colours, against the products with each unit vector."""

import numpy as np
import pytest
from scipy import sparse

from almton_core.oracles.graph.derivatives import ArrayDerivatives
from almton_core.oracles.tracing.recording import record
from almton_core.problem.objective import Objective

N = 120
RANDOM = np.random.default_rng(0)
I, J = RANDOM.integers(N, size=(2, N))
BAND = sparse.diags_array([1.0, -2.0, 0.5], offsets=[-1, 0, 2], shape=(N, N), format="csr")
SCATTERED = sparse.random_array((N, N), density=0.012, rng=0, format="csr")
BLOCK = RANDOM.standard_normal((3, 3))

CASES = {
    "diagonal": lambda x: np.sum(np.exp(x)),
    "chain": lambda x: np.sum((x[1:] - x[:-1] ** 2) ** 2),
    "ring": lambda x: np.sum(np.sin(x * np.roll(x, 1) * np.roll(x, 2))),
    "grid": lambda x: sum(np.sum(np.cosh(np.diff(x.reshape(10, 12), axis=k))) for k in (0, 1)),
    "hub": lambda x: np.sum(np.sin(x[0] * x[1:])),
    "hubs and a chain": lambda x: np.sum(np.sin(x[7] * x[1:] + x[-1] * x[:-1] ** 2)),
    "sparse band": lambda x: np.sum(np.tanh(BAND @ x)),
    "sparse matrix": lambda x: np.sum(np.cos(x @ SCATTERED)),
    "sparse by columns": lambda x: np.sum(np.cos(BAND[:60, :60] @ x.reshape(60, 2))),
    "dense band": lambda x: np.sum(np.tanh(BAND.toarray() @ x)),
    "blocks": lambda x: np.sum(np.sin(x.reshape(-1, 3) @ BLOCK)),
    "stacked products": lambda x: np.sum(np.sin(x.reshape(-1, 2, 2) @ x.reshape(-1, 2, 2))),
    "gathers": lambda x: np.sum(np.exp(x[I] * x[J])),
    "scatters": lambda x: np.sum(np.bincount(I, weights=x**2) ** 3),
    "decisions": lambda x: np.sum(np.where(x > 0, x * np.roll(x, 1), x * np.roll(x, -3)) ** 3),
    "hinges": lambda x: np.sum(np.maximum(x[I] - x[J], 0) ** 4 + x**2),
    "row maxima": lambda x: np.sum(x.reshape(-1, 3).max(axis=1) ** 4),
    "unused variables": lambda x: np.sum(np.sin(x[:30] * x[1:31])) + x[40],
}


def dense(matrix):
    matrix = matrix.export() if hasattr(matrix, "export") else matrix
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("name", CASES)
def test_colours_give_every_entry(name):
    x0, x, u, v = np.random.default_rng(1).uniform(-1.0, 1.0, (4, N))
    tape, output = record(Objective(CASES[name], x0, x0.shape), x0, saves_calls=False)
    ours = ArrayDerivatives(tape.input, output, x0)
    assert ours.colouring.count < N / 4
    assert ours.colouring.has_hubs == ("hub" in name)
    # At x the decisions fall otherwise than at x0, where the pattern was found.
    H = np.array(list(map(ours.hessian_product(x), np.eye(N))))
    np.testing.assert_allclose(
        H @ u, (ours.gradient(x + 1e-6 * u) - ours.gradient(x - 1e-6 * u)) / 2e-6, atol=1e-6
    )
    np.testing.assert_allclose(dense(ours.hessian(x)), H, atol=1e-12)
    change = (dense(ours.hessian(x + 1e-6 * u)) - dense(ours.hessian(x - 1e-6 * u))) / 2e-6
    T = ours.third(x)
    np.testing.assert_allclose(dense(T.matrix(u)), change, atol=1e-6)
    np.testing.assert_allclose(T.vector(u, v), change @ v, atol=1e-6)
