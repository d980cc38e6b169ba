"""The profile's verdict on parameters that run away, vanish or are redundant."""

import warnings

import numpy as np
import pytest
from scipy import optimize, special

import almton_core as almton
from almton_comparators.benchmarks.fit_verdicts import fits_of, judged
from almton_comparators.problems.hard_fits import FIT_FAMILIES, draw_fit
from almton_core import Status

LOG_DOSE = np.repeat(np.linspace(-10.0, -5.5, 10), 2)
HOURS = np.linspace(0.0, 110.0, 24)


def by_calls(f, x, y, p0, **options):
    with warnings.catch_warnings(action="ignore"):
        return almton.curve_fit(f, x, y, p0, full_output=True, **options)[2]["result"]


def on_program(f, x, y, p0, **options):
    fits = almton.curve_fit_many(f, x, y, p0, **options)
    assert fits.note.startswith("Traced")
    return fits[()]


@pytest.fixture(params=[by_calls, on_program])
def fit(request):
    return request.param


def noisy(mean, size, seed, *rows):
    return mean + np.random.default_rng(seed).normal(0.0, size, (*rows, mean.size))


def sigmoid(x, slope, bottom, top, middle):
    return bottom + (top - bottom) / (1 + 10 ** (slope * (x - middle)))


@pytest.mark.parametrize("family", FIT_FAMILIES)
def test_the_families_get_their_verdicts_in_the_engine(family):
    marks = []
    for seed in range(36):
        case = draw_fit(family, seed)
        for result in fits_of(case).values():
            assert result.strategy == "levenberg-marquardt"
            marks += judged(case, result)
    assert "claim" not in marks
    assert marks.count("failure") + marks.count("errors") <= 3


def test_the_judge_of_the_families_sees_a_false_claim():
    case = draw_fit("runaway", 0)
    result = fits_of(case)["traced"]
    result["success"] = True
    assert "claim" in judged(case, result)


def test_a_slope_that_runs_away_is_named(fit):
    y = [0.87, 0.89, 1.08, 1.06, 1.05, 1.08, 0.94, 1.05, 0.88, 0.99, 1.04, 0.88, 1.07, 0.99, 0.89, 0.73]
    result = fit(sigmoid, LOG_DOSE, [*y, 0.5, 0.56, 0.63, 0.54], [1.0, 0.5, 1.0, -7.5])
    assert result.status == Status.FLAT
    assert "slope" in result.message
    assert np.isinf(result.errors[0])
    assert (result.errors[1:3] < 0.1).all()


def test_a_weak_response_is_a_fit(fit):
    y = [0.78, 1.19, 1.02, 1.2, 0.9, 1.08, 0.93, 1.03, 0.92, 0.93, 0.8, 0.69, 0.93, 1.17, 0.82, 0.8]
    y += [0.79, 0.68, 0.62, 0.55]
    result = fit(sigmoid, LOG_DOSE, y, [1.0, 0.5, 1.0, -7.5])
    assert "noise" not in result.message
    assert result.cost < 0.5 * np.var(y) * len(y) * 0.6


@pytest.mark.parametrize("seed", [1, 3, 4, 7])
def test_two_that_run_away_together_are_both_undetermined(fit, seed):
    t = np.arange(0.0, 22.0, 2.0)
    y = noisy(40.0 * np.exp(t / 12.0), 3.0, seed)
    result = fit(lambda t, top, middle, scale: top / (1 + np.exp((middle - t) / scale)), t, y, [300, 15, 6])
    assert result.status == Status.FLAT
    assert result.undetermined.tolist() == [True, True, False]
    # In the limit the model is an exponential.
    limit, covariance = optimize.curve_fit(lambda t, a, scale: a * np.exp(t / scale), t, y, [40.0, 12.0])
    assert result.x[2] == pytest.approx(limit[1], rel=1e-2)
    assert result.errors[2] >= 0.9 * np.sqrt(covariance[1, 1])


@pytest.mark.parametrize("seed", [4, 7, 9])
def test_a_dose_curve_without_a_plateau_is_flat(fit, seed):
    dose = np.repeat([0.0, 1.0, 2.0, 4.0, 8.0, 16.0], 3)

    def f(x, hill, bottom, top, half):
        return bottom + (top - bottom) / (1 + (x / half) ** hill)

    assert fit(f, dose, noisy(10.0 - 0.3 * dose, 0.2, seed), [1, 5, 10, 4]).status == Status.FLAT


def test_a_smooth_model_has_no_kink(fit):
    y = [51, 49, 51, 51, 48, 48, 48, 47, 46, 45, 44, 44, 42, 42, 42, 41, 41, 40, 39, 39, 36, 37, 36, 35]

    def logistic(t, first, top, rate):
        return top / (1 + (top - first) / first * np.exp(-rate * t))

    assert fit(logistic, HOURS, y, [51, 102, 0.03]).status in (Status.CONVERGED, Status.FLAT)


@pytest.mark.parametrize("origin", [0.0, 20_000.0])
@pytest.mark.parametrize("seed", range(6))
def test_the_others_keep_their_errors_wherever_the_origin_is(fit, origin, seed):
    def tailed(x, base, slope, area, centre, width, rate):
        d = x - centre
        tail = np.exp(rate * (rate * width**2 / 2 - d) + special.log_ndtr(d / width - rate * width))
        return base + slope * x + area * rate * tail

    x = np.linspace(0.0, 10.0, 41)
    y = noisy(1.0 + 0.2 * x + 5.7 * np.exp(-0.5 * ((x - 5.0) / 0.7) ** 2), 0.1, seed)
    errors = fit(tailed, x + origin, y, [0.0, 0.0, 8.0, 5.0 + origin, 0.5, 2.0]).errors
    assert errors[0] < 0.1 + 0.02 * origin
    assert errors[1] < 0.02
    assert errors[2] < 0.5


def test_faint_peaks_end_at_minimizers_wherever_the_origin_is():
    def peak(x, height, centre, width, base):
        return height / (1 + ((x - centre) / width) ** 2) + base

    x = np.linspace(-10.0, 10.0, 56)
    rows = noisy(peak(x, 1.2, 0.0, 0.8, 100.0), 1.0, 0, 300)
    bounds = np.array([[0.0, -3.0, 0.2, -np.inf], [np.inf, 3.0, 4.0, np.inf]])
    near, far = (
        almton.curve_fit_many(peak, x + shift[1], rows, shift + [2, 0, 1, 100], bounds=tuple(bounds + shift))  # noqa: RUF005
        for shift in np.outer([0.0, 1000.0], [0, 1, 0, 0])
    )
    assert np.mean(np.isinf(near.errors[:, 1]) == np.isinf(far.errors[:, 1])) > 0.99
    for start, cost, y in zip(near.x[:60], near.cost, rows, strict=False):
        lower = optimize.least_squares(lambda p, y=y: peak(x, *p) - y, start, bounds=bounds)
        assert cost - lower.cost < 0.05


def test_a_width_that_vanishes_on_its_bound_is_a_success():
    def voigt(x, area, centre, gauss, lorentz):
        return area * special.voigt_profile(x - centre, gauss, lorentz)

    x = np.linspace(-6.0, 6.0, 80)
    y = noisy(voigt(x, 10.0, 0.3, 0.0, 0.7), 0.05, 0, 30)
    fits = almton.curve_fit_many(voigt, x, y, [5, 0, 1, 1], bounds=([0, -5, 0, 0], np.inf))
    assert fits.success.all()
    assert (fits.x[:, 2] < 1e-3).sum() >= 5
