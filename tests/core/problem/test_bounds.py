"""Bounds in `minimize`: f is never called outside them, and success means the conditions for a box."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse, special

import almton_core as almton
from almton_core import Status

POSITIVE, UNIT = (0, None), (0, 1)


def fenced(fun, bounds, traceable):
    """`fun`, which notes each call outside the bounds."""
    lows, highs = np.array([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]).T
    outside = []

    def checked(x):
        if type(x) is not np.ndarray or x.dtype != float:
            if not traceable:
                raise TypeError("numbers only")
        elif ((x < lows) | (x > highs)).any():
            outside.append(x.copy())
        return fun(x)

    return checked, outside


@pytest.fixture(params=[True, False], ids=["traced", "values"])
def solve(request):
    def run(fun, x0, bounds, **options):
        checked, outside = fenced(fun, bounds, request.param)
        result = almton.minimize(checked, x0, bounds=bounds, **options)
        assert outside == []
        return result

    return run


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def entropy(x):
    return np.sum(x * np.log(x))


MINIMA = {
    "one active": (rosenbrock, [-1.2, 1], [(None, 0.5), (None, None)], [0.5, 0.25], [1, 0]),
    "start outside": (rosenbrock, [9, -9], [(-2, 0.5), (-1, 2)], [0.5, 0.25], [1, 0]),
    "inactive": (rosenbrock, [-1.2, 1], [(-5, 5)] * 2, [1, 1], [0, 0]),
    "fixed": (rosenbrock, [0, 0], [(2, 2), (None, None)], [2, 4], [-1, 0]),
    "all fixed": (rosenbrock, [0, 0], [(2, 2), (3, 3)], [2, 3], [-1, -1]),
    "linear": (lambda x: x[0] - 2 * x[1], [0.5, 0.5], [UNIT] * 2, [0, 1], [-1, 1]),
    "far bound": (lambda x: -x[0], [1.0], [(0, 1e12)], [1e12], [1]),
    "concave": (lambda x: -x @ x, [0.1, -0.1], [(-1, 2)] * 2, [2, -1], [1, -1]),
    "root": (lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 3], [POSITIVE] * 2, [0, 1], [-1, 0]),
    "roots": (lambda x: np.sum(np.sqrt(x)), [1, 3], [POSITIVE] * 2, [0, 0], [-1, -1]),
    "coupled root": (
        lambda x: np.sqrt(x[0]) * (1 + x[1] ** 2) + (x[1] - 1) ** 2, [1, 3], [POSITIVE] * 2, [0, 1], [-1, 0],
    ),
    "start on a root": (lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2, [0, 3], [POSITIVE] * 2, [0, 1], [-1, 0]),
    "steeply off a bound": (lambda x: x[0] - np.sqrt(x[0]), [0.0], [POSITIVE], [0.25], [0]),
    "undefined on a bound": (entropy, [0, 1], [UNIT] * 2, [1 / np.e] * 2, [0, 0]),
    "narrow": (lambda x: (x[0] - 2) ** 2 + (x[1] - x[0]) ** 2, [1, 0], [(1, 1 + 1e-9), (None, None)],
               [1 + 1e-9] * 2, [1, 0]),
    "tiny units": (lambda x: (1e9 * x[0] - 2) ** 2 + x[1] ** 2, [0, 1], [(0, 1e-9), (0.5, 2)],
                   [1e-9, 0.5], [1, -1]),
    "just inside": (lambda x: (x[0] - 1e-7) ** 2 + (x[1] - 1) ** 2, [1, 0], [POSITIVE] * 2,
                    [1e-7, 1], [0, 0]),
}  # fmt: skip


@pytest.mark.parametrize("name", MINIMA)
def test_the_minimizer_is_found_and_variables_end_exactly_on_their_bounds(solve, name):
    fun, x0, bounds, answer, sides = MINIMA[name]
    result = solve(fun, x0, bounds)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, rtol=1e-6, atol=1e-10)
    assert result.active_mask.tolist() == sides
    assert all(x == wanted for x, wanted, side in zip(result.x, answer, sides, strict=True) if side)


NOT_MINIMA = {
    "concave": lambda x: x[1] ** 2 - x[0] ** 2,
    "cubic": lambda x: x[1] ** 2 - x[0] ** 3,
    "quartic": lambda x: 1 + x[1] - x[0] ** 4,
    "together": lambda x: x @ x - 3 * x[0] * x[1],
    "on one face": lambda x: x[1] ** 2 - x[0] ** 2 + 10 * x[0] * x[1],
    "product": lambda x: -x[0] * x[1],
    "cubic product": lambda x: -x[0] * x[1] ** 2,
}


@pytest.mark.parametrize("name", NOT_MINIMA)
def test_a_corner_with_zero_multipliers_is_left_if_f_falls_inside(solve, name):
    fun = NOT_MINIMA[name]
    result = solve(fun, [0, 0], [UNIT] * 2)
    assert result.success
    assert result.fun == pytest.approx(min(fun(np.array(c)) for c in itertools.product(UNIT, UNIT)))


@pytest.mark.parametrize(
    "fun",
    [lambda x: x @ x, lambda x: x @ x + 3 * x[0] * x[1], lambda x: x[0] * x[1], lambda x: np.sum(x**3)],
    ids=["definite", "copositive", "product", "cubic"],
)
@pytest.mark.parametrize("x0", [[0, 0], [0.3, 0.6]])
def test_a_corner_with_zero_multipliers_is_a_minimizer_if_f_falls_only_outside(solve, fun, x0):
    result = solve(fun, x0, [UNIT] * 2)
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_success_on_an_indefinite_quadratic_agrees_with_sampling(solve, seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(4, 4)) + 0.5
    result = solve(lambda x: x @ A @ x, np.zeros(4), [UNIT] * 4)
    assert result.success, result.message
    near = np.clip(result.x + 1e-3 * random.normal(size=(20_000, 4)), 0, 1)
    assert np.einsum("ki,ij,kj->k", near, A, near).min() >= result.fun - 1e-12


def test_a_line_of_minimizers_that_ends_on_a_bound_is_a_success(solve):
    result = solve(lambda x: (x[0] + x[1] - 1) ** 2, [2, 3], [POSITIVE, (None, None)])
    assert result.success
    assert result.fun < 1e-20


def test_a_bound_gives_a_falling_function_a_minimum(solve):
    def fun(x):
        return 1 + np.exp(-x[0])

    assert solve(fun, [0.0], [(0, 500)]).success
    assert solve(fun, [0.0], [POSITIVE]).status is Status.FLAT
    assert solve(lambda x: x[0] - x[1], [1, 1], [POSITIVE] * 2).status is Status.UNBOUNDED


def test_a_gradient_of_the_wrong_sign_cannot_hold_x_on_a_bound():
    result = almton.minimize(lambda x: (x[0] - 1) ** 2, [0.0], jac=lambda x: 2 * (1 - x), bounds=[(0, 3)])
    assert not result.success or result.x == pytest.approx([1])


@pytest.mark.parametrize("model", ["full", "newton", "secant", "krylov"])
def test_every_model_honours_bounds(solve, model):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(30, 12)), random.normal(size=30)
    result = solve(lambda x: np.sum((A @ x - b) ** 2), np.ones(12), [POSITIVE] * 12, model=model)
    answer = optimize.nnls(A, b)[0]
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, atol=1e-6)
    assert (result.x == 0).tolist() == (answer == 0).tolist()


@pytest.mark.parametrize(
    "options",
    [
        {"jac": optimize.rosen_der},
        {"jac": optimize.rosen_der, "hess": optimize.rosen_hess},
        {"jac": optimize.rosen_der, "hessp": optimize.rosen_hess_prod},
        {"jac": optimize.rosen_der, "hess": lambda x: sparse.csr_array(optimize.rosen_hess(x))},
        {"derivatives": "finite-differences"},
        *({"strategy": name} for name in ("simple", "heuristic", "simple-s2", "heuristic-s2")),
        {"strategy": "heuristic-s2", "backend": "clarabel"},
    ],
    ids=lambda options: "-".join(value if isinstance(value, str) else key for key, value in options.items()),
)
def test_bounds_work_with_each_source_strategy_and_backend(solve, options):
    bounds = [(-2, 0.5), (-2, 2), (0.2, 2)]
    fences = {k: fenced(v, bounds, False) for k, v in options.items() if k in ("jac", "hess")}
    options = options | {name: function for name, (function, _) in fences.items()}
    result = solve(rosenbrock, [0.4, 0.2, 0.3], bounds, **options)
    assert result.success, result.message
    assert result.active_mask.tolist() == [1, 0, -1]
    assert abs(optimize.rosen_der(result.x)[1]) < 1e-5
    assert not any(outside for _, outside in fences.values())


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_bounds_work_with_array_libraries(library):
    pytest.importorskip(library)
    result = almton.minimize(
        lambda x: ((x - 2) ** 4).sum() + x[0] * x[1], [0.5, 0.5], bounds=[UNIT] * 2, derivatives=library
    )
    assert result.success
    assert result.x.tolist() == [1, 1]


@pytest.mark.parametrize("model", ["auto", "full", "krylov"])
def test_a_string_rests_on_an_obstacle(model):
    n = 2000
    t = np.linspace(0, 1, n)
    obstacle = 1 - 20 * (t - 0.5) ** 2

    def energy(x):
        return 50 * np.sum(np.diff(x) ** 2) + np.sum(x**2 + x**4)

    result = almton.minimize(energy, np.ones(n), bounds=optimize.Bounds(obstacle, np.inf), model=model)
    assert result.success, result.message
    touching = result.x == obstacle
    assert 0 < touching.sum() < n
    assert result.jac[touching].min() > 0
    assert np.abs(result.jac[~touching]).max() < 1e-6


def test_bounds_that_limit_nothing_change_nothing():
    plain = almton.minimize(rosenbrock, [-1.2, 1])
    for bounds in ([(None, None)] * 2, optimize.Bounds()):
        result = almton.minimize(rosenbrock, [-1.2, 1], bounds=bounds)
        assert (result.x.tolist(), result.nfev) == (plain.x.tolist(), plain.nfev)
        assert result.active_mask.tolist() == [0, 0]


@pytest.mark.parametrize(
    "bounds", [[(1, 0), UNIT], [(np.nan, 1), UNIT], [UNIT] * 3, [0, 1], "ab", [(np.inf, np.inf), UNIT], 3]
)
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="bounds"):
        almton.minimize(rosenbrock, [0, 0], bounds=bounds)


def test_tol_and_options_are_read_as_in_scipy():
    assert almton.minimize(rosenbrock, [-1.2, 1], options={"maxiter": 2}).nit == 2
    assert almton.minimize(rosenbrock, [-1.2, 1], tol=1e-1).nit < almton.minimize(rosenbrock, [-1.2, 1]).nit
    with pytest.warns(optimize.OptimizeWarning, match="fotl"):
        almton.minimize(rosenbrock, [-1.2, 1], options={"fotl": 1e-3})


@pytest.mark.parametrize("seed", [1, 16, 24])
def test_infinite_curvature_on_a_bound_does_not_hide_a_slope(solve, seed):
    c = 3 * np.random.default_rng(seed).normal(size=25)
    result = solve(lambda p: np.sum(p**1.5 + c * p), np.ones(25), [POSITIVE] * 25)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, (np.maximum(-c, 0) / 1.5) ** 2, atol=1e-6)


def test_a_product_of_parameters_leaves_a_corner_of_zeros(solve):
    t = np.linspace(0.1, 5, 40)
    for fun in (
        lambda p: (np.prod(p) - 1) ** 2,
        lambda p: np.sum((p[0] * p[1] * t / (1 + p[2] * t) - 2 * t / (1 + t)) ** 2),
    ):
        assert solve(fun, np.zeros(3), [(0, 2)] * 3).fun < 1e-20


def test_a_tiny_variable_is_not_taken_to_be_on_its_bound(solve):
    t = np.linspace(0, 5, 40)
    y = 2 * np.exp(-0.7 * t)
    line = solve(lambda p: np.sum((p[0] + p[1] * (1.7e12 + 4 * t) - y) ** 2), [0, 0], [POSITIVE, (None, 0)])
    assert not line.success or line.fun == pytest.approx(np.polyfit(t, y, 1, full=True)[1][0], rel=1e-2)
    bent = 2 * t + 0.1 * t * t
    assert not solve(
        lambda p: np.sum((p[0] * -np.expm1(-p[1] * t) - bent) ** 2), [5, 1], [POSITIVE] * 2
    ).success


def test_an_entropy_is_minimized_however_near_its_bound():
    c = 24 * np.random.default_rng(0).normal(size=25)
    result = almton.minimize(
        lambda p: np.sum(special.xlogy(p, p) + c * p), np.full(25, 0.5), bounds=[UNIT] * 25
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.minimum(np.exp(-1 - c), 1), rtol=1e-8)
