import io
import math
import sys

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


def rosenbrock(x, a=1.0):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.fixture(scope="module")
def runs():
    return {
        name: almton.minimize(rosenbrock, [-1.2, 1.0], strategy=name) for name in ("valley", "heuristic-s2")
    }


def test_convergence_shows_value_gradient_and_sigma(runs):
    result = runs["valley"]
    value, gradient, sigma = (ax.lines[0].get_ydata() for ax in almton.plot_convergence(result).axes)
    assert value == pytest.approx([row.fun - result.fun for row in result.history])
    np.testing.assert_array_equal(gradient, [row.gradient_norm for row in result.history])
    np.testing.assert_array_equal(sigma, [row.sigma for row in result.history])


def test_several_runs_are_labelled_by_their_keys(runs):
    first = almton.plot_convergence(runs).axes[0]
    assert [text.get_text() for text in first.get_legend().get_texts()] == list(runs)
    unlabelled = almton.plot_convergence(list(runs.values())).axes[0]
    assert len(unlabelled.lines) == 2
    assert unlabelled.get_legend() is None
    assert len(almton.plot_convergence({"x": runs["valley"]}).axes[0].lines) == 1


def test_the_path_joins_the_accepted_points_over_the_contours_of_f():
    result = almton.minimize(rosenbrock, [-1.2, 1.0], args=(2.0,))
    limits = ((-2, 3), (-1, 5))
    (ax,) = almton.plot_path(rosenbrock, result, (2.0,), names=("a", "b"), limits=limits).axes
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [row.x for row in result.history if row.accepted])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim(), ax.get_ylim()) == ("a", "b", *limits)
    contours = ax.collections[-1]
    on_highest = [rosenbrock(point, 2.0) for point in contours.get_paths()[-1].vertices]
    assert on_highest == pytest.approx([contours.levels[-1]] * len(on_highest), rel=0.01)


def test_draws_on_given_axes_and_takes_an_oracle(runs):
    figure, axes = pyplot.subplots(2, 2)
    oracle = almton.taylor_oracle(rosenbrock, [0.0, 0.0])
    assert almton.plot_path(oracle, runs, ax=axes[0, 0]) is figure
    assert almton.plot_convergence(runs, axes=axes.ravel()[1:]) is figure
    assert all(ax.lines for ax in axes.flat)
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: np.sum(x**2), [0.0, 0.0]),
        (lambda x: x[0] ** 3 + x[1] ** 2, [-1.0, 1.0]),
        (lambda x: x[0] - math.log(x[0]) + x[1] ** 2, [10.0, 0.0]),
        (lambda x: 1e-60 * np.sum(x**4), [1.0, 2.0]),
        (lambda x: (x[0, 0] - 1) ** 2 + x[1, 0] ** 2, [[0.0], [1.0]]),
    ],
    ids=["no iterations", "unbounded", "domain", "tiny", "column"],
)
def test_awkward_runs_draw_without_warnings(fun, x0):
    result = almton.minimize(fun, x0)
    convergence, path = almton.plot_convergence(result), almton.plot_path(fun, result)
    for figure in (convergence, path):
        figure.savefig(io.BytesIO(), dpi=30)
    for ax in (*convergence.axes, *path.axes):
        low, high = ax.get_ylim()
        assert not np.any((ax.lines[0].get_ydata() < low) | (ax.lines[0].get_ydata() > high))


def test_a_start_that_raised_is_left_out(runs):
    failed = almton.Result(x=np.zeros(2), status=almton.Status.ERROR, history=[])
    assert len(almton.plot_convergence([failed, runs["valley"]]).axes[0].lines) == 1


def test_bad_input_is_refused_before_a_figure_is_made(runs):
    with pytest.raises(ValueError, match="two variables, not 3"):
        almton.plot_path(np.sum, almton.minimize(lambda x: x @ x, np.ones(3)))
    with pytest.raises(ValueError, match="nothing to plot"):
        almton.plot_convergence([])
    with pytest.raises(TypeError, match="of type OptimizeResult"):
        almton.plot_convergence(optimize.minimize(rosenbrock, [0.0, 0.0]))
    with pytest.raises(TypeError, match="fun must be"):
        almton.plot_path(runs, rosenbrock)
    with pytest.raises(ValueError, match="limits must be"):
        almton.plot_path(rosenbrock, runs, limits=((1, 0), (0, 1)))
    assert not pyplot.get_fignums()


def test_missing_matplotlib_gives_the_install_command(runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        almton.plot_convergence(runs)
