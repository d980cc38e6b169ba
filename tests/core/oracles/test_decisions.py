"""Branches, ties and special-cased points: the derivatives are those of f, not of the case that x hit."""

import math

import numpy as np
import pytest
import scipy.linalg
from scipy import special

from almton_core import check_derivatives, minimize, taylor_oracle
from almton_core.oracles.graph.derivatives import ArrayDerivatives
from almton_core.oracles.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def traced(f, x):
    return taylor_oracle(f, x, derivatives="traced")


def softplus(x):
    return np.sum(np.maximum(0, x) + np.log1p(np.exp(-abs(x))))


def scalar_softplus(x):
    return sum(max(0, each) + math.log1p(math.exp(-abs(each))) for each in x)


def by_argmax(x):
    return x[np.argmax(x)] - np.max(x) + x[np.argmin(x)] - min(x)


def wrapped(x):
    return np.sum(x % 1.0 + np.array([math.floor(each) for each in x]))


# Each is a smooth function in disguise, with a tie at the point: the disguise, the function, the point.
TIES = {
    "softplus": (softplus, lambda x: np.sum(np.logaddexp(0, x)), [0.0, 0.0, 0.0]),
    "scalar softplus": (scalar_softplus, lambda x: np.sum(np.logaddexp(0, x)), [0.0, 0.0, 0.0]),
    "halves": (lambda x: np.sum(np.maximum(x, 0) ** 2 + np.minimum(x, 0) ** 2), lambda x: x @ x, [0.0, 0.0]),
    "masks": (lambda x: np.sum(np.exp(x[x > 0])) + np.sum(np.exp(x[x < 0])) + np.sum(x == 0),
              lambda x: np.exp(x).sum(), [0.0, 1.0]),
    "sign": (lambda x: np.sum(np.exp(np.sign(x) * abs(x))), lambda x: np.exp(x).sum(), [0.0, 0.0]),
    "if": (lambda x: 1.0 if x[0] == 0 else np.exp(x[0]), lambda x: np.exp(x[0]), [0.0]),
    "truth": (lambda x: np.exp(x[0]) if x[0] else 1.0, lambda x: np.exp(x[0]), [0.0]),
    "any": (lambda x: np.exp(x).sum() if np.any(x) else 2.0, lambda x: np.exp(x).sum(), [0.0, 0.0]),
    "where on numbers": (lambda x: np.where(x, np.exp(x), 1.0).sum(), lambda x: np.exp(x).sum(), [0.0, 0.0]),
    "nonzero": (lambda x: np.sum(np.expm1(x[np.nonzero(x)])), lambda x: np.expm1(x).sum(), [0.0, 1.0]),
    "sort": (lambda x: np.sort(x)[-1] - x.max() + np.sort(x)[0] - x.min() + x @ x,
             lambda x: x @ x, [1.0] * 4),
    "argsort": (lambda x: np.diff(x[np.argsort(-x)])[0] + abs(x[0] - x[1]) + x @ x,
                lambda x: x @ x, [1.0] * 2),
    "argmax": (lambda x: by_argmax(x) + x @ x, lambda x: x @ x, [1.0] * 4),
    "floor": (lambda x: wrapped(x) ** 2, lambda x: np.sum(x) ** 2, [1.0, 2.0, 3.0, -1.0]),
    "interp": (lambda x: np.sum(np.interp(x, [-1, 0, 1], [1, 0, 1]) - abs(x) + x**2),
               lambda x: x @ x, [0.0] * 4),
    "moving knots": (
        lambda x: np.sum(np.interp(x[1:], [-1, 0, 1], [x[0], 0, x[0]]) - x[0] * abs(x[1:])) + x @ x,
        lambda x: x @ x,
        [1.0, 0.0, 0.0, 0.0, 0.0],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", TIES)
def test_all_decisions_take_the_same_side_of_a_tie(name):
    disguised, plain, x = *TIES[name][:2], np.array(TIES[name][2])
    expected = traced(plain, x)
    for start in (x, x + np.linspace(0.1, 0.2, x.size), x - np.linspace(0.1, 0.2, x.size)):
        oracle = traced(disguised, start)
        np.testing.assert_allclose(oracle.gradient(x), expected.gradient(x), atol=1e-13)
        np.testing.assert_allclose(oracle.hessian(x), expected.hessian(x), atol=1e-13)
        np.testing.assert_allclose(oracle.third(x).toarray(), expected.third(x).toarray(), atol=1e-13)


@pytest.mark.parametrize("side", [1.0, -1.0])
@pytest.mark.parametrize("gap", [1e-9, -1e-9])
def test_a_point_just_beside_a_kink_is_not_a_tie(side, gap):
    oracle = traced(lambda x: 3 * x[0] - 2 if np.any(side * (x - 1) > 0) else x[0], [1.5])
    assert oracle.gradient(np.array([1 + gap]))[0] == (3.0 if side * gap > 0 else 1.0)


def test_each_branch_is_traced_when_it_is_reached():
    oracle = traced(lambda x: x[0] ** (2 + int(math.log(x[0]))) if x[0] > 0 else -x[0], [1.5])
    for x, slope in [(1.5, 3.0), (3.0, 27.0), (-1.0, -1.0), (8.0, 2048.0), (0.0 - 2, -1.0), (2.0, 4.0)]:
        assert oracle.gradient(np.array([x]))[0] == pytest.approx(slope, rel=1e-14)


t = np.linspace(0, 5, 30)


def growth(p):
    return np.sum(
        (p[0] * np.where(p[1] == 0, t, np.expm1(p[1] * t) / p[1]) - 2 * np.expm1(0.3 * t) / 0.3) ** 2
    )


@pytest.mark.parametrize("derivatives", ["auto", "traced"])
@pytest.mark.parametrize(
    ("f", "x0", "answer"),
    [
        (growth, [1, 0], [2.0, 0.3]),
        (lambda x: (np.where(x[0] == 0, 1, np.expm1(x[0]) / x[0]) - special.exprel(1.0)) ** 2, [0.0], [1.0]),
        (lambda x: np.sum((np.sign(x) * np.log1p(np.abs(x)) - 1) ** 2), [0.0], [math.e - 1]),
        (lambda x: np.sum((np.maximum(0, x) + np.minimum(0, np.expm1(x)) - 1) ** 2), [0.0], [1.0]),
    ],
)
def test_a_start_on_a_special_case(f, x0, answer, derivatives):
    result = minimize(f, x0, derivatives=derivatives)
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-6)


@pytest.mark.parametrize("width", [1e-14, 1e-12, 1e-10, 1e-8])
@pytest.mark.parametrize("x0", [[0.0], [0.0, 0.0]])
def test_a_start_inside_a_narrow_special_case(width, x0):
    def f(x):
        ratio = 1.0 if abs(x[0]) < width else math.expm1(x[0]) / x[0]
        return (ratio - special.exprel(1.0)) ** 2 + np.sum((x[1:] - 2) ** 2)

    result = minimize(f, x0)
    assert result.success
    assert result.x[0] == pytest.approx(1.0, rel=1e-6)


@pytest.mark.parametrize(
    ("f", "x0", "curvature"),
    [
        (lambda x: -np.where(x[0] == 0, 1, np.sin(x[0]) / x[0]), 0.0, 1 / 3),
        (lambda x: -np.where(x[0] == 0, 1, np.sin(x[0]) / x[0]), 1.0, 1 / 3),
        (lambda x: np.sum(np.maximum(x, 0) ** 2 + np.minimum(x, 0) ** 2), 1.0, 2.0),
        (lambda x: np.linalg.norm(x) ** 2, 1.0, 2.0),
        (lambda x: softplus(x) - 0.5 * x[0], 0.0, 0.25),
        (lambda x: np.linalg.norm(x) ** 2 + np.where(x[0] > 1, np.sqrt(x[0] - 1), 0), 0.0, 2.0),
    ],
)
def test_the_hessian_is_right_at_the_answer(f, x0, curvature):
    assert minimize(f, [x0]).hess[0, 0] == pytest.approx(curvature, rel=1e-4)


def test_a_power_at_a_base_of_zero():
    np.testing.assert_allclose(
        minimize(lambda x: x[0] ** x[1], [0.0, 1.0], maxiter=0).jac, [1, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    ("f", "given", "ok"),
    [
        (softplus, {"jac": special.expit}, True),
        (softplus, {"jac": lambda x: special.expit(x) - (x == 0)}, False),
        (lambda x: np.sum(abs(x)), {"jac": np.sign}, True),
        (lambda x: np.sum(abs(x)), {"jac": lambda x: np.sign(x) + 2 * (x == 0)}, False),
        (lambda x: np.sum(np.maximum(x, 0) ** 2), {"hess": lambda x: np.diag(2.0 * (x > 0))}, True),
        (lambda x: np.sum(np.maximum(x, 0) ** 2), {"hess": lambda x: np.diag(2.0 * (x >= 0))}, True),
    ],
)
def test_check_derivatives_at_a_tie(f, given, ok):
    assert check_derivatives(f, np.zeros(4), **given).ok is ok


def test_a_gradient_that_is_wrong_only_at_the_start_is_caught(monkeypatch):
    right = trace.Trace.derivative

    def wrong_at_zero(self, name, x):
        value, gradient = right(self, name, x)
        return value, gradient - (not x.any())

    monkeypatch.setattr(trace.Trace, "derivative", wrong_at_zero)
    assert "slope" in taylor_oracle(lambda x: np.sum(np.exp(x)), [0.0, 0.0]).note


def test_a_hessian_that_is_wrong_only_at_the_answer_is_caught(monkeypatch):
    right = ArrayDerivatives.hessian
    monkeypatch.setattr(ArrayDerivatives, "hessian", lambda self, x: right(self, x) * (1 if x.any() else 3))
    assert minimize(lambda x: softplus(x) - 0.5 * x[0], [0.0]).hess[0, 0] == pytest.approx(0.25, rel=1e-5)


TURN = scipy.linalg.expm(np.array([[0.0, 0.3, 0.8], [-0.3, 0.0, 0.5], [-0.8, -0.5, 0.0]]))


@pytest.mark.parametrize("turn", [np.eye(3), TURN], ids=["exactly", "to rounding"])
@pytest.mark.parametrize(
    ("matrix", "x", "tolerance"),
    [
        (lambda x: np.array([[1 + x[0], x[1], 0], [x[1], 1, x[2]], [0, x[2], 2]]), [0.0, 0.0, 0.0], 1e-6),
        (lambda x: np.outer(x, x) + np.eye(3), [0.5, -0.3, 0.8], 1e-11),
        (lambda x: np.diag([x[0], x[0], x[1] + x[2]]), [0.5, 0.3, 0.8], 1e-11),
    ],
    ids=["at x alone", "of low rank", "on a diagonal"],
)
def test_repeated_eigenvalues(matrix, x, tolerance, turn):
    x = np.array(x)
    oracle = traced(lambda x: np.sum(np.log(np.linalg.eigvalsh(turn @ matrix(x) @ turn.T))), x)
    expected = traced(lambda x: np.linalg.slogdet(matrix(x))[1], x)
    np.testing.assert_allclose(oracle.gradient(x), expected.gradient(x), atol=1e-13)
    np.testing.assert_allclose(oracle.hessian(x), expected.hessian(x), atol=tolerance)
    if x.any():
        np.testing.assert_allclose(oracle.third(x).toarray(), expected.third(x).toarray(), atol=tolerance)


def test_the_determinant_of_a_matrix_that_is_singular_to_rounding():
    matrix, x = np.arange(1.0, 10.0).reshape(3, 3) / 7, np.zeros(3)
    oracle = traced(lambda x: np.linalg.det(matrix + np.diag(x)), x)
    np.testing.assert_allclose(49 * oracle.gradient(x), [-3, -12, -3], rtol=1e-12)
    np.testing.assert_allclose(7 * oracle.hessian(x), [[0, 9, 5], [9, 0, 1], [5, 1, 0]], atol=1e-5)


def test_expm_is_traced_again_as_its_norm_grows():
    oracle = traced(lambda x: scipy.linalg.expm(x[0] * np.array([[0.0, 1.0], [-1.0, 0.0]]))[0, 1], [0.0])
    for x in (0.0, 3.0, 40.0, 900.0):
        assert oracle.gradient(np.array([x]))[0] == pytest.approx(math.cos(x), abs=1e-11)
        assert oracle.hessian(np.array([x]))[0, 0] == pytest.approx(-math.sin(x), abs=1e-11)
