"""Counts, shared parameters, intervals and bands, each against an independent route."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import almton_core as almton
from almton_core import Status

T = np.linspace(0.0, 4.0, 20)
START = [4.0, 1.0, 1.0]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(t, height, rate, offset):
    return height * np.exp(-rate * t) + offset


def opaque(t, height, rate, offset):
    values = decay(t, height, rate, offset)
    return np.frombuffer(values.tobytes()).reshape(values.shape)


def slopes(t, height, rate, offset):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), t**0])


def noisy(count, size=0.2, seed=0):
    random = np.random.default_rng(seed)
    heights = random.uniform(3.0, 7.0, (count, 1))
    return decay(T, heights, 1.3, random.uniform(0.3, 0.8, (count, 1))) + random.normal(
        0.0, size, (count, T.size)
    )


def counts(count, seed=3):
    return np.random.default_rng(seed).poisson(decay(T, 9.0, 1.3, 0.7), (count, T.size))


def every_way(f, y, *args, **options):
    """The first row's fit: by calls, on a program, and as a row of a batch of each kind."""
    yield almton.fit(f, T, y[0], *args, **options)
    yield almton.fit(f, T, y[0], *args, derivatives="traced", **options)
    yield almton.curve_fit_many(f, T, y, *args, **options)[0]
    yield almton.curve_fit_many(f, T, y, *args, derivatives="finite-differences", **options)[0]
    if f is decay:
        yield almton.curve_fit_many(opaque, T, y, *args, **options)[0]
        yield almton.fit(f, T, y[0], *args, jac=slopes, **options)


def deviance(means, y):
    return 2.0 * np.sum(special.kl_div(y, means))


def profile_ends(cost, x, rise, j, bounds=None):
    """By root finding on SciPy's minima of the others."""
    least, bounds = cost(x), bounds or [(None, None)] * x.size
    others = [each for k, each in enumerate(bounds) if k != j]

    def excess(value):
        found = optimize.minimize(
            lambda p: cost(np.insert(p, j, value)), np.delete(x, j), method="Nelder-Mead", bounds=others,
            options={"xatol": 1e-9, "fatol": 1e-12},
        )  # fmt: skip
        return found.fun - least - rise

    ends = []
    for sign, bound in zip((-1.0, 1.0), bounds[j], strict=True):
        for step in 0.02 * 1.5 ** np.arange(30):
            value = x[j] + sign * step
            value = value if bound is None or sign * value < sign * bound else bound
            if excess(value) > 0.0:
                ends.append(optimize.brentq(excess, x[j], value, xtol=1e-9))
                break
            if value == bound:
                ends.append(bound)
                break
    return ends


# Counts.


def test_counts_get_the_maximum_likelihood_and_fishers_errors():
    y = counts(3)
    assert (y[0] == 0).any()
    wanted = optimize.minimize(
        lambda p: -stats.poisson.logpmf(y[0], decay(T, *p)).sum(), [9.0, 1.3, 0.7], method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13},
    ).x  # fmt: skip
    means, matrix = decay(T, *wanted), slopes(T, *wanted)
    others = [
        almton.fit(decay, T, y[0], START, noise="poisson", **each)
        for each in ({"model": "full"}, {"strategy": "heuristic"})
    ]
    for fit in [*every_way(decay, y, START, noise="poisson"), *others]:
        assert fit.success
        np.testing.assert_allclose(fit.x, wanted, rtol=1e-5)
        np.testing.assert_allclose(
            fit.covariance, np.linalg.inv(matrix.T @ (matrix / means[:, None])), rtol=1e-4
        )
        assert fit.chi2 == pytest.approx(deviance(means, y[0])) == pytest.approx(fit.fun @ fit.fun)
        assert fit.aic == pytest.approx(fit.chi2 + 6.0)
        assert fit.r_squared == pytest.approx(1.0 - fit.chi2 / deviance(y[0].mean(), y[0]))
    np.testing.assert_allclose(almton.curve_fit(decay, T, y[0], START, noise="poisson")[0], wanted, rtol=1e-5)


def test_large_counts_lose_no_digits_where_the_model_meets_them():
    fit = almton.curve_fit_many(decay, T, [decay(T, 1e12, 1.3, 1e11)], [2e12, 1.0, 2e11], noise="poisson")[0]
    np.testing.assert_allclose(fit.x, [1e12, 1.3, 1e11], rtol=1e-11)
    assert fit.chi2 < 1e-10


@pytest.mark.parametrize("f", [decay, opaque])
def test_sparse_counts_with_a_background_on_its_bound(f):
    y = np.random.default_rng(1).poisson(decay(T, 4.0, 2.5, 0.02), (60, T.size))
    y[0] = 0
    fits = almton.curve_fit_many(f, T, y, [4.0, 2.0, 0.0], bounds=(0.0, [99.0, 20.0, 9.0]), noise="poisson")
    assert fits.success.mean() > 0.9
    assert fits.chi2[0] < 1e-9
    assert 0 < np.count_nonzero(fits.x[:, 2]) < 50
    for fit, row in zip(fits, y, strict=True):
        lower = optimize.minimize(
            lambda p, row=row: deviance(decay(T, *p), row),
            fit.x + 0.01,
            bounds=[(1e-9, 99), (0, 20), (1e-12, 9)],
        )
        assert not fit.success or lower.fun > fit.chi2 - 1e-4


def test_a_mean_is_never_negative_at_an_answer():
    fit = almton.fit(
        lambda t, a, b: a + b * t, T, np.maximum(6 - np.arange(20), 0), [5.0, 0.0], noise="poisson"
    )
    assert fit.predict().min() >= 0.0
    assert not fit.success
    assert "Bound the background" in fit.message


@pytest.mark.parametrize("call", [almton.fit, almton.curve_fit_many])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": -counts(1)[0]}, "negative"),
        ({"ydata": 1j * counts(1)[0]}, "complex"),
        ({"sigma": 1.0}, "no sigma"),
        ({"loss": "huber"}, "no loss"),
        ({"noise": "gauss"}, "noise must be"),
    ],
)
def test_what_cannot_go_with_counts_is_named(call, changes, words):
    with pytest.raises(ValueError, match=words):
        call(**{"f": decay, "xdata": T, "ydata": counts(1)[0], "noise": "poisson"} | changes)


def test_a_row_with_a_negative_count_or_mean_says_so():
    y = counts(3)
    y[1, 4] = -1
    fits = almton.curve_fit_many(decay, T, y, {"offset": [1.0, 1.0, -1.0]}, noise="poisson")
    assert fits.status.tolist() == [0, Status.ERROR, Status.ERROR]
    assert "negative values" in fits[1].message
    assert "nowhere negative" in fits[2].message


# Shared parameters.


def stacked(y, shared, lower=-np.inf, residuals=lambda means, y: means - y):
    """One fit of all rows by SciPy. Returns each row's parameters and covariance, unscaled, and the cost."""
    places = np.array([[j if j in shared else 3 * row + j for j in range(3)] for row in range(len(y))])
    places = np.unique(places, return_inverse=True)[1].reshape(places.shape)
    start, low = np.zeros((2, places.max() + 1))
    start[places], low[places] = [5.0, 1.5, 0.8], lower
    fit = optimize.least_squares(
        lambda p: residuals(decay(T, *p[places].T[..., None]), y).ravel(),
        start,
        "3-point",
        (low, np.inf),
        **TIGHT,
    )
    covariance = np.linalg.inv(fit.jac.T @ fit.jac)
    return fit.x[places], np.array([covariance[np.ix_(each, each)] for each in places]), fit


@pytest.mark.parametrize("f", [decay, opaque])
@pytest.mark.parametrize("shared", [[1], [1, 2], [0, 1, 2]])
def test_shared_parameters_are_those_of_a_stacked_fit(f, shared):
    y = noisy(6)
    x, covariance, whole = stacked(y, shared)
    names = [["height", "rate", "offset"][j] for j in shared]
    fits = almton.curve_fit_many(f, T, y, shared=names)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, x, rtol=1e-6)
    np.testing.assert_allclose(
        fits.covariance, covariance * 2.0 * whole.cost / (y.size - whole.x.size), rtol=1e-4, atol=1e-8
    )
    known = almton.curve_fit_many(
        f, T, y, lambda t, y: [y[0], 1.0, y[-1]], 0.2, True, shared=names, workers=1 + (f is decay)
    )
    np.testing.assert_allclose(known.covariance, 0.04 * covariance, rtol=1e-4, atol=1e-8)


def test_shared_parameters_with_groups_fixed_values_bounds_and_failures():
    y = noisy(6)
    y[2, 3] = np.nan
    good = [0, 1, 3, 4]
    options = {"by": np.repeat(np.arange(6), T.size), "where": np.arange(6) < 5, "shared": "rate"}
    fits = almton.curve_fit_many(decay, np.tile(T, 6), y.ravel(), **options)
    assert fits.status.tolist() == [0, 0, Status.ERROR, 0, 0, Status.SKIPPED]
    assert "1 failed, and were left out" in fits.note
    assert fits[2].message.startswith("Left out")
    np.testing.assert_allclose(fits.x[good], stacked(y[good], [1])[0], rtol=1e-6)
    bounded = almton.curve_fit_many(
        decay, T, y[good], shared=["rate"], bounds={"rate": (1.45, None), "offset": (0.6, None)}
    )
    assert bounded.success.all()
    np.testing.assert_allclose(bounded.x, stacked(y[good], [1], [-np.inf, 1.45, 0.6])[0], rtol=1e-6)
    assert np.isnan(bounded.errors[:, 1]).all()
    assert np.isfinite(bounded.errors[:, 0]).all()
    offsets = np.array([0.4, 0.5, 0.6, 0.7])
    fixed = almton.curve_fit_many(decay, T, y[good], shared=["rate"], fixed={"offset": offsets})
    shifted = almton.curve_fit_many(
        lambda t, a, rate: decay(t, a, rate, 0.0), T, y[good] - offsets[:, None], shared=["rate"]
    )
    np.testing.assert_allclose(fixed.errors, np.c_[shifted.errors, np.zeros(4)], rtol=1e-6)


@pytest.mark.parametrize("f", [decay, opaque])
def test_shared_parameters_of_counts(f):
    y = counts(5) + 1
    x, _, _ = stacked(
        y, [1], 1e-3, lambda means, y: np.sign(means - y) * np.sqrt(2.0 * special.kl_div(y, means))
    )
    fits = almton.curve_fit_many(f, T, y, START, shared=["rate"], noise="poisson")
    np.testing.assert_allclose(fits.x, x, rtol=1e-5)
    parts = [slopes(T, *each) / np.sqrt(decay(T, *each))[:, None] for each in x]
    information = sum(1.0 / np.linalg.inv(each.T @ each)[1, 1] for each in parts)
    np.testing.assert_allclose(fits.errors[:, 1], information**-0.5, rtol=1e-4)


def test_a_shared_parameter_that_is_redundant_or_runs_away_has_no_finite_error():
    fits = almton.curve_fit_many(
        lambda t, gain, a, k, c: gain * a * np.exp(-k * t) + c, T, noisy(4), shared=["gain", "k"]
    )
    assert fits.success.all()
    assert np.isinf(fits.errors).tolist() == [[True, True, False, False]] * 4
    y = np.outer([1.0, 2.0, 3.0], T + 0.02 * T**2) + np.random.default_rng(0).normal(0.0, 0.05, (3, T.size))
    fits = almton.curve_fit_many(lambda t, top, half: top * t / (half + t), T, y, shared=["half"])
    assert (fits.status == Status.FLAT).all()
    assert np.isinf(fits.errors).all()
    assert "as half grows" in fits[0].message


def test_equal_shared_rates_part_and_exact_data_are_met():
    def two(t, a, b, first, second):
        return a * np.exp(-first * t) + b * np.exp(-second * t)

    y = two(T, *np.random.default_rng(0).uniform(1.0, 3.0, (2, 5, 1)), 3.0, 0.4)
    fits = almton.curve_fit_many(two, T, y, shared=["first", "second"])
    assert fits.success.all()
    np.testing.assert_allclose(np.sort(fits.x[0, 2:]), [0.4, 3.0], rtol=1e-8)


def test_ctrl_c_leaves_no_success_among_shared_fits():
    calls = []

    def loss(z):
        calls.append(z)
        if len(calls) > 60:
            raise KeyboardInterrupt
        return np.array([z, z**0, 0.0 * z])

    with pytest.raises(KeyboardInterrupt) as caught:
        almton.curve_fit_many(decay, T, noisy(3), shared=["rate"], loss=loss)
    assert (caught.value.result.status == Status.INTERRUPTED).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shared": ["rat"]}, "shared names 'rat'"),
        ({"shared": {"rate": 1.0}}, "list of names"),
        ({"fixed": {"rate": 1.0}}, "both fixed and shared"),
        ({"bounds": {"rate": ([0.0, 2.0], [1.0, 3.0])}}, "bounds of every problem"),
        ({"strategy": "heuristic"}, "cannot go with strategy"),
    ],
)
def test_what_cannot_be_shared_is_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        almton.curve_fit_many(decay, T, noisy(2), **{"shared": ["rate"]} | changes)


# Intervals.


@pytest.mark.parametrize("kind", ["estimated", "known", "counts", "bounded"])
def test_intervals_are_the_roots_of_the_profile(kind):
    y = counts(2) if kind == "counts" else noisy(2, 0.4)
    bounds = [
        (None, None),
        (None, None),
        (0.0 if kind == "counts" else 0.9 if kind == "bounded" else None, None),
    ]
    options = {
        "known": {"sigma": 0.4, "absolute_sigma": True},
        "counts": {"noise": "poisson", "bounds": {"offset": bounds[2]}},
        "bounded": {"bounds": {"offset": bounds[2]}},
    }.get(kind, {})

    def cost(p):
        return deviance(decay(T, *p), y[0]) if kind == "counts" else np.sum((decay(T, *p) - y[0]) ** 2) / 0.16

    first, *others = every_way(decay, y, START, **options)
    assert first.dof == 17 + (kind == "bounded")
    rise = stats.chi2.ppf(0.9, 1)
    if kind in ("estimated", "bounded"):
        rise = stats.t.ppf(0.95, first.dof) ** 2 * cost(first.x) / first.dof
    wanted = np.array([profile_ends(cost, first.x, rise, j, bounds) for j in range(3)])
    for fit in (first, *others):
        assert (np.abs(fit.intervals(0.9) - wanted) <= 2e-4 * np.diff(wanted)).all()
    both = almton.curve_fit_many(decay, T, y[None], START, **options).intervals(0.9)
    assert both.shape == (1, 2, 3, 2)
    np.testing.assert_array_equal(both[0, 0], others[1].intervals(0.9))


def test_a_linear_model_has_students_intervals_also_far_from_the_origin():
    years = 2000.0 + 5.0 * T
    y = 0.1 * T + np.random.default_rng(0).normal(size=T.size)
    line = stats.linregress(years, y)
    reach = stats.t.ppf(0.975, 18) * np.outer([line.stderr, line.intercept_stderr], [-1.0, 1.0])
    fit = almton.fit(lambda t, a, b: a * t + b, years, y)
    np.testing.assert_allclose(fit.intervals(), fit.x[:, None] + reach, rtol=1e-5)
    assert fit.r_squared == pytest.approx(line.rvalue**2)
    assert fit.aic == pytest.approx(20 * np.log(fit.chi2 / 20) + 4)
    new = np.array([1990.0, 2010.0])
    leverage = 1 / 20 + (new - years.mean()) ** 2 / (20 * years.var())
    for prediction in (False, True):
        half = stats.t.ppf(0.95, 18) * np.sqrt(fit.chi2 / 18 * (leverage + prediction))
        np.testing.assert_allclose(
            fit.band(new, 0.9, prediction), fit.predict(new) + np.outer([-1, 1], half), rtol=1e-5
        )


@pytest.mark.parametrize("bend", [-0.02, 0.03])
def test_an_interval_may_be_open_on_one_side(bend):
    def saturation(t, top, half):
        return top * t / (half + t)

    y = np.array([T + bend * T**2 + np.random.default_rng(2).normal(0.0, 0.2, T.size)] * 2)
    for fit in every_way(saturation, y, [5.0, 5.0], bounds=(0.0, np.inf)):
        assert fit.success == (bend < 0.0)
        ends = fit.intervals()
        assert (ends[:, 1] == np.inf).all()
        shape = T / (ends[1, 0] + T)
        least = np.sum((shape * (shape @ y[0]) / (shape @ shape) - y[0]) ** 2)
        assert (least - fit.chi2) / (fit.chi2 / fit.dof) == pytest.approx(
            stats.t.ppf(0.975, fit.dof) ** 2, rel=1e-3
        )
        assert np.isfinite(fit.band(T)).all()


def test_intervals_of_fixed_redundant_and_failed_parameters():
    y = noisy(2)
    assert almton.fit(decay, T, y[0], fixed={"rate": 1.3}).intervals()[1].tolist() == [1.3, 1.3]
    product = almton.fit(lambda t, a, b, k, c: decay(t, a * b, k, c), T, y[0])
    plain = almton.fit(decay, T, y[0])
    assert (product.intervals()[:2, 1] == np.inf).all()
    np.testing.assert_allclose(product.intervals()[2:], plain.intervals()[1:], rtol=1e-3)
    np.testing.assert_allclose(product.band(T), plain.band(T), rtol=1e-3)
    assert np.isnan(almton.fit(decay, T, y[0], maxiter=1).intervals()).all()
    y[1] = np.nan
    fits = almton.curve_fit_many(decay, T, y)
    for each in (fits.intervals(), fits.predict(T), fits.band(T)[0]):
        assert np.isnan(each).all(axis=tuple(range(1, each.ndim))).tolist() == [False, True]
    exact = almton.fit(decay, T, decay(T, 5.0, 1.3, 0.5))
    np.testing.assert_allclose(exact.intervals().T, [[5.0, 1.3, 0.5]] * 2, rtol=1e-9)
    assert np.isinf(almton.fit(decay, T[:3], y[0, :3]).intervals()).all()


def test_intervals_with_a_shared_parameter():
    y = noisy(4, 0.3)
    fits = almton.curve_fit_many(decay, T, y, shared=["rate"])
    ends, variance = fits.intervals(), fits.chi2.sum() / 71
    for rate in ends[0, 1]:
        held = almton.curve_fit_many(decay, T, y, fixed={"rate": rate})
        assert (held.chi2.sum() - fits.chi2.sum()) / variance == pytest.approx(
            stats.t.ppf(0.975, 71) ** 2, rel=1e-3
        )
    np.testing.assert_allclose(
        np.diff(ends)[:, ::2, 0], 2 * stats.t.ppf(0.975, 71) * fits.errors[:, ::2], rtol=1e-3
    )
    np.testing.assert_allclose(fits[2].intervals(), ends[2])


def test_what_needs_the_model_says_so_once_it_is_stored_or_the_data_have_changed():
    y = noisy(2)
    fits, fit = (
        almton.curve_fit_many(lambda t, a, k, c: decay(t, a, k, c), T, y),
        almton.fit(lambda t, a, k, c: decay(t, a, k, c), T, y[0]),
    )
    for result in (fits, fit, fits[0]):
        stored = pickle.loads(pickle.dumps(result))
        for name in ("dof", "chi2", "r_squared", "aic"):
            np.testing.assert_array_equal(getattr(stored, name), getattr(result, name))
            assert np.ravel(getattr(stored, name))[0] == pytest.approx(fit[name])
        for method in (stored.intervals, stored.predict, stored.band):
            with pytest.raises(ValueError, match="stored result lacks"):
                method()
        with pytest.raises(ValueError, match="level must be"):
            result.intervals(95)
    before = fit.intervals()
    y[0] += 0.1
    fit.x[:] = 0.0
    np.testing.assert_array_equal(fit.intervals(), before)
    with pytest.raises(ValueError, match="changed since"):
        fits.intervals()


# Predictions and bands.


@pytest.mark.parametrize("count", [3, 400])
def test_bands_follow_from_the_covariance(count):
    fits, new = (
        almton.curve_fit_many(decay, T, noisy(count), bounds={"offset": (0.55, None)}),
        np.array([0.5, 5.0]),
    )
    assert np.isnan(fits.errors).any()
    np.testing.assert_allclose(fits.predict(new), decay(new, *fits.x.T[..., None]), rtol=1e-12)
    assert fits.predict(2.0).shape == (count,)
    low, high = fits.band(new)
    for row in range(3):
        matrix = slopes(new, *fits.x[row])
        half = stats.t.ppf(0.975, fits.dof[row]) * np.sqrt(
            np.diag(matrix @ np.nan_to_num(fits.covariance[row]) @ matrix.T)
        )
        np.testing.assert_allclose(high[row] - low[row], 2.0 * half, rtol=1e-5)
        np.testing.assert_allclose(fits[row].band(new), (low[row], high[row]), rtol=1e-7)


def test_a_new_observation_has_its_own_noise():
    y, sigma = noisy(2), 0.1 + 0.05 * T
    for fit in every_way(decay, y, START, sigma, True, fixed={"offset": 0.5}):
        for x in (None, T[3:9] + 0.05):
            curve, wide = (np.subtract(*fit.band(x, 0.95, each)) / (2 * 1.959964) for each in (False, True))
            np.testing.assert_allclose(
                np.sqrt(wide**2 - curve**2), sigma if x is None else 0.1 + 0.05 * x, rtol=1e-5
            )
    random = np.random.default_rng(5)
    low, high = almton.curve_fit_many(decay, T, counts(400), START, bounds=(0.0, 30.0), noise="poisson").band(
        T, 0.9, True
    )
    new = random.poisson(decay(T, 9.0, 1.3, 0.7), low.shape)
    assert 0.9 < np.mean((low <= new) & (new <= high)) < 0.99


def test_predictions_take_xdata_as_the_fit_did():
    units = pytest.importorskip("astropy.units")
    y = noisy(2)
    fit = almton.fit(decay, T * units.s, y[0] * units.V)
    np.testing.assert_allclose(fit.predict([500.0] * units.ms), fit.predict([0.5]))
    own = np.array([T, 2.0 * T])
    fits = almton.curve_fit_many(decay, own, y, shared_xdata=False)
    np.testing.assert_allclose(fits.predict(own), [each.predict() for each in fits])
    assert fits.predict(T[:5]).shape == (2, 5)
    with pytest.raises(ValueError, match="give the x"):
        fits.predict()
    waves = almton.fit(lambda t, a, k: a * np.exp(1j * k * t), T, 3.0 * np.exp(1.1j * T) + 0.02 * y[0])
    low, high = waves.band([1.0], prediction=True)
    assert (low.imag < waves.predict([1.0]).imag < high.imag).all()
    assert waves.dof == 38
