"""Fits on which a plain Levenberg-Marquardt method is wrong, or a strict verdict would refuse the answer."""

import warnings

import numpy as np
import pytest
from scipy import integrate, optimize, sparse

import almton_core as almton

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")


def noise(seed, size, count):
    return np.random.default_rng(seed).normal(0, size, count)


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def fitted(f, x, y, p0=None, **options):
    return almton.curve_fit(f, x, y, p0, full_output=True, **options)[2]["result"]


def excess(result, f, x, y, other):
    """By how much chi-square is above that at other parameters."""
    return (2 * result.cost / np.sum((f(x, *other) - y) ** 2) - 1) * (y.size - result.x.size)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    ("x", "degree"),
    [
        (np.arange(1990.0, 2021), 3),
        (np.arange(2010.0, 2021), 3),
        (np.arange(1950.0, 2021), 4),
        (1.7e9 + np.linspace(0, 5, 30), 1),
        (1.7e9 + np.linspace(0, 86400, 30), 2),
        (np.linspace(0, 1, 100), 9),
    ],
)
def test_a_polynomial_far_from_zero(x, degree, given):
    u = (x - x.mean()) / np.ptp(x)
    jac = (lambda x, *p: np.vander(x, len(p))) if given else None
    for seed in range(8):
        y = 5 + 2 * u + 3 * u**2 * (degree > 1) + noise(seed, 0.1, x.size)
        centred, covariance = np.polyfit(u, y, degree, cov=True)
        result = fitted(lambda x, *p: np.polyval(p, x), x, y, np.ones(degree + 1), jac=jac)
        assert result.success
        assert excess(result, lambda u, *p: np.polyval(p, u), u, y, centred) < 0.01
        assert result.errors[0] == pytest.approx(covariance[0, 0] ** 0.5 / np.ptp(x) ** degree, rel=1e-2)
        assert result.nfev < 200


GRID = np.linspace(-5, 5, 60)
KINKED = {
    "broken line": (
        lambda x, at, c, a, b: c + np.where(x < at, a, b) * (x - at),
        [4.2, 3, 0.4, 1.6],
        [5, 3, 1, 2],
    ),
    "plateau": (lambda x, a, top: np.minimum(a * x, top), [1.2, 6], [1, 5]),
    "template": (
        lambda x, a, m, c: a * np.interp(x - m, GRID, peak(GRID, 1, 0, 1)) + c,
        [6, 4.6, 1],
        [4, 4.3, 2],
    ),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_model_with_kinks_returns_its_best_point(name):
    (f, truth, p0), x = KINKED[name], np.linspace(0, 10, 20)
    for seed in range(25):
        y = f(x, *truth) + noise(seed, 0.5, x.size)
        result = fitted(f, x, y, p0)
        assert excess(result, f, x, y, optimize.curve_fit(f, x, y, result.x)[0]) < 0.1
        assert np.isfinite(result.errors).all()
        assert result.success or result.status is almton.Status.NOT_SMOOTH


@pytest.mark.parametrize("seed", [1, 5, 18])
def test_an_ode_at_its_default_tolerance(seed):
    def solved(t, rate, top):
        return integrate.solve_ivp(lambda _, u: rate * u * (1 - u / top), (0, 12), [5.0], t_eval=t).y[0]

    def exact(t, rate, top):
        return top / (1 + (top / 5 - 1) * np.exp(-rate * t))

    t = np.linspace(0, 12, 25)
    y = exact(t, 0.9, 400) + noise(seed, 12, t.size)
    best, covariance = optimize.curve_fit(exact, t, y, [1, 300])
    result = fitted(solved, t, y, [0.7, 650])
    assert result.errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.1)
    assert (np.abs(result.x - best) < 0.5 * result.errors).all()


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize(
    "model",
    [
        lambda t, c, a, limit: c + 1 / (1 / (a * t) + 1 / np.abs(limit)),
        lambda t, c, a, limit: c + a * t / (1 + t * np.exp(-limit / 3)),
    ],
)
def test_a_nuisance_at_infinity_spoils_no_other_parameter(model, bounds):
    t = np.linspace(1, 10, 20)
    for seed in range(5):
        y = 1 + 0.5 * t + 5e-3 * t**2 + noise(seed, 0.02, t.size)
        line, covariance = optimize.curve_fit(lambda t, c, a: c + a * t, t, y)
        with pytest.warns(optimize.OptimizeWarning, match="do not determine limit.*FLAT"):
            result = fitted(model, t, y, [1, 1, 10], bounds=bounds)
        assert (np.abs(result.x[:2] - line) < 0.2 * result.errors[:2]).all()
        assert result.errors == pytest.approx([*np.sqrt(covariance.diagonal()), np.inf], rel=0.05)
        assert result.nit < 100


def test_two_parameters_that_run_away_together_are_no_success():
    s = np.linspace(1, 10, 20)
    for seed in range(5):
        y = 0.5 * s + 5e-3 * s**2 + noise(seed, 0.02, s.size)
        result = fitted(lambda s, v, k: np.abs(v) * s / (np.abs(k) + s), s, y)
        assert not result.success
        assert result.undetermined.all()
        assert excess(result, lambda s, a: a * s, s, y, [s @ y / (s @ s)]) < 0.1


@pytest.mark.parametrize("given", [False, True])
def test_a_square_that_is_best_at_zero(given):
    t = np.linspace(0, 10, 50)

    def slopes(t, a, k, c):
        return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.full(t.size, 2 * c)])

    for seed in range(6):
        y = 3 * np.exp(-0.7 * t) - 0.03 + noise(seed, 0.05, t.size)
        held = np.sqrt(optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)[1].diagonal())
        result = fitted(lambda t, a, k, c: a * np.exp(-k * t) + c * c, t, y, jac=slopes if given else None)
        assert result.success
        assert result.errors == pytest.approx([*held, np.inf], rel=0.02)


@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: [p[0] ** 2, 10 * p[0] / (p[0] + 0.1) + 2 * p[1] ** 2], [3, 1]),
        (
            lambda p: [p[0] + 10 * p[1], p[2] - p[3], (p[1] - 2 * p[2]) ** 2, (p[0] - p[3]) ** 2],
            [3, -1, 0, 1],
        ),
        (lambda p: [p[0] ** 2 + p[1] ** 2 - 2], [3, 1]),
        (lambda p: [(p[0] - 1) ** 2, p[1] - p[0]], [3, 1]),
    ],
)
def test_zero_residuals_are_a_success(residuals, start):
    result = almton.least_squares(residuals, start)
    assert result.success
    assert result.cost < 1e-28


def test_residuals_that_are_all_a_few_roundings_are_not_zero():
    """Where large terms cancel, they may be the noise of the data, and the fit still far from its best."""
    eps = np.finfo(float).eps

    def message(pattern):
        return almton.least_squares(
            lambda p: (p - 1) + 3 * eps * pattern, [1], lambda p: np.ones((30, 1))
        ).message

    assert "zero" not in message((-1.0) ** np.arange(30))
    assert "zero" in message(np.eye(30)[0])


@pytest.mark.parametrize("seed", range(24))
def test_a_limit_at_infinity_is_a_success_only_once_the_residuals_are_zero(seed):
    t, (rate, *start) = np.linspace(0, 2, 20), np.random.default_rng(seed).uniform(0.5, 2, 3)
    result = almton.least_squares(
        lambda p: np.exp(-np.exp(p[1]) * np.log1p(p[0] * t * np.exp(-p[1]))) - np.exp(-rate * t), start
    )
    assert not result.success or np.abs(result.fun).max() < 1e-14


@pytest.mark.parametrize("unit", [1e-40, 1e-12, 1e11])
def test_the_unit_of_the_data_changes_nothing(unit):
    t = np.linspace(0, 4, 30)
    y = 2 * np.exp(-t) + noise(0, 0.02, t.size)
    plain, scaled = (fitted(lambda t, a, k: a * np.exp(-k * t), t, u * y) for u in (1, unit))
    assert scaled.success
    assert scaled.x == pytest.approx(plain.x * [unit, 1], rel=1e-6, abs=0)
    assert scaled.errors == pytest.approx(plain.errors * [unit, 1], rel=1e-4, abs=0)


def test_an_amplitude_is_not_stranded_on_its_bound():
    def step(x, height, centre, width, level):
        return height * np.tanh((x - centre) / width) + level

    x, truth = np.linspace(0, 20, 50), [12, 15, 0.8, 2.3]
    for seed in range(10):
        y = step(x, *truth) + noise(seed, 0.7, x.size)
        assert excess(fitted(step, x, y, bounds=(0, np.inf)), step, x, y, truth) < 0


def test_a_start_on_a_plateau_raises():
    x = np.linspace(0, 10, 40)
    with pytest.raises(RuntimeError, match="plateau"):
        almton.curve_fit(lambda x, a, m, c: peak(x, a, m, 1) + c, x, peak(x, 3, 5, 1) + 1, [1, -300, 1])


@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize("given", ["jac", "jac_sparsity"])
def test_the_calls_of_a_sparse_fit_do_not_grow_with_n(n, given):
    y = np.sin(np.linspace(0, 6, n)) + noise(0, 0.2, n)
    steps = sparse.diags_array([-10.0, 10.0], offsets=[0, 1], shape=(n - 1, n))

    def jac(p):
        return sparse.vstack([sparse.diags_array(1.2 / np.cosh(p) ** 2), steps]).tocsr()

    option = {given: jac if given == "jac" else jac(np.zeros(n))}
    result = almton.least_squares(
        lambda p: np.append(1.2 * np.tanh(p) - y, steps @ p), np.full(n, 0.1), **option
    )
    assert result.success
    assert np.abs(result.fun @ jac(result.x)).max() < 1e-7
    assert sparse.issparse(result.jac)
    assert result.njev < 40
    assert result.nfev < 200


@pytest.mark.parametrize("n", [5, 30, 300])
def test_a_saddle_in_one_of_many_parameters_is_left(n):
    """At zero the gradient vanishes and J has full rank, but S outweighs J'J in one direction."""
    pulls = np.where(np.arange(n) == n // 2, 0.8, 0.2)
    jac = (lambda p: sparse.vstack([sparse.eye_array(n), sparse.diags_array(2 * p)])) if n > 30 else None
    result = almton.least_squares(lambda p: np.append(p, p * p - pulls), np.zeros(n), jac=jac)
    assert abs(result.x[n // 2]) == pytest.approx(0.3**0.5, rel=1e-5)


def test_sixty_parameters_cost_a_few_jacobians():
    def f(x, *p):
        return peak(x[:, None], *np.reshape(p, (-1, 3)).T).sum(axis=1)

    x, centres = np.linspace(0, 100, 400), np.linspace(5, 95, 20)
    y = f(x, *np.c_[np.linspace(1, 5, 20), centres, np.full(20, 1.2)].ravel()) + noise(0, 0.05, x.size)
    result = fitted(f, x, y, np.c_[np.full(20, 2), centres + 0.4, np.ones(20)].ravel())
    assert result.success
    assert result.nfev < 30 * 60


T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + noise(0, 0.02, T.size)


def decay(t, a, k):
    return a * np.exp(-k * t)


def test_masked_points_are_left_out():
    mask = np.arange(T.size) % 7 == 3
    clean, spoilt = fitted(decay, T[~mask], Y[~mask]), np.where(mask, 999, Y)
    for result in (
        fitted(decay, T, np.ma.array(spoilt, mask=mask)),
        fitted(decay, np.ma.array(T, mask=mask), spoilt),
        fitted(decay, T, spoilt, sigma=np.ma.array(1.0 - mask, mask=mask)),
        almton.least_squares(lambda p: decay(T, *p) - np.ma.array(spoilt, mask=mask), [1, 1]),
    ):
        assert result.x == pytest.approx(clean.x, rel=1e-9)
        assert result.errors == pytest.approx(clean.errors, rel=1e-6)


def test_columns_of_any_numbers_fit_as_floats():
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    day = np.arange(1, 366, 7, dtype=np.int32)
    y = 2 + 4.5e-9 * day.astype(float) ** 4 + noise(0, 1, day.size)
    clean = fitted(lambda d, a, b: a + b * d**4, day.astype(float), y)
    for form in (pandas.Series, xarray.DataArray, lambda v: pandas.Series(v, dtype=object)):
        assert fitted(lambda d, a, b: a + b * d**4, form(day), form(y)).x == pytest.approx(clean.x, rel=1e-7)
    for table in (
        pandas.DataFrame({"day": day, "label": "a"}),
        {"day": day},
        xarray.Dataset({"day": ("i", day)}),
    ):
        assert fitted(lambda d, a, b: a + b * d["day"] ** 4, table, y).x == pytest.approx(clean.x, rel=1e-7)
    groups = pandas.DataFrame({"group": [0, 1, 0, 1]})
    assert fitted(lambda d, a, b: np.array([a, b])[d.group], groups, [1, 5, 3, 7]).x == pytest.approx([2, 6])


def test_dates_get_an_error_that_shows_the_conversion():
    pandas = pytest.importorskip("pandas")
    dates = pandas.date_range("2023-01-01", periods=T.size)
    for form in (dates, pandas.Series(dates), dates.to_numpy(), list(dates), dates - dates[0]):
        with pytest.raises(TypeError, match="timedelta64"):
            almton.curve_fit(lambda t, a, b: a * t + b, form, Y)


def fair(z):
    root = np.sqrt(z + 1e-300)
    return np.array([2 * (root - np.log1p(root)), 1 / (1 + root), -0.5 / root / (1 + root) ** 2])


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", fair])
def test_a_robust_loss_has_scipys_cost_and_covariance(loss, given):
    y = Y + 1.5 * (np.arange(T.size) % 9 == 4)
    options = {"loss": loss, "f_scale": 0.05, "method": "trf", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    if given:
        options["jac"] = lambda t, a, k: np.column_stack([decay(t, 1, k), -t * decay(t, a, k)])
    best, covariance = optimize.curve_fit(decay, T, y, [2, 1], **options)
    with warnings.catch_warnings(action="error"):
        result = fitted(decay, T, y, [2, 1], **options)
    assert result.x == pytest.approx(best, rel=1e-6)
    assert result.covariance == pytest.approx(covariance, rel=1e-3)
    theirs = optimize.least_squares(lambda p: decay(T, *p) - y, best, loss=loss, f_scale=0.05)
    assert result.cost == pytest.approx(theirs.cost, rel=1e-9)
    assert result.fun == pytest.approx(theirs.fun, abs=1e-6)


def test_calls_as_they_are_written_for_scipy():
    def misfit(p, y):
        return decay(T, *p) - y

    best, seen = optimize.curve_fit(decay, T, Y)[0], []
    result = almton.least_squares(
        misfit, [1, 1], "3-point", (0, 9), "dogbox", 1e-8, 1e-8, 1e-30, "jac", "linear", 1.0, None, "exact",
        {}, None, None, 0, (Y,), {}, lambda intermediate_result: seen.append(intermediate_result), map,
    )  # fmt: skip
    assert result.success
    assert result.x == pytest.approx(best, rel=1e-6)
    assert ("model" in list(result), result.model) == (False, "gauss-newton")
    assert [(each.cost, each.nit) for each in seen] == [
        (row.fun, row.iteration) for row in result.history[1:]
    ]
    assert seen[-1].fun == pytest.approx(result.fun)
    assert almton.least_squares(misfit, [1, 1], "2-point", args=(Y,)).x == pytest.approx(best, rel=1e-6)
    assert almton.least_squares(misfit, [1, 1], (Y,)).x == pytest.approx(best, rel=1e-6)
    popt, _, details, *_ = almton.curve_fit(
        decay,
        T,
        Y,
        None,
        None,
        False,
        True,
        (-np.inf, np.inf),
        "lm",
        None,
        full_output=True,
        maxfev=0,
        epsfcn=1e-8,
    )
    triangle, jacobian = np.triu(details["fjac"].T[:2]), details["result"].jac[:, details["ipvt"]]
    assert popt == pytest.approx(best, rel=1e-6)
    assert triangle.T @ triangle == pytest.approx(jacobian.T @ jacobian)


def test_a_printed_fit_shows_its_quality_and_strong_correlations():
    years = np.arange(2000.0, 2030)
    text = repr(result := fitted(lambda t, slope, level: slope * t + level, years, Y, sigma=0.5))
    assert f"/ 28 = {2 * result.cost / 28:.3g}" in text
    assert "correlation of slope and level = -1.000" in text
    assert "correlation" not in repr(fitted(lambda t, slope, level: slope * t + level, years - 2015, Y))


@pytest.mark.parametrize("model", ["full", "krylov"])
def test_the_inverse_of_a_large_singular_hessian(model):
    """Only the sum of the first two variables matters."""
    result = almton.minimize(
        lambda x: (x[0] + x[1] - 1) ** 2 + np.sum((x[2:] - 1) ** 2), np.zeros(1200), model=model
    )
    assert [(result.hess_inv @ np.eye(1, 1200, i)[0])[i] for i in (0, 1, 2)] == pytest.approx(
        [np.inf, np.inf, 0.5]
    )
