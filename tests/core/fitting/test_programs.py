"""A program gives the model's values and slopes, with each variant of the vector loops."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal, special, stats

import almton_core as almton
from almton_core import Status
from almton_core.fitting.programs import curve_program
from almton_core.fitting.traced import TracedResiduals
from almton_core.linalg.strips import limit_lanes

X = np.linspace(0.3, 3.0, 21)
P = np.array([1.3, 0.8, 0.45])
RESPONSE = np.exp(-0.5 * np.linspace(-2.0, 3.0, 7) ** 2)
MATRIX = np.random.default_rng(0).normal(size=(21, 21))
NUMPY = "exp expm1 exp2 log log1p log10 sqrt cbrt sin cos tan arctan sinh tanh arcsinh square reciprocal abs"
SPECIAL = "erf erfc erfcx expit gamma gammaln digamma ndtr log_ndtr j0 j1 y0 y1 i1 i0e k0 k1 dawsn exp1 expi"
UFUNCS = {
    name: getattr(module, name)
    for module, names in ((np, NUMPY), (special, SPECIAL))
    for name in names.split()
}
MODELS = {
    **{name: lambda x, a, b, c, g=g: a * g(b * x / 2 + c / 4) for name, g in UFUNCS.items()},
    "power": lambda x, a, b, c: a * (x + c) ** b + 2.0 ** (c * x) + (b * x) ** 3,
    "bessel": lambda x, a, b, c: a * special.jv(2, b * x) + special.kv(1.5, c + x) + special.iv(0.5, c * x),
    "gammainc": lambda x, a, b, c: a * special.gammainc(2.5, b * x) + special.gammaincc(1.5, c * x),
    "voigt": lambda x, a, b, c: special.voigt_profile(x - a, b, c),
    "where": lambda x, a, b, c: np.where((x > a) & (x < 2.5), b * x, c * a),
    "clip": lambda x, a, b, c: np.clip(a * x, b, 7.0 * c) + np.maximum(x, a) - np.minimum(x * c, b),
    "table": lambda x, a, b, c: a * np.interp(b * x + c, X, np.sin(X)),
    "shifted": lambda x, a, b, c: np.interp(x - c, x, a * np.exp(-b * x)),
    "sums": lambda x, a, b, c: np.cumsum(a * x**b) / np.sum(np.exp(c * x)) + np.mean(x * c),
    "indexing": lambda x, a, b, c: np.concatenate([(a * x**b)[::-1][:11], np.exp(c * x)[[3, 1] * 5]]),
    "matrix": lambda x, a, b, c: MATRIX @ (a * np.exp(-b * x)) + np.sin(c * x) @ MATRIX,
    "convolve": lambda x, a, b, c: np.convolve(RESPONSE, a * np.exp(-b * x))[:21] + c,
    "both vary": lambda x, a, b, c: np.convolve(np.exp(-c * x[:6]), a * np.exp(-b * x), "same"),
    "scipy's convolve": lambda x, a, b, c: signal.convolve(a * np.exp(-b * x), RESPONSE * c, "same"),
    "fftconvolve": lambda x, a, b, c: signal.fftconvolve(a * np.exp(-b * x), RESPONSE)[3:24] * c,
    "oaconvolve": lambda x, a, b, c: signal.oaconvolve(a * np.exp(-b * x), RESPONSE, mode="same") + c,
    "lfilter": lambda x, a, b, c: signal.lfilter([a, b], [1.0, -c], np.sin(x)),
    "distribution": lambda x, a, b, c: stats.gamma.pdf(x, a, scale=b) + stats.norm.cdf(x, a, c),
}


@pytest.fixture(params=[2, 4, 8])
def lanes(request):
    limit_lanes(request.param)
    yield
    limit_lanes(8)


@pytest.mark.usefixtures("lanes")
@pytest.mark.parametrize("name", MODELS)
def test_values_and_slopes_away_from_where_it_was_traced(name):
    f = MODELS[name]
    residuals = TracedResiduals(curve_program(f, X, 1.07 * P, X.size, is_shared=True), None)
    residuals.load(None, np.zeros(X.size), None)
    wanted = f(X, *P)
    np.testing.assert_allclose(residuals.values_at(P), wanted, rtol=1e-12, atol=1e-13 * np.abs(wanted).max())
    slopes = np.array([f(X, *(P + step)) - f(X, *(P - step)) for step in 1e-6 * np.eye(3)]) / 2e-6
    np.testing.assert_allclose(residuals.jacobian_at(P), slopes, rtol=1e-6, atol=1e-8 * np.abs(slopes).max())


@pytest.mark.usefixtures("lanes")
@pytest.mark.parametrize("ufunc", [np.exp, np.log, np.sin, np.cos, np.sqrt])
def test_our_own_loops_are_numpys_over_the_whole_range(ufunc):
    sizes = np.r_[10.0 ** np.linspace(-320.0, 308.0, 3001), np.linspace(0.0, 760.0, 3001), np.inf, np.nan]
    x = np.r_[sizes, -sizes]
    ones = np.ones(x.size)
    program = curve_program(lambda x, a: ufunc(a * x), ones, np.ones(1), x.size, is_shared=False)
    residuals = TracedResiduals(program, None)
    residuals.load(x, 0.0 * ones, None)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(residuals.values_at([1.0]), ufunc(x), rtol=1e-15, atol=1e-322)


def test_a_ufunc_without_a_rule_gets_differences():
    def f(x, a, order):
        return a * special.jv(order, x)

    fits = almton.curve_fit_many(f, X, [f(X, 2.0, 1.5)], [1.0, 1.0])
    assert "program with differences" in fits.note
    np.testing.assert_allclose(fits.x, [[2.0, 1.5]])


def test_a_program_fails_where_a_distribution_does():
    def f(x, area, shape, scale):
        return area * stats.gamma.pdf(x, shape, scale=scale)

    starts = [[1.0, 1.5, 0.5], [1.0, -1.5, 0.5], [1.0, 1.5, -0.5]]
    fits = almton.curve_fit_many(f, X, [f(X, 2.0, 2.0, 1.0)] * 3, starts)
    assert fits.note.startswith("Traced")
    assert fits.status.tolist() == [Status.CONVERGED, Status.ERROR, Status.ERROR]


@pytest.mark.parametrize("points", [1024, 4096])
def test_a_convolution_takes_memory_in_proportion(points):
    t = np.arange(points) * 10.0 / points
    response = 1.0 / (1.0 + ((t - 1.0) / 0.1) ** 2) / points

    def blurred(t, height, life, base):
        return np.convolve(response, height * np.exp(-t / life))[:points] + base

    y = [blurred(t, 100.0, 2.0, 3.0)] * 2
    almton.curve_fit_many(blurred, t, y, [80.0, 1.5, 1.0])
    tracemalloc.start()
    fits = almton.curve_fit_many(blurred, t, y, [80.0, 1.5, 1.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fits.note.startswith("Traced")
    np.testing.assert_allclose(fits.x, [[100.0, 2.0, 3.0]] * 2)
    assert peak < 2000 * points
