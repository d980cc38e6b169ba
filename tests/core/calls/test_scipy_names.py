"""`hess_inv`, `tol` and `options`, which SciPy's users will type."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton

CURVATURE = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])


def bowl(x):
    return 0.5 * (x - 1) @ CURVATURE @ (x - 1)


def quartic(x):
    return np.sum(x**4)


def test_hess_inv_is_the_inverse_also_after_pickling():
    result = pickle.loads(pickle.dumps(almton.minimize(bowl, np.zeros(3))))
    assert result.hess_inv == pytest.approx(np.linalg.inv(CURVATURE))


def test_hess_inv_holds_a_variable_on_its_bound():
    inverse = almton.minimize(bowl, np.zeros(3), bounds=[(None, 0.5), (None, None), (None, None)]).hess_inv
    assert np.isnan(inverse[0]).all()
    assert inverse[1:, 1:] == pytest.approx(np.linalg.inv(CURVATURE[1:, 1:]))


def test_hess_inv_is_infinite_for_what_f_does_not_determine():
    result = almton.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2, np.ones(3))
    assert np.diag(result.hess_inv) == pytest.approx([np.inf, np.inf, 0.5])


def test_hess_inv_of_a_large_problem_is_an_operator():
    scales = np.linspace(1.0, 2.0, 1500)
    result = almton.minimize(lambda x: 0.5 * np.sum(scales * (x - 1) ** 2), np.zeros(scales.size))
    assert result.hess_inv @ scales == pytest.approx(np.ones(scales.size), rel=1e-5)


def test_tol_sets_gtol_unless_that_is_given():
    loose, tight = (almton.minimize(quartic, [1.0, 2.0], tol=1e-2, gtol=gtol) for gtol in (None, 1e-9))
    assert np.linalg.norm(tight.jac) <= 1e-9 < np.linalg.norm(loose.jac) <= 1e-2


def test_options_hold_keywords():
    assert almton.minimize(optimize.rosen, [-1.2, 1.0], options={"maxiter": 2}).nit == 2
    with pytest.warns(optimize.OptimizeWarning, match="fotl"):
        assert almton.minimize(bowl, np.zeros(3), options={"fotl": 1e-9}).success
    with pytest.raises(TypeError, match="both"):
        almton.minimize(bowl, np.zeros(3), maxiter=5, options={"maxiter": 2})
