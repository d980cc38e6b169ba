"""`least_squares` and `curve_fit`, against SciPy's and against closed forms."""

import math
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import almton_core as almton
from almton_comparators.benchmarks.hidden import Hidden
from almton_comparators.benchmarks.nist_problems import correct_digits, read_regressions

T = np.linspace(0.0, 4.0, 40)
NOISE = 0.02 * np.random.default_rng(0).normal(size=T.size)
SIGMA = 0.01 + 0.01 * T
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(T.size), range(T.size)))
TIGHT = {"ftol": 1e-14, "xtol": 1e-14}


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def slopes(t, a, k, c):
    return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones(t.size)])


Y = decay(T, 2.5, 1.3, 0.5) + NOISE
BEST, COVARIANCE = optimize.curve_fit(decay, T, Y, jac=slopes, **TIGHT)
ERRORS = np.sqrt(np.diag(COVARIANCE))


def misfit(p):
    return decay(T, *p) - Y


@pytest.mark.parametrize("sigma", [None, 0.02, SIGMA, CORRELATED])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("jac", [None, slopes, lambda *given: sparse.csr_matrix(slopes(*given))])
def test_agrees_with_scipy(sigma, absolute, jac):
    popt, pcov = almton.curve_fit(decay, T, Y, None, sigma, absolute, jac=jac)
    sigma = np.full(T.size, sigma) if isinstance(sigma, float) else sigma
    theirs = optimize.curve_fit(decay, T, Y, None, sigma, absolute, jac=slopes, **TIGHT)
    assert popt == pytest.approx(theirs[0], rel=1e-7)
    assert pcov == pytest.approx(theirs[1], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": "3-point", "loss": "linear", "x_scale": "jac", "max_nfev": 100, "verbose": 0},
        {"jac": lambda p: slopes(T, *p)},
        {"jac": lambda p: slopes(T, *p), "derivatives": "finite-differences"},
        {"derivatives": "traced"},
        {"options": {"model": "secant"}},
    ],
)
def test_the_fields_of_a_result(options):
    calls = []

    def counted(p):
        calls.append(type(p))
        return misfit(p)

    result = almton.least_squares(counted, [1, 1, 1], **options)
    assert result.success
    assert result.x == pytest.approx(BEST, rel=1e-7)
    assert result.errors == pytest.approx(ERRORS, rel=1e-5)
    assert result.jac == pytest.approx(slopes(T, *result.x), rel=1e-5, abs=1e-9)
    np.testing.assert_array_equal(result.fun, misfit(result.x))
    assert result.cost == pytest.approx(0.5 * result.fun @ result.fun)
    assert result.grad == pytest.approx(np.zeros(3), abs=1e-6)
    assert not (result.active_mask | result.on_bound | result.undetermined).any()
    assert result.nfev == len(calls)


def test_prints_values_with_their_errors_and_pickles():
    *_, details, _, code = almton.curve_fit(lambda t, a, k, c: decay(t, a, k, c), T, Y, full_output=True)
    result = pickle.loads(pickle.dumps(details["result"]))
    assert (code, details["nfev"], details["fvec"].shape) == (1, result.nfev, T.shape)
    assert f"k =  {BEST[1]:.3f} +/- {ERRORS[1]:.3f}" in repr(result)
    assert "+/-" in result._repr_html_()


def test_args_kwargs_lists_and_shapes():
    def residuals(x, target, *, weight):
        return [weight * (x[0, 0] - target), x[0, 1], x[0, 1] - 1]

    for options in ({}, {"derivatives": "traced"}):
        result = almton.least_squares(residuals, [[0, 0]], [3], kwargs={"weight": 2}, **options)
        assert result.x == pytest.approx(np.array([[3, 0.5]]))
        assert result.errors == pytest.approx(np.sqrt([[0.125, 0.25]]))


def test_a_redundant_pair_gets_no_error_bar_and_spoils_no_other():
    with pytest.warns(optimize.OptimizeWarning, match="do not determine a, b, unused") as caught:
        _, pcov = almton.curve_fit(lambda t, a, b, k, c, unused: decay(t, a * b, k, c), T, Y)
    assert caught[0].filename == __file__
    assert np.sqrt(np.diag(pcov)) == pytest.approx([np.inf, np.inf, *ERRORS[1:], np.inf], rel=1e-4)


def test_without_spare_points_errors_need_an_absolute_sigma():
    with pytest.warns(optimize.OptimizeWarning):
        assert np.isinf(almton.curve_fit(decay, T[:30:10], Y[:30:10])[1]).all()
    assert np.isfinite(almton.curve_fit(decay, T[:30:10], Y[:30:10], None, 0.02, True)[1]).all()


@pytest.mark.parametrize("bounds", [(0, [2, 5, 5]), optimize.Bounds([2, 0, 0], [2, np.inf, 5])])
@pytest.mark.parametrize("jac", [None, slopes])
def test_a_parameter_on_a_bound_is_held_there(bounds, jac):
    def inside(t, a, k, c):
        assert a <= 2
        return decay(t, a, k, c)

    popt, pcov, details, *_ = almton.curve_fit(inside, T, Y, bounds=bounds, jac=jac, full_output=True)
    held = optimize.curve_fit(lambda t, k, c: decay(t, 2, k, c), T, Y, **TIGHT)
    assert popt[0] == 2
    assert popt[1:] == pytest.approx(held[0], rel=1e-6)
    assert np.isnan(pcov[0]).all()
    assert pcov[1:, 1:] == pytest.approx(held[1], rel=1e-4)
    assert details["result"].on_bound.tolist() == [True, False, False]
    assert "bound)" in repr(details["result"])


def test_the_default_start_is_scipys():
    seen = []

    def model(t, a, b, c, d):
        seen.append([a, b, c, d])
        return np.polyval([a, b, c, d], t)

    with pytest.raises(RuntimeError):
        almton.curve_fit(model, T, Y, bounds=([None, 3, None, 2], [None, None, -2, 6]), maxiter=0)
    assert seen[0] == [1, 4, -3, 4]


@pytest.mark.parametrize("sigma", [SIGMA, CORRELATED])
def test_nan_is_omitted_from_arrays_and_pandas(sigma):
    pandas = pytest.importorskip("pandas")
    t, y = np.where(T[3] == T, np.nan, T), np.where(T[7] == T, np.nan, Y)
    theirs = optimize.curve_fit(decay, t, y, sigma=sigma, nan_policy="omit", **TIGHT)
    table = pandas.DataFrame({"t": t, "y": y, "label": "run"}, index=np.arange(T.size)[::-1])
    for f, xdata, ydata in (
        (decay, t, y),
        (decay, table.t, table.y.astype("Float64")),
        (lambda rows, a, k, c: decay(rows.t, a, k, c), table, table.y),
    ):
        popt, pcov = almton.curve_fit(f, xdata, ydata, sigma=sigma, nan_policy="omit")
        assert popt == pytest.approx(theirs[0], rel=1e-6)
        assert pcov == pytest.approx(theirs[1], rel=1e-4)
    assert np.isnan(t[3])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": "soft"}, "loss must be"),
        ({"loss": lambda z: z}, "loss must return"),
        ({"f_scale": 0}, "f_scale must be"),
        ({"method": "BFGS"}, "method must be"),
        ({"xtoll": 1e-3}, "no option 'xtoll'"),
        ({"jac_sparsity": np.ones((3, 40))}, "jac_sparsity must"),
        ({"hess": slopes}, "no option 'hess'"),
        ({"args": (1,)}, "args"),
        ({"jac": True}, "jac must be"),
        ({"jac": lambda *given: slopes(*given).T}, r"shape \(40, 3\)"),
        ({"bounds": [(0, 1)] * 3}, r"\(lows, highs\)"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"sigma": SIGMA[1:]}, "sigma must be"),
        ({"sigma": 0 * SIGMA}, "sigma contains zero"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"ydata": Y * np.nan}, "ydata contains NaN"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, "empty"),
        ({"ydata": Y[:, None]}, "shape of ydata"),
        ({"f": lambda t, *p: decay(t, *p)}, "Give p0"),
        ({"f": lambda t, a: 1j * a * t}, "complex"),
        ({"f": lambda t, a: np.log(-a) * t}, "x0"),
    ],
)
def test_refusals_name_the_argument(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        almton.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


def test_a_wrong_jacobian_is_named_even_if_the_fit_arrives():
    with pytest.warns(optimize.OptimizeWarning, match="WRONG_DERIVATIVES"):
        popt, pcov = almton.curve_fit(decay, T, Y, jac=lambda *given: slopes(*given) + 0.1 * T[:, None])
    assert (np.abs(popt - BEST) < 0.3 * ERRORS).all()
    assert pcov == pytest.approx(COVARIANCE, rel=1e-2)


@pytest.mark.parametrize("options", [{"maxfev": 1}, {"maxtime": 0}, {"jac": lambda *given: -slopes(*given)}])
def test_a_failed_fit_raises_and_has_no_error_bars(options):
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        almton.curve_fit(decay, T, Y, **options)
    assert np.isnan(caught.value.result.errors).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda t, *p: decay(t.astype(np.float32), *np.float32(p)),
        lambda t, *p: np.round(decay(t, *p), 6),
        lambda t, *p: (1e8 + decay(t, *p)) - 1e8,
    ],
)
def test_a_model_with_few_digits(model):
    popt, pcov = almton.curve_fit(model, T, Y, [1, 1, 1])
    assert (np.abs(popt - BEST) < 0.05 * ERRORS).all()
    assert pcov == pytest.approx(COVARIANCE, rel=1e-2)


@pytest.mark.parametrize("offset", [1.7e9, -1.8 + 1e-12])
def test_a_position_whose_size_says_nothing_of_its_step(offset):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    y = peak(T, 2.0, 2.0, 0.4) + NOISE
    theirs = optimize.curve_fit(peak, T, y, [1, 1.8, 0.5], **TIGHT)
    popt, pcov = almton.curve_fit(peak, T + offset, y, [1, offset + 1.8, 0.5])
    assert popt - [0, offset, 0] == pytest.approx(theirs[0], rel=1e-5)
    assert np.diag(pcov) == pytest.approx(np.diag(theirs[1]), rel=1e-3)


def test_an_answer_beyond_the_domain_is_no_success():
    assert not almton.least_squares(
        lambda p: decay(T, p[0], p[1], 1 + math.sqrt(p[2])) - Y, [1, 1, 1]
    ).success


def test_a_plateau_is_no_success_and_a_saddle_is_left():
    assert not almton.least_squares(lambda p: p[0] * np.exp(-((T + 777 - p[1]) ** 2)) - Y, [1, 1]).success
    result = almton.least_squares(lambda x: [x[0] ** 2 - 1, x[1]], [0.0, 0.0])
    assert np.abs(result.x) == pytest.approx([1, 0], abs=1e-9)


def test_a_large_residual_hands_over_to_true_hessians():
    t = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = almton.least_squares(brown_and_dennis, [25, 5, -5, -1])
    assert result.success
    assert 2 * result.cost == pytest.approx(85822.2016, rel=1e-9)
    assert result.nit < 60


def test_many_parameters_are_traced_and_their_errors_wait():
    data = np.random.default_rng(0).normal(size=(2, 500))
    result = almton.least_squares(lambda x: (x - data).ravel(), np.zeros(500))
    assert (result.success, result.derivatives) == (True, "traced")
    assert result.nfev < 80
    assert result.errors == pytest.approx(np.full(500, math.sqrt(result.cost / 500)))


def test_workers_change_nothing_but_where_the_calls_run():
    alone = almton.least_squares(misfit, [1, 1, 1])
    with ThreadPoolExecutor(2) as pool:
        shared = almton.least_squares(misfit, [1, 1, 1], workers=pool)
    assert (shared.x.tolist(), shared.nfev) == (alone.x.tolist(), alone.nfev)


def test_a_function_that_reuses_its_output():
    out = np.empty(T.size)
    result = almton.least_squares(lambda p: np.subtract(decay(T, *p), Y, out=out), [1, 1, 1])
    assert result.x == pytest.approx(BEST, rel=1e-7)


@pytest.mark.skipif("NIST_STRD" not in os.environ, reason="NIST_STRD does not name a folder")
def test_nist():
    for regression in read_regressions(Path(os.environ["NIST_STRD"])):
        for start in regression.starts:
            result = almton.least_squares(Hidden(regression.residuals), start)
            assert result.success, regression.name
            assert regression.digits(result.x) >= 6, regression.name
            # The residuals of Lanczos1 are 1e-13 of its data, which leaves them three digits.
            wanted = 2.5 if regression.name == "Lanczos1" else 4
            assert correct_digits(result.errors, regression.deviations) >= wanted, regression.name
