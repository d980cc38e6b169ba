"""The benchmarks' objectives are sound, so that a failure on one is the minimizer's."""

import numpy as np
import pytest

from almton_comparators.problems.arrays import ARRAYS
from almton_comparators.problems.everyday import EVERYDAY, FIRST_SET
from almton_comparators.problems.large import LARGE


def test_the_sets_have_their_stated_sizes():
    assert (len(FIRST_SET), len(EVERYDAY)) == (25, 33)
    assert [ARRAYS[name]()[1].size for name in ("factor_analysis", "softmax", "cluster_38")] == [80, 300, 114]


@pytest.mark.parametrize("name", EVERYDAY | ARRAYS)
def test_an_objective_is_finite_at_its_start_and_the_same_each_time(name):
    (f, x0), (again, start) = ((EVERYDAY | ARRAYS)[name]() for _ in range(2))
    assert x0.dtype == np.float64
    assert np.isfinite(value := f(x0))
    assert value == pytest.approx(again(start), rel=1e-12)


@pytest.mark.parametrize("name", LARGE)
def test_a_hand_written_gradient_is_that_of_f(name):
    problem, rng, step = LARGE[name].build(120), np.random.default_rng(0), 1e-6
    for _ in range(2):
        x = problem.x0 + 0.1 * rng.normal(size=problem.x0.size)
        value, gradient = problem.value_and_gradient(x)
        slopes = [(problem.fun(x + d) - problem.fun(x - d)) / (2 * step) for d in step * np.eye(x.size)]
        assert value == pytest.approx(problem.fun(x), rel=1e-12)
        np.testing.assert_allclose(gradient, slopes, atol=1e-6 * np.abs(gradient).max())
