"""Derivatives where a formula is 0 / 0 or its parts leave the range of floats, and the check of a Hessian."""

import numpy as np
import pytest
from scipy import special

from almton_core import minimize, taylor_oracle
from almton_core.oracles.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(params=["as chosen", "arrays"])
def route(request, monkeypatch):
    if request.param != "as chosen":
        monkeypatch.setattr(trace, "program_derivatives", lambda *_: None)


def derivatives(f, x, start=None):
    oracle, x = taylor_oracle(f, start or x, derivatives="traced"), np.array(x, float)
    hessian = oracle.hessian(x)
    return oracle.gradient(x), getattr(hessian, "toarray", lambda: hessian)(), oracle.third(x).toarray()


def matern(z, distance=lambda z: np.sqrt(z**2)):
    """1 - z**2 / 2 + |z|**3 / 3 + ..."""
    return (1 + distance(z)) * np.exp(-distance(z))


def dead_branch(x):
    w = np.arange(2.0)
    return 0.01 * np.sum(np.where(w > 0, np.log(w * np.cosh(x[2])), 0))


# Each has a second derivative of -1 at zero.
BUMPS = {
    "root of a square": lambda x: matern(x[0]),
    "root of a product": lambda x: matern(x[0], lambda z: (z * z) ** 0.5),
    "hypot": lambda x: matern(x[0], lambda z: np.hypot(z, 0.0)),
    "narrow": lambda x: 1e-10 * matern(1e5 * x[0]),
    "norm": lambda x: np.exp(-0.5 * np.linalg.norm(x[:1]) ** 2),
    "norm after a dead branch": lambda x: dead_branch(x) + np.exp(-0.5 * np.linalg.norm(x[:1]) ** 2),
    "root after a dead branch": lambda x: dead_branch(x) + matern(x[0]),
}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", BUMPS)
def test_the_hessian_at_a_tie_beside_a_large_variable(name):
    def f(x):
        return BUMPS[name](x) + 0.4 * x[0] ** 2 - np.cos(x[1] - 1e4) + 0.01 * x[2] ** 2

    hessian = derivatives(f, [0.0, 1e4, 0.0])[1]
    np.testing.assert_allclose(hessian[:2, :2], [[-0.2, 0.0], [0.0, 1.0]], atol=2e-3)
    result = minimize(f, [0.0, 1e4 - 1, 0.0])
    assert not result.success or result.x[0] != 0.0


def test_the_hessian_at_a_tie_between_large_variables():
    hessian = derivatives(lambda x: matern(x[0] - x[1]), [1e4, 1e4])[1]
    np.testing.assert_allclose(hessian, [[-1, 1], [1, -1]], atol=2e-3)


@pytest.mark.parametrize("coupling", [0.0, 0.5])
@pytest.mark.parametrize("large", [1.0, 1e3, 1e6])
def test_the_check_judges_each_variable_at_its_own_scale(large, coupling, monkeypatch):
    right = trace.Trace.derivative

    def wrong(self, name, x):
        return self.arrays.hessian(x) - np.diag([1.0, 0.0]) if name == "hessian" else right(self, name, x)

    def f(x):
        return 1.5 * x[0] ** 2 + coupling * x[0] * (x[1] - large) + (x[1] - large) ** 2

    monkeypatch.setattr(trace.Trace, "derivative", wrong)
    result = minimize(f, [0.0, 0.0])
    assert "Hessian does not match" in result.derivatives_note
    assert result.hess[0, 0] == pytest.approx(3.0, rel=1e-3)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda z: np.expm1(z) / z, (1 / 2, 1 / 3, 1 / 4)),
        (lambda z: np.log1p(z) / z, (-1 / 2, 2 / 3, -3 / 2)),
        (lambda z: np.sin(z) / z + z + z**3, (1.0, -1 / 3, 6.0)),
        (lambda z: 2 * (1 - np.cos(z)) / z**2 + z + z**3, (1.0, -1 / 6, 6.0)),
        (lambda z: z / np.expm1(z) + z**3, (-1 / 2, 1 / 6, 6.0)),
    ],
)
def test_all_orders_at_a_removable_singularity(f, expected):
    found = derivatives(lambda x: np.sum(np.where(x == 0, 1.0, f(x))), [0.0], start=[0.5])
    np.testing.assert_allclose([each.item() for each in found], expected, rtol=2e-3)


def softmax(z):
    return np.exp(z) / np.sum(np.exp(z))


# A formula whose parts are huge or tiny, and the same function in a form in which they are not.
LARGE_PARTS = {
    "softplus": (lambda z: np.sum(np.log(1 + np.exp(z))), lambda z: np.sum(np.logaddexp(0, z))),
    "log1p": (lambda z: np.log1p(np.exp(z[0] + 0.1 * (z[1] - z[0]))), lambda z: 0.9 * z[0] + 0.1 * z[1]),
    "logistic": (lambda z: np.sum(np.exp(z) / (1 + np.exp(z))), lambda z: np.sum(special.expit(z))),
    "log of a logistic": (lambda z: np.sum(np.log(1 / (1 + np.exp(z)))), lambda z: -np.sum(z)),
    "logsumexp": (lambda z: np.log(np.sum(np.exp(z))), special.logsumexp),
    "its square": (lambda z: np.log(np.sum(np.exp(z))) ** 2 / 1e3, lambda z: special.logsumexp(z) ** 2 / 1e3),
    "root": (lambda z: np.log(np.sqrt(np.sum(np.exp(z)))), lambda z: special.logsumexp(z) / 2),
    "weighted mean": (
        lambda z: np.sin(np.sum([1.0, 2.0] * np.exp(z)) / np.sum(np.exp(z))),
        lambda z: np.sin(special.softmax(z) @ np.array([1.0, 2.0])),
    ),
    "tiny logsumexp": (lambda z: np.log(np.sum(np.exp(-z))), lambda z: special.logsumexp(-z)),
    "softmax": (lambda z: softmax(z)[0], lambda z: special.softmax(z)[0]),
    "log of softmax": (lambda z: np.log(softmax(z))[1], lambda z: special.log_softmax(z)[1]),
    "power": (
        lambda z: np.sum(np.exp(z)) ** 0.001,
        lambda z: np.exp(0.001 * special.logsumexp(z)),
    ),
    "power that varies": (
        lambda z: np.sum(np.exp(z)) ** (1 / z[0]),
        lambda z: np.exp(special.logsumexp(z) / z[0]),
    ),
}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("z", [100.0, 200.0, 250.0, 360.0, 400.0, 700.0])
@pytest.mark.parametrize("name", LARGE_PARTS)
def test_no_factor_of_a_derivative_underflows(name, z):
    plain, stable = (derivatives(f, [z, z - 1.0]) for f in LARGE_PARTS[name])
    for ours, expected in zip(plain, stable, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)
