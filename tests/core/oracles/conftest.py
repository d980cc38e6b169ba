import numpy as np
import pytest
from scipy import sparse

from almton_core.problem.objective import as_third


def dense(matrix):
    return np.array(matrix.toarray() if sparse.issparse(matrix) else matrix)


def slope(function, x, d, step=1e-3):
    """The derivative along d by the sixth-order central formula."""
    weights = {1: 45.0, 2: -9.0, 3: 1.0}
    total = sum(w * (function(x + k * step * d) - function(x - k * step * d)) for k, w in weights.items())
    return total / (60.0 * step)


@pytest.fixture
def assert_exact():
    """Checks each derivative of an oracle against differences of the one below, down to real values."""

    def check(oracle, x, tolerance=1e-8):
        x = np.array(x, dtype=float).ravel()
        u, v = np.random.default_rng(1).uniform(-1.0, 1.0, (2, x.size))
        g, H, T = oracle.gradient(x), dense(oracle.hessian(x)), as_third(oracle.third(x), x.shape, "third")
        close = {"rtol": 0.0, "atol": tolerance * (np.abs(g).max() + np.abs(H).max()), "equal_nan": False}
        np.testing.assert_allclose(g @ u, slope(oracle.value, x, u), **close)
        np.testing.assert_allclose(H @ u, slope(oracle.gradient, x, u), **close)
        expected = slope(lambda y: dense(oracle.hessian(y)), x, u)
        close["atol"] += tolerance * np.abs(expected).max()
        np.testing.assert_allclose(dense(T.matrix(u)), expected, **close)
        np.testing.assert_allclose(T.vector(u, v), expected @ v, **close)

    return check
