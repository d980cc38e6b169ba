"""Finite differences where the size of x misleads: offsets, walls and tiny starts."""

import math

import numpy as np
import pytest

from almton_core import taylor_oracle
from almton_core.problem.objective import as_third

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("supplied", [0, 1, 2])]

# Each is a function of one variable and its first three derivatives.
SHAPES = {
    "cos": lambda u: (-math.cos(u), math.sin(u), math.cos(u), -math.sin(u)),
    "cosh": lambda u: (math.cosh(u), math.sinh(u), math.cosh(u), math.sinh(u)),
    "bell": lambda u: math.exp(-u * u) * np.array([-1, 2 * u, 2 - 4 * u * u, 8 * u**3 - 12 * u]),
    "ripple": lambda u: (u * u - math.cos(u), 2 * u + math.sin(u), 2 + math.cos(u), -math.sin(u)),
}


def shifted(shape, offset, length):
    def exact(x):
        terms = SHAPES[shape]((x[0] - offset) / length)
        return [terms[0], *(np.full((1,) * k, terms[k] / length**k) for k in (1, 2, 3))]

    return exact


def differences(exact, x0, supplied):
    given = {"jac": lambda x: exact(x)[1], "hess": lambda x: exact(x)[2]}
    options = dict(list(given.items())[:supplied])
    return taylor_oracle(lambda x: exact(x)[0], x0, derivatives="finite-differences", **options)


def check(oracle, exact, x, tolerances, length=1.0):
    third = as_third(oracle.third(x), x.shape, "third")
    found = oracle.gradient(x), oracle.hessian(x), [third.matrix(d) for d in np.eye(x.size)]
    for order, tolerance in enumerate(tolerances):
        allowed = tolerance / length ** (order + 1)
        np.testing.assert_allclose(found[order], exact(x)[order + 1], rtol=0, atol=allowed)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("offset", "length"),
    [(1e4, 1), (1e7, 1), (1e8, 1), (1.7e9, 1), (-1.7e9, 0.5 / math.pi), (2459000.5, 1e-3), (1.7e12, 30)],
)
def test_an_offset_does_not_hide_the_shape(shape, offset, length, supplied):
    exact = shifted(shape, offset, length)
    oracle = differences(exact, [offset + 2 * length], supplied)
    assert oracle.precision < 1e-12
    for u in (2.0, -1.5, 0.3, 1e-3, 0.0):
        check(oracle, exact, np.array([offset + u * length]), (1e-8, 1e-5, 1e-2), length)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_length_of_a_hundred_ulps_is_resolved(shape, supplied):
    length = 100 * math.ulp(1.7e9)
    exact = shifted(shape, 1.7e9, length)
    oracle = differences(exact, [1.7e9 + 2 * length], supplied)
    for u in (2.0, 0.3, 0.0):
        check(oracle, exact, np.array([1.7e9 + u * length]), (1e-4, 1e-2, 0.5), length)


def bowl(x):
    e = math.exp(x[0] - 2 * x[1])
    a = np.array([1.0, -2.0])
    square = np.outer(a, a)
    return e + (x - 1) @ (x - 1), e * a + 2 * (x - 1), e * square + 2 * np.eye(2), e * square[..., None] * a


@pytest.mark.parametrize("guard", [1e10, 100.0, math.inf, ValueError])
@pytest.mark.parametrize("gap", [0.0, 1e-50, 1e-9, 1e-6, 1e-4, 7e-4])
@pytest.mark.parametrize(
    "distance",
    [lambda x: x[0], lambda x: min(x), lambda x: x[0] + x[1], lambda x: 1e-3 - x[1]],
    ids=["side", "corner", "slant", "above"],
)
def test_a_wall_is_the_edge_of_the_domain(distance, gap, guard, supplied):
    def exact(x):
        if distance(x) >= 0:
            return bowl(x)
        if guard is ValueError:
            raise ValueError("outside")
        return guard, np.full(2, math.nan), np.full((2, 2), math.nan)

    x = np.array([gap, gap]) if distance(np.ones(2)) > 0 else np.array([0.0, 1e-3 - gap])
    oracle = differences(exact, x, supplied)
    assert oracle.precision < 1e-12
    # T borrows the Hessian's steps, which are short for a small variable. Its largest entry is 8.
    check(oracle, exact, x, (1e-8, 1e-5, 0.8 if 0 < gap < 1e-3 else 0.1))


@pytest.mark.parametrize("x0", [[0.0, 1e-50], [1e-20, -1e-20], [1e-300, 1e-200], [0.5, 1e-100]])
@pytest.mark.parametrize("constant", [0.0, -3.0])
def test_a_tiny_start_is_not_taken_for_a_unit(x0, constant, supplied):
    def exact(x):
        f, *derivatives = bowl(x)
        return f + constant, *derivatives

    check(differences(exact, x0, supplied), exact, np.array(x0), (1e-8, 1e-5, 1e-2))


def test_products_of_the_third_derivative_follow_an_offset(supplied):
    offsets = np.where(np.arange(26) % 2, 1.7e9, 0.0)
    u, d = np.random.default_rng(0).uniform(0.5, 1.0, (2, 26))

    def exact(x):
        return -np.cos(x - offsets).sum(), np.sin(x - offsets), np.diag(np.cos(x - offsets))

    x = offsets + u
    third = as_third(differences(exact, x, supplied).third(x), x.shape, "third")
    np.testing.assert_allclose(third.matrix(d), np.diag(-np.sin(x - offsets) * d), rtol=0, atol=1e-2)


def test_noise_is_not_taken_for_the_shape_of_a_large_variable(supplied):
    def exact(x):
        u, noise = x[0] / 1e6, 1e-11 * math.sin(1e15 * x[0])
        return math.cosh(u) + noise, [(math.sinh(u) + noise) / 1e6], [[(math.cosh(u) + noise) / 1e12]]

    oracle = differences(exact, [2e6], supplied)
    for u in np.linspace(0.5, 2.0, 20) + 0.01 / 3:
        assert oracle.hessian(np.array([1e6 * u]))[0, 0] * 1e12 == pytest.approx(math.cosh(u), rel=1e-3)
