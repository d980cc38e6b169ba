"""Dense, banded and sparse storage give the same numbers, and large sparse problems stay sparse."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

import almton_core as almton
from almton_core.linalg.layouts import BandLayout, DenseLayout, SparseLayout
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.spectrum import lowest_eigenpairs, lowest_eigenvalue, slice_norms
from almton_core.linalg.third import DenseThird

N = 240
CHAIN = np.arange(N - 1), np.arange(1, N)
SHUFFLE = np.random.default_rng(0).permutation(N)
GRAPHS = {
    "diagonal": ((CHAIN[0][:0], CHAIN[1][:0]), BandLayout),
    "chain": (CHAIN, BandLayout),
    "shuffled chain": ((SHUFFLE[CHAIN[0]], SHUFFLE[CHAIN[1]]), BandLayout),
    "star": ((0 * CHAIN[0], CHAIN[1]), SparseLayout),
    "complete": (np.triu_indices(N, 1), DenseLayout),
}


@pytest.fixture(params=GRAPHS)
def graph(request):
    return GRAPHS[request.param]


def test_every_layout_agrees_with_dense_algebra(graph):
    edges, layout = graph
    random = np.random.default_rng(1)
    half = sparse.coo_array((random.standard_normal(edges[0].size), edges), shape=(N, N))
    given = half + half.T + sparse.diags_array(random.standard_normal(N))
    matrix, dense, vector = as_symmetric(given), given.toarray(), random.standard_normal(N)
    eigenvalues = np.linalg.eigvalsh(dense)
    assert type(matrix.layout) is layout
    assert_allclose(matrix.toarray(), dense)
    assert_allclose(matrix.diagonal(), np.diag(dense))
    assert_allclose(matrix @ vector, dense @ vector, atol=1e-12)
    assert lowest_eigenvalue(matrix) == pytest.approx(eigenvalues[0], rel=1e-12)
    lowest = lowest_eigenpairs(matrix, 3)[1][0]
    assert_allclose(dense @ lowest, eigenvalues[0] * lowest, atol=1e-9)
    assert matrix.shifted(-eigenvalues[0] - 1e-6).factorize() is None
    definite = matrix.shifted(1e-3 - eigenvalues[0])
    assert_allclose(definite @ definite.factorize()(vector), vector, atol=1e-8)
    assert matrix.shifted(np.where(np.arange(N) == 7, np.nan, 1e3)).factorize() is None


def test_the_forms_of_a_third_derivative_agree():
    indices, values = [(0, 0, 0), (1, 0, 0), (1, 2, 1), (3, 1, 2), (2, 1, 3)], [1.0, 2.0, 3.0, 4.0, 0.5]
    array = np.zeros((4, 4, 4))
    for index, value in zip(indices, values, strict=True):
        for image in set(itertools.permutations(index)):
            array[image] += value
    u, v = np.random.default_rng(0).standard_normal((2, 4))
    listed = almton.SparseThird(4, indices, np.zeros(5)).with_values(values)
    for third in (listed, DenseThird(array), almton.MatrixFreeThird(4, lambda d: array @ d)):
        assert_allclose(third.toarray(), array)
        assert_allclose(third.matrix(u) @ v, array @ u @ v)
        assert_allclose(third.vector(u, v), array @ u @ v)
        assert_allclose(slice_norms(third), [np.linalg.norm(matrix, 2) for matrix in array])


def coupled(edges):
    """A nonconvex f = sum((x^2 - 1)^2) + sum over edges of w x_i^2 x_j^2, and its sparse derivatives."""
    (i, j), every = edges, np.arange(N)
    w = 0.5 / max(1, np.bincount(np.append(i, j), minlength=1).max())
    W = sparse.csr_array((np.full(2 * i.size, w), (np.append(i, j), np.append(j, i))), shape=(N, N))

    def hess(x):
        X = sparse.diags_array(x)
        return sparse.diags_array(12 * x**2 - 4 + 2 * (W @ x**2)) + 4 * X @ W @ X

    def third(x):
        indices = np.vstack([np.c_[every, every, every], np.c_[i, i, j], np.c_[j, j, i]])
        return almton.SparseThird(N, indices, np.concatenate([24 * x, 4 * w * x[j], 4 * w * x[i]]))

    def jac(x):
        return 4 * x * (x**2 - 1) + 2 * x * (W @ x**2)

    return (lambda x: np.sum((x**2 - 1) ** 2) + x**2 @ (W @ x**2) / 2), jac, hess, third


@pytest.mark.parametrize("name", ["chain", "shuffled chain", "star"])
@pytest.mark.parametrize("form", ["sparse", "function", "scipy"])
def test_sparse_runs_match_dense_ones(name, form):
    fun, jac, hess, third = coupled(GRAPHS[name][0])

    def as_scipy(x):
        T = third(x)
        return sparse.coo_array((T.values, (T.i, T.j, T.k)), shape=(N, N, N))

    forms = {"sparse": third, "function": lambda x: third(x).matrix, "scipy": as_scipy}
    # Zeros in the start hide entries of the Hessian that the third derivative has.
    x0 = np.where(np.arange(N) % 3, 1.5, 0.0) + 0.4 * (np.arange(N) == 0)
    result = almton.minimize(fun, x0, jac=jac, hess=hess, third=forms[form])
    dense = almton.minimize(fun, x0, jac=jac, hess=lambda x: hess(x).toarray(), third=third, maxiter=2)
    assert result.success
    assert np.linalg.norm(jac(result.x)) < 1e-11
    assert_allclose([row.fun for row in result.history[:3]], [row.fun for row in dense.history], rtol=1e-7)


def test_a_large_banded_problem_never_goes_dense(monkeypatch):
    monkeypatch.setattr("almton_core.linalg.memory.memory_budget", lambda: 2e8)
    n = 10_000
    result = almton.minimize(
        lambda x: np.sum((x**2 - 1) ** 2) + np.sum(np.diff(x) ** 2), np.linspace(0.7, 3, n)
    )
    assert result.success
    assert sparse.issparse(result.hess)
    assert np.linalg.norm(result.jac) < 1e-11
    lowest = eigvalsh_tridiagonal(
        result.hess.diagonal(), result.hess.diagonal(1), select="i", select_range=(0, 0)
    )
    assert 0 < result.min_eigenvalue == pytest.approx(lowest[0])


def test_a_dense_problem_beyond_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"300,000 variables.*GiB.*L-BFGS-B"):
        almton.minimize(lambda x: np.sum(x) ** 4 + x @ x, np.ones(300_000), model="full")
