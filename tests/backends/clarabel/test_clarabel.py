import numpy as np
import pytest

import almton_core as almton
from almton_core.testing import planted_cubic

plugin = pytest.importorskip("almton_backend_clarabel")
conic_data = pytest.importorskip("almton_backend_clarabel.conic").conic_data


def triangle(matrix):
    """Clarabel's convention, written out: the upper triangle by columns, off-diagonals times sqrt(2)."""
    return [matrix[i, j] * (1 if i == j else 2**0.5) for j in range(len(matrix)) for i in range(j + 1)]


def bordered(block, border, corner):
    return np.block([[block, border[:, None]], [border[None, :], np.array([[corner]])]])


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_conic_data_state_the_sdp(n):
    case, random = planted_cubic(n), np.random.default_rng(n)
    g, Q, T = case.g, case.Q, case.T
    X, x, y = random.standard_normal((n, n)), random.standard_normal(n), 0.7
    X += X.T
    u = np.array([*triangle(X), *x, y])
    c, A, b = conic_data(g, Q, T)
    residual = np.tensordot(T, X) / 2 + Q @ x + g
    v = np.tensordot(T, X) + Q @ x - 2 * residual
    assert b - A @ u == pytest.approx(
        [*-residual, *triangle(bordered(Q + T @ x, v, y)), *triangle(bordered(X, x, 1))]
    )
    assert c @ u == pytest.approx(np.trace(Q @ X) / 2 + g @ x + y / 2)


def test_a_sparse_cubic_gives_sparse_data_and_leaves_the_shared_pattern_whole():
    n, dense = 12, planted_cubic(12)
    before = conic_data(dense.g, dense.Q, dense.T).A
    T = np.zeros((n, n, n))
    T[np.diag_indices(n, 3)] = 1.0
    assert conic_data(np.ones(n), np.eye(n), T).A.nnz == 4 * n + (n + 1) * (n + 2) // 2
    assert (before != conic_data(dense.g, dense.Q, dense.T).A).nnz == 0
    step = almton.cubic_local_min(np.full(n, -1.5), np.eye(n), T, backend="clarabel").step
    assert step == pytest.approx(np.ones(n))


def test_a_real_stall_is_undecided():
    case, backend = planted_cubic(3), plugin.ClarabelBackend(options={"max_iter": 2})
    solution = almton.cubic_local_min(case.g, case.Q, case.T, backend=backend)
    assert solution.outcome == "undecided"
    assert [record["detail"] for record in solution.info["solves"]] == ["MaxIterations"] * 3


def test_the_tolerance_reaches_the_solver():
    case = planted_cubic(4)

    def error(tolerance):
        backend = plugin.ClarabelBackend(tolerance=tolerance)
        point = almton.cubic_local_min(case.g, case.Q, case.T, backend=backend).info["solves"][0]["point"]
        return np.linalg.norm(point - case.minimizer)

    assert error(1e-3) > 100 * error(1e-8)
