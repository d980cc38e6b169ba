"""What the pictures of fits show."""

import pickle

import numpy as np
import pytest

import almton_core as almton

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
T = np.linspace(0.0, 4.0, 12)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


Y = decay(T, 5.0, 1.3) + np.random.default_rng(0).normal(0.0, 0.05, (3, 4, 12))


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


def test_a_fit_shows_its_data_curve_band_and_residuals():
    y = np.ma.array(Y[0, 0], mask=np.arange(12) == 3)
    for fit in (almton.fit(decay, T, y, sigma=0.05), almton.curve_fit_many(decay, T, [y], sigma=0.05)[0]):
        figure = fit.plot()
        top, bottom = figure.axes
        x, curve = line(top, "fit").get_data()
        assert x.size > 100
        np.testing.assert_allclose(curve, decay(x, *fit.x))
        assert line(top, "masked").get_xdata().tolist() == [T[3]]
        assert "95% band" in [each.get_label() for each in top.collections]
        np.testing.assert_allclose(bottom.lines[0].get_ydata(), -fit.fun)
        assert "rate = 1.291 ± 0.019" in figure.get_suptitle()


def test_a_model_that_needs_its_grid_is_drawn_on_it_and_a_failure_is_named():
    figure = almton.fit(lambda t, a, k: np.cumsum(decay(t, a, k)), T, np.cumsum(Y[0, 0]), maxiter=1).plot()
    np.testing.assert_array_equal(line(figure.axes[0], "fit").get_xdata(), T)
    assert "MAX_ITERATIONS" in figure.get_suptitle()


def test_images_complex_data_and_several_variables_are_drawn():
    grid = np.mgrid[:3, :4] * 1.0
    image = almton.fit(lambda g, a, b: a * g[0] + b, grid, Y[..., 0]).plot()
    np.testing.assert_array_equal(image.axes[0].images[0].get_array(), Y[..., 0])
    waves = almton.fit(lambda t, a: a * np.exp(1j * t), T, np.exp(1j * T) + 0.01 * Y[0, 0]).plot()
    assert len(waves.axes[1].lines) == 3
    plane = almton.fit(lambda g, a, b: a * g[0] + b * g[1], (T, T**2), Y[0, 0]).plot()
    assert plane.axes[1].get_xlabel() == "point"


def test_a_batch_shows_maps_or_histograms_with_its_failures():
    y = Y.copy()
    y[1, 2] = np.nan
    fits = pickle.loads(pickle.dumps(almton.curve_fit_many(decay, T, y, where=np.arange(4) > 0)))
    figure = fits.plot()
    values, others = next(each for each in figure.axes if each.get_title() == "rate").images
    np.testing.assert_array_equal(values.get_array().filled(np.nan), fits.x[..., 1])
    assert np.argwhere(others.get_array().filled(1.0) == 0.0).tolist() == [[1, 2]]
    assert figure.get_suptitle() == "8 converged;  in red: 1 ERROR;  3 skipped"
    flat = almton.curve_fit_many(decay, T, Y.reshape(12, 12), fixed={"height": 5.0}).plot()
    [ax] = flat.axes
    assert sum(bar.get_height() for bar in ax.patches) == 12
    assert "0 converged" in almton.curve_fit_many(decay, T, np.nan * y).plot().get_suptitle()
