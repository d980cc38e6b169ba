"""The generators keep their promises, judged by NumPy alone."""

import itertools

import numpy as np
import pytest
from hypothesis import find, given

from almton_core import testing
from almton_core.testing import cubics
from almton_core.testing.problems import FUNCTIONS


def is_symmetric(array):
    return all(
        np.array_equal(array, array.transpose(order)) for order in itertools.permutations(range(array.ndim))
    )


@given(testing.symmetric_tensors(min_n=2, max_n=4))
def test_tensors_are_exactly_symmetric(T):
    assert T.shape in [(n, n, n) for n in (2, 3, 4)]
    assert is_symmetric(T)


@given(testing.planted_cubics() | testing.badly_scaled_cubics() | testing.degenerate_cubics())
def test_a_stated_minimizer_is_one(case):
    assert is_symmetric(case.Q)
    assert is_symmetric(case.T)
    if (s := case.minimizer) is not None:
        M, weights = case.Q + case.T @ s, np.outer(case.units, case.units)
        residual = (case.g + (case.Q + M) @ s / 2) * case.units
        assert np.linalg.norm(residual) <= 1e-12 * np.linalg.norm(M * weights)
        assert np.linalg.eigvalsh(M * weights)[0] > 0


@pytest.mark.parametrize("condition", [1.0, 1e3, 1e6])
def test_the_condition_number_holds_at_both_ends(condition):
    case = testing.planted_cubic(5, 3, condition=condition)
    assert np.linalg.cond(case.Q) == pytest.approx(condition)
    assert np.linalg.cond(case.Q + case.T @ case.minimizer) == pytest.approx(condition)
    assert np.linalg.eigvalsh(testing.planted_cubic(5, 3, definite=False).Q)[0] == pytest.approx(-0.5)


@given(testing.cubics_without_minimizer(max_n=3))
def test_newtons_method_finds_no_minimizer_where_there_is_said_to_be_none(case):
    from scipy.optimize import root

    def gradient(s):
        return case.g + (case.Q + case.T @ s / 2) @ s

    assert case.minimizer is None
    for start in 3.0 * np.random.default_rng(0).standard_normal((10, case.g.size)):
        s = root(gradient, start).x
        assert np.linalg.norm(gradient(s)) > 1e-6 or np.linalg.eigvalsh(case.Q + case.T @ s)[0] < 0


def test_a_failure_shrinks_to_a_call_that_makes_it_again():
    case = find(testing.planted_cubics(), lambda case: case.g.size >= 3)
    assert repr(case) == "planted_cubic(3, 0, condition=1.0, definite=False)"
    assert np.array_equal(case.T, cubics.planted_cubic(3, 0, condition=1.0, definite=False).T)


@pytest.mark.parametrize(
    ("n", "condition", "name"), [(0, 10, "n must"), (2.5, 10, "n must"), (2, 0.5, "condition")]
)
def test_bad_arguments_are_named(n, condition, name):
    with pytest.raises(ValueError, match=name):
        testing.planted_cubic(n, condition=condition)


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
def test_the_closed_forms_match_complex_step_derivatives(function):
    x, h = function.x0, 1e-30
    for lower, higher in itertools.pairwise((function.fun, function.jac, function.hess, function.third)):
        stepped = [np.imag(lower(x + 1j * h * axis)) / h for axis in np.eye(x.size)]
        assert higher(x) == pytest.approx(np.array(stepped), rel=1e-12, abs=1e-12)
