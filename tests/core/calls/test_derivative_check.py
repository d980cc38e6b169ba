import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der

from almton_core import check_derivatives
from almton_core.testing.problems import FUNCTIONS, NONCONVEX


def untraceable(fun):
    return lambda x: math.fsum([fun(x)])


@pytest.mark.parametrize("hide", [lambda fun: fun, untraceable])
@pytest.mark.parametrize("p", FUNCTIONS, ids=str)
def test_right_derivatives_pass(p, hide):
    report = check_derivatives(hide(p.fun), p.x0, jac=p.jac, hess=p.hess, hessp=p.hessp, third=p.third)
    assert report, report
    assert list(report.comparisons) == ["jac", "hess", "hessp", "third"]


@pytest.mark.parametrize("hide", [lambda fun: fun, untraceable])
@pytest.mark.parametrize("name", ["jac", "hess", "third"])
def test_one_wrong_entry_is_named(name, hide):
    p = NONCONVEX
    given = {each: getattr(p, each) for each in ("jac", "hess", "third")}
    right = given[name](p.x0)
    index = np.unravel_index(np.abs(right).argmax(), right.shape)
    factors = np.ones(right.shape)
    factors[index] = 1.01
    given[name] = lambda x: getattr(p, name)(x) * factors
    report = check_derivatives(hide(p.fun), p.x0, **given)
    assert not report
    assert [each for each, found in report.comparisons.items() if not found.ok] == [name]
    assert report.comparisons[name].index == index
    assert f"{name}: WRONG" in str(report)


def test_a_mistake_that_vanishes_at_x0_is_found():
    assert not check_derivatives(lambda x: np.sum(x**2), np.zeros(2), jac=lambda x: x)


def test_a_small_entry_is_checked_on_its_own_scale():
    assert not check_derivatives(lambda x: 1e6 * x[0] ** 2 + x[1] ** 2, [1, 1], jac=lambda x: x * [2e6, 2.1])


def test_nan_is_wrong():
    assert not check_derivatives(rosen, [1.0, 2.0], jac=lambda x: [np.nan, rosen_der(x)[1]])


def test_at_a_minimizer_with_jac_true():
    assert check_derivatives(lambda x: (rosen(x), rosen_der(x)), np.ones(3), jac=True)
    assert not check_derivatives(lambda x: (rosen(x), -rosen_der(x)), np.ones(3), jac=True)


@pytest.mark.parametrize(("factor", "ok"), [(24, True), (12, False)])
def test_large_sparse_derivatives(factor, ok):
    report = check_derivatives(
        lambda x: np.sum(x**4),
        np.ones(5000),
        hess=lambda x: sparse.diags_array(12 * x**2),
        third=lambda x: lambda d: sparse.diags_array(factor * x * d),
    )
    assert (report.comparisons["hess"].ok, report.comparisons["third"].ok) == (True, ok)


def test_needs_something_to_check():
    with pytest.raises(TypeError, match="nothing to check"):
        check_derivatives(rosen, [1.0, 1.0])
