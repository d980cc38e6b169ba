"""Functions on which minimizers go wrong. Each case runs on exact derivatives and on differences."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import huber

import almton_core as almton
from almton_core import Status

pytestmark = pytest.mark.filterwarnings("error")

PAPER = ["simple", "heuristic", "simple-s2", "heuristic-s2"]


@pytest.fixture(params=["auto", "finite-differences"])
def minimize(request):
    return lambda *args, **options: almton.minimize(*args, derivatives=request.param, **options)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def double_well(x):
    return np.sum((x**2 - 1) ** 2)


def rotated(fun, n=2):
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((n, n)))[0]
    return lambda x: fun(rotation @ x)


REGULAR = {
    "log": (lambda x: x[0] - np.log(x[0]), [10], [1]),
    "math.log": (lambda x: x[0] - math.log(x[0]), [10], [1]),
    "sqrt": (lambda x: x[0] - 2 * math.sqrt(x[0]), [100], [1]),
    "complex power": (lambda x: float(x[0]) - 2 * float(x[0]) ** 0.5, [100], [1]),
    "entropy": (lambda x: np.sum(x * np.log(x)), [5, 1e-6], [1 / math.e] * 2),
    "near the edge": (lambda x: 1e9 * x[0] - np.log(x[0]), [1], [1e-9]),
    "two edges": (lambda x: -3 * np.log(x[0]) - np.log(1 - x[0]), [0.001], [0.75]),
    "overflow": (lambda x: np.exp(x[0]) - 1000 * x[0], [0], [math.log(1000)]),
    "math overflow": (lambda x: math.exp(x[0]) - 1e8 * x[0], [-500], [math.log(1e8)]),
    "steep start": (lambda x: np.cosh(x[0] - 1), [300], [1]),
    "inflection": (lambda x: x[0] ** 3 + x[0] ** 4, [0], [-0.75]),
    "inflection on the way": (lambda x: x[0] ** 3 + x[0] ** 4, [1], [-0.75]),
    "shifted inflection": (lambda x: (x[0] - 2) ** 3 + (x[0] - 2) ** 4 + 5, [3], [1.25]),
    "fifth order": (lambda x: x[0] ** 5 + x[0] ** 6 + x[1] ** 2, [0, 0], [-5 / 6, 0]),
    "almost on an inflection": (lambda x: x[0] ** 5 + x[0] ** 6, [-1e-30], [-5 / 6]),
    "scale 1e-18": (lambda x: 1e-18 * ((x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2), [0, 0], [1, 2]),
    "scale 1e12": (lambda x: 1e12 * ((x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2), [0, 0], [1, 2]),
    "scale 1e-150": (lambda x: 1e-150 * rosenbrock(x), [-1.2, 1], [1, 1]),
    "scale 1e150": (lambda x: 1e150 * rosenbrock(x), [-1.2, 1], [1, 1]),
    "units of x": (lambda x: rosenbrock(x / np.array([1e-9, 1e7])), [-1.2e-9, 1e7], [1e-9, 1e7]),
    "tiny start": (rosenbrock, [1e-14, 2], [1, 1]),
    "far answer": (lambda x: (x[0] - 1e12) ** 2 + (x[1] - 1) ** 2, [0, 0], [1e12, 1]),
    "large gradient at the answer": (lambda x: 1e12 * (x[0] ** 2 - 2) ** 2, [1], [math.sqrt(2)]),
    "offset": (lambda x: (x[0] - 3) ** 2 - 9, [0], [3]),
    "large offset": (lambda x: (x[0] - 3) ** 2 - 9 + 1e8, [0], [3]),
    "hidden offset": (lambda x: ((x[0] - 3) ** 2 + 1e6) - 1e6, [0], [3]),
    "cancellation": (lambda x: 1 - np.cos(x[0]) + x[1] ** 2, [1, 1], [0, 0]),
    "start at the minimum": (rosenbrock, [1, 1], [1, 1]),
}


@pytest.mark.parametrize("case", REGULAR)
def test_finds_the_minimizer(minimize, case):
    fun, x0, answer = REGULAR[case]
    result = minimize(fun, x0)
    assert result.success, result.message
    exact = result.derivatives != "finite-differences"
    assert_allclose(result.x, answer, rtol=1e-12 if exact else 1e-6, atol=0 if all(answer) else 1e-7)


SADDLES = {
    "maximum": (double_well, [0, 0], 0),
    "saddle": (double_well, [0, 1], 0),
    "many variables": (double_well, np.zeros(12), 0),
    "gradient misses the way down": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2, [3, 0], -0.5),
    "off the axes": (lambda x: x[0] * x[1] + (x[0] ** 4 + x[1] ** 4) / 4, [0, 0], -0.5),
    "quartic maximum": (lambda x: x[0] ** 6 / 6 - x[0] ** 4 / 4, [0], -1 / 12),
    "product of three": (lambda x: x[0] * x[1] * x[2] + np.sum(x**4) / 4, [0, 0, 0], -0.25),
    "quartic cone": (lambda x: np.sum(x**4) - 3 * (x[0] * x[1]) ** 2 + np.sum(x**6) / 3, [0, 0], -1 / 3),
    "faint": (lambda x: x[0] ** 2 + 1e-12 * (x[1] ** 4 / 2 - x[1] ** 2), [1, 0], -0.5e-12),
    "one of many axes": (lambda x: np.sum(x[:-1] ** 4) - x[-1] ** 4 + x[-1] ** 6, np.zeros(20), -4 / 27),
    # Peano's surface rises along every straight line through the origin.
    "curved": (lambda x: (x[1] - x[0] ** 2) * (x[1] - 3 * x[0] ** 2) + x[0] ** 6, [0, 0], -4 / 27),
}


@pytest.mark.parametrize("case", SADDLES)
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_leaves_stationary_points_that_are_not_minimizers(minimize, case, gtol):
    fun, x0, least = SADDLES[case]
    result = minimize(fun, x0, gtol=gtol)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=1e-9, abs=1e-12 if gtol else 1e-18)


@pytest.mark.parametrize("strategy", PAPER)
@pytest.mark.parametrize("case", ["maximum", "saddle", "gradient misses the way down", "curved"])
def test_the_papers_strategies_stop_at_a_saddle_and_say_so(strategy, case):
    fun, x0, _ = SADDLES[case]
    result = almton.minimize(fun, x0, strategy=strategy, gtol=1e-8)
    assert (result.status, result.success) == (Status.SADDLE, False)
    assert "escape" not in [row.outcome for row in result.history]


def test_a_saddle_in_a_variable_with_tiny_units():
    result = almton.minimize(lambda x: (x[0] ** 2 - 1e-10) ** 2 + (x[1] ** 2 - 1e4) ** 2, [0, 0])
    assert result.success
    assert_allclose(np.abs(result.x), [1e-5, 100])


def test_a_valley_that_no_parabola_follows():
    result = almton.minimize(lambda x: (x[1] - x[0] ** 3) * (x[1] - 2 * x[0] ** 3) + x[0] ** 8, [0, 0])
    assert result.success
    assert abs(result.x[0]) == pytest.approx(np.sqrt(3) / 4)


def test_a_narrow_dip_beside_an_inflection():
    result = almton.minimize(lambda x: x[0] ** 3 + 1e4 * x[0] ** 4 + 1, 0)
    assert result.x[0] == pytest.approx(-7.5e-5)


def test_a_flat_local_minimum_is_not_given_up_for_what_lies_beyond():
    result = almton.minimize(lambda x: x[0] ** 4 - x[0] ** 5 + x[1] ** 2, [0, 0])
    assert (result.success, result.fun) == (True, 0)


@pytest.mark.parametrize("date", [2.46e6, 1.7e9])
@pytest.mark.parametrize("well", [lambda t: -np.cos(t), lambda t: np.cosh(t) - 2, lambda t: -np.exp(-t * t)])
def test_a_variable_with_a_large_offset(minimize, date, well):
    result = minimize(lambda x: well(x[0] - date), date + 1.5)
    assert result.success, result.message
    assert well(result.x[0] - date) == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize("x0", [(0, 0), (1e-6, 0)])
def test_a_wall_of_huge_values(x0):
    result = almton.minimize(lambda x: 1e10 if x[0] < 0 else np.sum((x - 1) ** 2), x0)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-7)


def test_a_wall_is_not_taken_for_noise():
    result = almton.minimize(
        lambda x: 1e10 if x[0] < 0 else 3 + x[0],
        0,
        jac=lambda x: 1.0,
        hess=lambda x: 0.0,
        third=lambda x: 0.0,
    )
    assert (result.success, result.fun) == (False, 3)


def test_a_sparse_saddle_is_left():
    result = almton.minimize(lambda x: double_well(x) + 0.1 * np.sum(np.diff(x) ** 2), np.zeros(300))
    assert result.success
    assert np.linalg.eigvalsh(result.hess)[0] == pytest.approx(result.min_eigenvalue)
    assert result.min_eigenvalue > 1


SINGULAR = {
    "flat, from it": (lambda x: np.sum(x**4), [0, 0]),
    "flat": (lambda x: np.sum(x**4), [1, 2]),
    "flatter, shifted": (lambda x: np.sum((x - 1) ** 6), [3, -2]),
    "flat, rotated": (rotated(lambda x: x[0] ** 2 + x[1] ** 4), [1, 2]),
    "line": (lambda x: (x[0] + 2 * x[1] - 3) ** 2, [0, 0]),
    "plane": (lambda x: (0.1 * x[0] + 0.7 * x[1] - x[2] / 3 - 1) ** 2, [1, 2, 3]),
    "circle": (lambda x: (x @ x - 1) ** 2, [2, 1]),
    "hyperbola": (lambda x: (x[0] * x[1] - 2) ** 2, [3, 3]),
    "direction only": (lambda x: (x[0] - 2 * x[1]) ** 2 / (x @ x), [1, 1.5]),
    "unused variable": (lambda x: (x[0] - 1) ** 2, [0, 5]),
    "powell": (
        lambda x: (
            (x[0] + 10 * x[1]) ** 2
            + 5 * (x[2] - x[3]) ** 2
            + (x[1] - 2 * x[2]) ** 4
            + 10 * (x[0] - x[3]) ** 4
        ),
        [3, -1, 0, 1],
    ),
}


@pytest.mark.parametrize("case", SINGULAR)
def test_a_singular_minimum_is_a_success(minimize, case):
    result = minimize(*SINGULAR[case])
    assert result.success, result.message
    assert result.fun < 1e-16
    assert abs(result.min_eigenvalue) < 1e-6
    assert result.nit < 200


def test_a_line_of_minima_is_reported(minimize):
    assert "singular" in minimize(*SINGULAR["line"]).message


@pytest.mark.parametrize("offset", [0.5, 1, 7, -1e3])
@pytest.mark.parametrize("x0", [(1, 2), (0, 3), (-5, 0.1)])
@pytest.mark.parametrize("powers", [(2, 4), (4, 4), (6, 2)])
def test_a_flat_minimum_with_an_offset(minimize, offset, x0, powers):
    result = minimize(lambda x: (x[0] - 2) ** powers[0] + x[1] ** powers[1] + offset, x0)
    assert result.success, result.message
    assert result.fun == pytest.approx(offset, rel=1e-13)


def test_an_interval_of_minima():
    result = almton.minimize(lambda x: np.sum(huber(1, np.array([1, 2, 10, 11]) - x[0])), 0)
    assert (result.success, result.fun) == (True, pytest.approx(16, rel=1e-14))


UNBOUNDED = {
    "linear": (lambda x: 2 * x[0], [0]),
    "cubic, downhill": (lambda x: x[0] ** 3 + x[1] ** 2, [-1, 1]),
    "cubic, past its inflection": (lambda x: x[0] ** 3 + x[1] ** 2, [1, 1]),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2, [1, 0]),
    "trough": (lambda x: (x[0] - x[1]) ** 2 - x[0], [0, 0]),
    "exponential": (lambda x: -np.exp(x[0]), [0]),
    "slow": (lambda x: -np.log(x[0]), [1]),
}


@pytest.mark.parametrize("case", UNBOUNDED)
def test_unbounded(minimize, case):
    result = minimize(*UNBOUNDED[case])
    assert result.status is Status.UNBOUNDED
    assert np.isfinite(result.x).all()
    assert math.isfinite(result.fun)
    assert result.nit < 200


SAMPLES = np.random.default_rng(3).standard_normal((30, 3))
MARGINS = SAMPLES * np.sign(SAMPLES @ [1, 2, -1])[:, None]
NO_MINIMIZER = {
    "softplus": (lambda x: np.log(1 + np.exp(-x[0])), [0]),
    "softplus, to full precision": (lambda x: np.log1p(np.exp(-x[0])), [0]),
    "with a well": (lambda x: 1 + np.exp(-x[0]) + (x[1] - 1) ** 2, [0, 0]),
    "slanted": (rotated(lambda x: 1 + np.exp(-x[0]) + x[1] ** 2), [1, 0]),
    "separable classes": (lambda x: np.sum(np.logaddexp(0, -MARGINS @ x)), [0, 0, 0]),
    "reciprocal": (lambda x: 1 / (1 + x[0] ** 2), [1]),
    "curved valley": (lambda x: (x[0] * x[1] - 1) ** 2 + x[1] ** 2 + 1, [1, 1]),
    "edge of the domain": (lambda x: x[0] + x[0] ** 1.5, [1]),
    "pole": (lambda x: np.log(x[0]), [1]),
    "constant": (lambda x: 0 * x[0] + 1, [1]),
    "underflow all around": (lambda x: -np.exp(-np.sum((x - np.array([5e3, -7e3])) ** 2)), [1, 1]),
}


@pytest.mark.parametrize("case", NO_MINIMIZER)
def test_no_success_where_there_is_no_minimizer(minimize, case):
    result = minimize(*NO_MINIMIZER[case])
    assert not result.success
    assert np.isfinite(result.x).all()


def test_gtol_does_not_make_an_asymptote_or_an_inflection_a_minimum(minimize):
    assert minimize(*NO_MINIMIZER["with a well"], gtol=1e-6).status is Status.FLAT
    assert minimize(*UNBOUNDED["cubic, past its inflection"], gtol=1e-6).status is Status.UNBOUNDED


def test_a_plateau_is_left(minimize):
    t = np.arange(1.0, 8.0)
    data = 200 * (1 - np.exp(-0.5 * t))
    result = minimize(lambda b: np.sum((b[0] * (1 - np.exp(-b[1] * t)) - data) ** 2), [1, 100])
    assert result.success
    assert_allclose(result.x, [200, 0.5], rtol=1e-7)


def test_a_kink_is_not_passed_off_as_a_smooth_minimum_elsewhere(minimize):
    result = minimize(lambda x: np.abs(x[0] - x[1] ** 2) + 0.01 * (x[1] - 1) ** 2, [3, -1])
    assert not result.success or result.fun < 1e-8


@pytest.mark.parametrize("returned", [np.float32, float])
def test_single_precision(returned):
    def fun(x):
        x = x.astype(np.float32)
        return returned(np.float32(1) + (x[0] - np.float32(1.5)) ** 2 + np.cosh(x[1] - np.float32(2)))

    result = almton.minimize(fun, np.zeros(2, np.float32))
    assert result.success, result.message
    assert result.x.dtype == np.float64
    assert_allclose(result.x, [1.5, 2], atol=1e-3)


def test_integers_do_not_overflow(minimize):
    result = minimize(lambda x: (x[0] - 0.5) ** 2 + x[1] ** 4, np.array([0, 100000]))
    assert result.success
    assert_allclose(result.x, [0.5, 0], atol=1e-4)


def noisy(level):
    random = np.random.default_rng(0)
    return lambda x: float(np.sum((x - 1) ** 2)) + level * random.standard_normal()


def test_slight_noise_limits_the_accuracy_only():
    result = almton.minimize(noisy(1e-10), [4, -3])
    assert result.success, result.message
    assert_allclose(result.x, 1, atol=1e-4)


def test_heavy_noise_is_named():
    assert almton.minimize(noisy(0.1), [4, -3]).status is Status.NOISY


SCALED = [REGULAR["log"], REGULAR["inflection"], (rosenbrock, [-1.2, 1]), SADDLES["saddle"], SINGULAR["line"]]
SCALED += [SINGULAR["flat"], UNBOUNDED["linear"], UNBOUNDED["saddle"], NO_MINIMIZER["with a well"]]


@given(st.sampled_from(SCALED), st.sampled_from([1e-12, 1e12]), st.floats(0, 0.5))
def test_the_unit_of_f_changes_neither_answer_nor_verdict(case, factor, offset):
    fun, x0 = case[0], np.add(case[1], round(offset, 2))
    plain, scaled = almton.minimize(fun, x0), almton.minimize(lambda x: factor * fun(x), x0)
    assert scaled.status is plain.status
    if plain.success:
        assert_allclose(scaled.x, plain.x, rtol=1e-9, atol=1e-9)


def test_x_scale_overrides_a_start_that_says_nothing_of_units():
    units = np.array([1e-12, 1e9])
    result = almton.minimize(lambda x: rosenbrock(x / units), [0, 0], x_scale=units)
    reference = almton.minimize(rosenbrock, [0, 0], x_scale=1)
    assert result.success
    assert_allclose(result.x, units, rtol=1e-12)
    assert_allclose([row.fun for row in result.history[:3]], [row.fun for row in reference.history[:3]])
