"""Each status needs its evidence: redundancy is a success, and ill-conditioning or an asymptote is not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import almton_core as almton
from almton_comparators.benchmarks.verdicts import Outcome, run
from almton_comparators.problems.verdict_families import FAMILIES, draw
from almton_comparators.problems.verdict_models import separable
from almton_core import Status
from almton_core.verdict.decision import CALLS_PER_VARIABLE
from almton_core.verdict.noise import measure_noise

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["traced", "untraceable"])
def minimize(request):
    def hidden(fun):
        return lambda x: fun(x) if type(x) is np.ndarray else None

    hide = hidden if request.param == "untraceable" else lambda fun: fun
    return lambda fun, *args, **options: almton.minimize(hide(fun), *args, **options)


@pytest.mark.parametrize("seed", [202, *range(210, 230)])
def test_a_pit_of_rounding_at_the_end_of_a_tail_is_no_minimum(seed):
    assert not run("cancellation", seed, traced=False).result.success


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sample_of_the_generated_families(family, traced):
    outcomes = [run(family, seed, traced=traced) for seed in range(200, 206)]
    assert [each.result for each in outcomes if each.false_success or each.false_failure] == []
    costs = [each.cost for each in outcomes if each.case.redundant]
    # There a redundancy meets a minimum of fourth order, which only short runs can vouch for.
    assert family == "spare exponential" or max(costs, default=0) <= CALLS_PER_VARIABLE


@pytest.mark.parametrize(
    ("seed", "traced"),
    [(100160, True), (120002, False), (120497, True)],
    ids=["stair", "narrow cone", "sawtooth"],
)
def test_a_plateau_that_rounding_has_closed_in_is_no_success(seed, traced):
    assert not run("cancellation", seed, traced=traced).result.success


def test_a_saddle_of_fourth_order_in_tiny_units_is_left():
    assert not run("degenerate saddle", 140026, traced=True).false_success


U = np.linspace(-1, 1, 25)
DATED = {
    "milliseconds": (1.7e12 + 500 * (U + 1), 2 + U, 1),
    "seconds": (1.7e9 + 1.25 * (U + 1), 856 + 56 * U, 1),
    "Julian dates": (2459000.5 + 0.01 * U, 3 - U, 1),
    "a day, parabola": (1.7e9 + 43200 * (U + 1), 1 + U + U * U, 2),
}


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("case", DATED)
def test_a_fit_through_dates_finds_the_minimum_or_says_to_centre(minimize, case, start):
    t, y, degree = DATED[case]
    result = minimize(lambda p: np.sum((np.polyval(p, t) - y) ** 2), np.full(degree + 1, start))
    assert result.fun < 1e-4 if result.success else "centre the data" in result.message
    assert result.success or degree == 2 or result.derivatives != "traced"


def test_the_papers_strategies_name_ill_conditioning():
    t, y, _ = DATED["milliseconds"]
    result = almton.minimize(lambda p: np.sum((p[0] * t + p[1] - y) ** 2), [1, 1], strategy="heuristic-s2")
    assert not result.success
    assert "centre the data" in result.message


@pytest.mark.parametrize("seed", range(5, 9))
def test_an_optimum_at_infinity_behind_cancellation(minimize, seed):
    n = np.random.default_rng(seed).binomial(10, 0.4, 100)

    def negative_binomial(p):
        mean, size = p
        ratio = special.gammaln(n + size) - special.gammaln(size)
        return -np.sum(ratio + size * np.log(size / (size + mean)) + n * np.log(mean / (mean + size)))

    assert not minimize(negative_binomial, [1, 1]).success


def assert_singular_success(result, least, tolerance=1e-9):
    assert result.success, result.message
    assert "singular" in result.message
    assert result.fun == pytest.approx(least, rel=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_softmax_regression(minimize, seed):
    random = np.random.default_rng(seed)
    X = np.c_[np.ones(150), random.normal(size=(150, 2))]
    label = np.argmax(X @ random.normal(size=(3, 3)) + random.gumbel(size=(150, 3)), 1)

    def loss(p):
        odds = np.exp(X @ p.reshape(3, 3))
        return -np.sum(np.log(odds[np.arange(150), label] / odds.sum(1)))

    assert_singular_success(minimize(loss, np.zeros(9)), optimize.minimize(loss, np.zeros(9)).fun, 1e-8)


def test_ratios_that_ignore_the_length_of_x(minimize):
    i, j = np.triu_indices(6, 1)

    def thomson(p):
        q = p.reshape(6, 3) / np.linalg.norm(p.reshape(6, 3), axis=1)[:, None]
        return np.sum(1 / np.linalg.norm(q[i] - q[j], axis=1))

    assert_singular_success(minimize(lambda w: -(w @ [1, 2, 3]) / np.linalg.norm(w), [1, 1, 1]), -(14**0.5))
    start = np.random.default_rng(4).normal(size=18)
    assert_singular_success(minimize(thomson, start), 12 / np.sqrt(2) + 1.5)


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_mixture_with_a_spare_component(minimize, seed):
    data = 0.8 * np.random.default_rng(seed).normal(size=100)

    def mixture(p):
        first, second = (np.exp(-0.5 * (data - mean) ** 2) for mean in (p[1], p[2]))
        return -np.sum(np.log(special.expit(p[0]) * first + special.expit(-p[0]) * second))

    result = minimize(mixture, [0, -1, 1])
    assert result.success, result.message
    assert result.fun <= 0.5 * np.sum((data - data.mean()) ** 2) + 1e-9


@pytest.mark.parametrize("frequency", [1, 7, 0.05, 300])
def test_leaving_a_maximum_ends_at_the_nearest_minimum(minimize, frequency):
    result = minimize(lambda x: (x[0] - 1) ** 2 + np.cos(frequency * x[1]), [4, 0])
    assert_allclose(np.abs(result.x), [1, np.pi / frequency], rtol=1e-7)


def test_an_error_that_only_a_probe_meets_is_an_edge(minimize):
    t = np.linspace(0, 4, 20)
    y = 3 * np.exp(-0.7 * t) + 0.01 * np.cos(9 * t)

    def guarded(p):
        if p[0] <= 0 or p[2] <= 0:
            raise RuntimeError("negative amplitude")
        return np.sum((p[0] * p[2] * np.exp(-p[1] * t) - y) ** 2)

    def fenced(p):
        return (p[0] + p[1] - 2) ** 2 if abs(p[0]) < 30 else {}["far"]

    assert_singular_success(minimize(guarded, [1, 1, 1]), 0.0009775097, 1e-6)
    assert minimize(fenced, [0.5, 0.5]).success


def test_a_nan_hessian_is_named():
    result = almton.minimize(lambda x: (x[0] - 1) ** 2, [3.0], hess=lambda x: [[np.nan if x[0] < 2 else 2.0]])
    assert result.status is Status.STALLED
    assert "Hessian is not finite" in result.message


@pytest.mark.parametrize("guard", [1e10, np.inf, np.nan])
def test_a_guard_used_as_a_bound_is_named(minimize, guard):
    result = minimize(
        lambda p: guard if p[0] < 0 else (p[0] + 1) ** 2 + (p[1] - 2) ** 2 + p[0] * p[1], [1, 0]
    )
    assert result.status is Status.STALLED
    assert "bounds" in result.message


def test_a_distance_that_reaches_zero_is_to_be_squared(minimize):
    result = minimize(lambda x: np.linalg.norm(x - [1, 2]), [0, 0])
    assert result.status is Status.NOT_SMOOTH
    assert "square" in result.message
    assert_allclose(result.x, [1, 2], atol=1e-6)


@pytest.mark.parametrize("gap", [0.0, 1e-9, 5e-7])
@pytest.mark.parametrize("wall", [lambda x: 1e10, lambda x: 100.0, lambda x: 1e6 * (1 + x)])
def test_a_wall_is_not_noise_but_rounding_is(wall, gap):
    x, spread = np.zeros(1), np.full(1, 1e-6)
    assert measure_noise(lambda y: wall(y[0]) if y[0] > gap else 3 + y[0], x, 3.0, spread) < 1e-14
    assert 2e-5 < measure_noise(lambda y: round(3 + y[0], 4), x, 3.0, spread) < 1e-4


@pytest.mark.parametrize("model", ["full", "krylov"])
def test_many_rates_that_fall_to_zero_at_once_are_no_success(model):
    counts = np.random.default_rng(0).poisson(3, 1000)
    assert not almton.minimize(lambda p: np.sum(np.exp(p) - counts * p), np.zeros(1000), model=model).success


def called_only(fun):
    return lambda x: fun(np.frombuffer(x.tobytes()))


def test_degrees_of_freedom_that_grow_without_end_are_no_success():
    data = np.random.default_rng(2).uniform(-1, 1, 140)[40:]

    def student(p):
        shape = special.gammaln((p[2] + 1) / 2) - special.gammaln(p[2] / 2) - np.log(p[1] * np.sqrt(p[2]))
        return -np.sum(shape - (p[2] + 1) / 2 * np.log(1 + ((data - p[0]) / p[1]) ** 2 / p[2]))

    assert not almton.minimize(called_only(student), [0, 1, 5]).success


@pytest.mark.parametrize(("date", "width"), [(1e5, 0.05), (2.46e6, 2), (1.7e9, 60)])
def test_a_narrow_peak_at_a_date_is_no_jump(date, width):
    t = date + width * np.linspace(-5, 5, 60)
    y = np.exp(-(((t - date) / width) ** 2) / 2) + np.random.default_rng(0).normal(0, 0.02, 60)

    def misfit(p):
        return np.sum((p[0] * np.exp(-((t - p[1]) ** 2) / 2 / p[2] ** 2) - y) ** 2)

    result = almton.minimize(called_only(misfit), [0.8, date + width / 2, 1.5 * width])
    assert result.success, result.message
    assert result.x[1] == pytest.approx(date, abs=0.05 * width)


@pytest.mark.parametrize(
    ("family", "seed", "traced"),
    [
        ("at infinity", 1044, False),
        *(("degenerate saddle", seed, True) for seed in (1020, 1056, 2103)),
        *(("degenerate saddle", seed, False) for seed in (74, 235, 1060, 2107, 3005, 6048)),
    ],
)
def test_draws_with_a_zero_hessian_or_one_that_is_definite_by_accident(family, seed, traced):
    outcome = run(family, seed, traced=traced)
    assert not outcome.false_success
    assert not outcome.false_failure


MISLEADING = {
    "a fall just above the noise": ("offset", 352, True),
    "a fall that grows only as the noise does": ("offset", 5040, True),
    "a rise far beyond the sizes": ("offset", 7378, False),
    "a fall that rounding overtakes": ("at infinity", 6063, False),
    "a rise behind, and no floor ahead": ("at infinity", 90, False),
    "a slope that overflows at once": ("models without optimum", 5120, False),
    "a slope at the end of a bend": ("models without optimum", 202, False),
    "a sawtooth of rounding": ("models without optimum", 7306, True),
    "a Hessian made of noise": ("models without optimum", 5001, False),
    "a wall that levels off": ("models without optimum", 6133, True),
    "a rise that begins just where the level ends": ("offset", 10250, True),
    "a staircase of rounding": ("cancellation", 10, False),
    "one step of rounding ahead": ("cancellation", 626, False),
    "a parabola across a bent valley": ("cancellation", 20, True),
    "the bottom of a tooth of rounding": ("cancellation", 63, True),
    "a fall that ends in overflow": ("cancellation", 101, False),
    "a wrong Hessian that is carried to the last point": ("cancellation", 457, True),
    "an estimate in place of a Hessian that overflows": ("cancellation", 20011, True),
    "a rise on one side of a bend": ("redundant models", 11035, False),
    "a drift undone, which is no noise": ("offset", 200359, False),
    "a rise that the loop wrongly took for noise": ("offset", 200357, False),
    "two soft directions with real curvature": ("offset", 200128, False),
    "a narrow cone beside a variable of the wrong size": ("degenerate saddle", 300982, True),
    "a cusp that no straight line enters": ("degenerate saddle", 140505, False),
    "a cusp that runs would only creep along": ("degenerate saddle", 301691, True),
    "a step that is refused for ever": ("redundant models", 5200, True),
}


@pytest.mark.parametrize("case", MISLEADING)
def test_draws_that_mislead_a_walk(case):
    family, seed, traced = MISLEADING[case]
    outcome = run(family, seed, traced=traced)
    assert not outcome.false_success
    assert not outcome.false_failure


@pytest.mark.parametrize("seed", [16, 22, 24])
def test_separable_classes_are_no_success(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(30, 3))
    margins = X * np.sign(X @ random.normal(size=3))[:, None]
    result = almton.minimize(lambda b: np.sum(np.logaddexp(0, -margins @ b)), np.zeros(3), maxiter=200)
    assert result.status is Status.FLAT


@pytest.mark.parametrize("seed", [40, 91, 221])
def test_separable_classes_are_no_success_once_the_loss_rounds_to_zero(seed):
    case = separable(np.random.default_rng(seed))
    assert almton.minimize(called_only(case.fun), case.x0).status is Status.FLAT


@pytest.mark.parametrize("start", np.linspace(0.5, 3, 6))
def test_cancellation_in_the_log_of_a_parameter_is_no_success(minimize, start):
    result = minimize(lambda x: (x[1] - 1) ** 2 - (1 + np.exp(-x[0])) ** np.exp(x[0]), [start, start])
    assert not result.success


@pytest.mark.parametrize("rate", np.linspace(0.5, 2, 8))
def test_a_fit_claims_no_strict_minimizer_from_differences_of_rounding(rate):
    t = np.linspace(0, 2, 20)

    def residuals(p):
        return (1 + p[0] * t * np.exp(-p[1])) ** -np.exp(p[1]) - np.exp(-rate * t)

    assert "strict" not in almton.least_squares(residuals, [1, 1]).message


def test_a_variable_that_grows_far_towards_the_edge_of_its_domain_has_not_faded():
    result = almton.minimize(lambda p: -np.sum(7 * np.log(p) + 3 * np.log(1 - p)), np.full(20, 1e-6))
    assert result.success, result.message
    assert_allclose(result.x, 0.7)


@pytest.mark.parametrize("coupling", [-2, 2])
def test_a_dip_within_gtol_is_no_sawtooth(minimize, coupling):
    result = minimize(lambda x: 3 * np.sum(x**4) + coupling * (x[0] * x[1]) ** 2, [1, 0.1], gtol=1e-6)
    assert result.success, result.message


def test_a_wall_through_the_minimizer_is_named():
    def walled(x):
        return 1e4 * (x[0] < 0) + x[0] ** 2 + x[0] ** 3 + x[1] ** 2

    result = almton.minimize(walled, [1, 1], gtol=1e-6)
    assert "edge" in result.message


def test_a_distant_minimum_of_sixth_order_is_no_sawtooth(minimize):
    result = minimize(lambda x: (x[0] / 1e6 - 1) ** 6 + (x[1] - 1) ** 2, [1, 0])
    assert result.success, result.message


@pytest.mark.parametrize("family", ["offset", "models without optimum"])
def test_a_small_krylov_run_is_judged_by_its_whole_hessian(family):
    for case in (draw(family, seed) for seed in range(8)):
        result = almton.minimize(case.fun, case.x0, model="krylov", maxiter=300)
        assert not Outcome(case, result, 0, 0).false_success


def test_a_gtol_within_the_rounding_of_x_is_met_by_the_finer_variable():
    # The last digit of x[0] moves the gradient by 2e-4. That of x[1] moves it by 1e-20.
    result = almton.minimize(
        lambda x: 5e5 * (1e3 * (x[0] - 1) + x[1] - 1e-9 / 3) ** 2 + 1e-3 * x[1] ** 2, [0, 0], gtol=1e-9
    )
    assert result.success
    assert np.linalg.norm(result.jac) <= 1e-9


def test_a_slow_valley_after_a_huge_start_is_followed_to_its_end():
    t = np.arange(50.0, 130.0, 5.0)
    y = 0.0056 * np.exp(6181 / (t + 345)) + 3 * np.cos(t)
    result = almton.minimize(
        called_only(lambda b: np.sum((b[0] * np.exp(b[1] / (t + b[2])) - y) ** 2)), [2, 4e5, 2.5e4]
    )
    assert result.fun <= 9 * np.sum(np.cos(t) ** 2)
