"""Calls of `minimize` as they are written for SciPy."""

import inspect
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

import almton_core as almton
from almton_core.calls.scipy_settings import MINIMIZE_METHODS, MINIMIZE_TUNING

START = [-1.2, 1.0]
DERIVATIVES = {"jac": rosen_der, "hess": rosen_hess}


def documented_options(method):
    """The names that the installed SciPy lists for this method."""
    text = inspect.cleandoc(optimize.show_options("minimize", method, disp=False))
    options = re.split(r"\n\w+\n-----", re.split(r"(?:Options|Parameters)\n-+", text)[1])[0]
    names = re.findall(r"^(\w+(?:, \w+)*) ?:", options, re.MULTILINE)
    return ", ".join(names).split(", ")


def test_every_argument_may_be_given_by_position():
    ours = [p.name for p in inspect.signature(almton.minimize).parameters.values() if p.kind < p.KEYWORD_ONLY]
    assert ours == list(inspect.signature(optimize.minimize).parameters)
    seen, bounds = [], [(None, 0.5), (None, None)]
    result = almton.minimize(
        rosen, START, (), "TNC", rosen_der, None, None, bounds, (), 1e-9, seen.append, {}
    )
    np.testing.assert_allclose(result.x, [0.5, 0.25])
    assert len(seen) == result.nit


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", MINIMIZE_METHODS)
def test_a_method_and_its_settings_change_nothing(method):
    ours = {*inspect.signature(almton.minimize).parameters, "maxfun"}
    tuning = {name: 0.5 for name in documented_options(method) if name not in ours}
    plain, named = (
        almton.minimize(rosen, START),
        almton.minimize(rosen, START, (), method.upper(), options=tuning),
    )
    assert [row.x.tolist() for row in named.history] == [row.x.tolist() for row in plain.history]
    assert (named.success, named.nfev) == (True, plain.nfev)


def test_the_manual_lists_each_setting_that_is_ignored():
    manual = (Path(__file__).parents[3] / "docs" / "scipy.md").read_text("utf-8")
    assert [name for name in MINIMIZE_TUNING if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("method", MINIMIZE_METHODS)
def test_a_result_has_the_fields_of_the_named_method(method):
    with warnings.catch_warnings(action="ignore"):
        theirs = optimize.minimize(rosen, START, method=method, **DERIVATIVES)
    ours = pickle.loads(pickle.dumps(almton.minimize(rosen, START, method=method, **DERIVATIVES)))
    assert [name for name in theirs if not hasattr(ours, name)] == []


def test_the_inverse_hessian_of_l_bfgs_b_is_an_operator():
    result = almton.minimize(rosen, START, method="L-BFGS-B")
    for each in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(each.hess_inv.todense(), np.linalg.inv(rosen_hess(np.ones(2))))
        np.testing.assert_allclose(each.hess_inv.matvec(each.hess[0]), [1, 0], atol=1e-9)


@pytest.mark.parametrize("method", ["L-BGFS-B", "trf", 3, rosen])
def test_an_unknown_method_is_an_error(method):
    with pytest.raises(ValueError, match="method must be one of SciPy's names"):
        almton.minimize(rosen, START, method=method)


def test_constraints_are_refused_whatever_the_method():
    with pytest.raises(ValueError, match="SLSQP"):
        almton.minimize(rosen, START, method="SLSQP", constraints={"type": "eq", "fun": sum})


@pytest.mark.parametrize("name", ["maxfun", "maxfev"])
@pytest.mark.parametrize("limit", [1, 2, 7, 30])
@pytest.mark.parametrize("source", ["auto", "finite-differences", "pair"])
def test_a_limit_on_calls_is_kept(name, limit, source):
    log = []

    def fun(x):
        log.append(x)
        return (rosen(x), rosen_der(x)) if source == "pair" else rosen(x)

    given = {"jac": True} if source == "pair" else {"derivatives": source}
    result = almton.minimize(fun, START, options={name: limit}, **given)
    assert len(log) <= limit
    assert result.nfev <= limit
    assert (result.status, "maxfev" in result.message) == (almton.Status.MAX_ITERATIONS, True)
    assert result.fun <= rosen(START)


@pytest.mark.parametrize("options", [{"maxfev": 0}, {"maxiter": np.inf}, {"gtol": -1, "disp": -1}])
def test_values_that_mean_the_default(options, capsys):
    np.testing.assert_allclose(almton.minimize(rosen, START, options=options).x, 1)
    assert capsys.readouterr().out == ""


def test_return_all_lists_the_iterates():
    result = almton.minimize(rosen, START, method="BFGS", options={"return_all": True})
    assert [x.tolist() for x in result.allvecs] == [row.x.tolist() for row in result.history]


def test_a_callback_gets_the_gradient_and_the_counts():
    seen = []
    almton.minimize(rosen, START, callback=lambda intermediate_result: seen.append(intermediate_result))
    np.testing.assert_allclose(seen[0].jac, rosen_der(seen[0].x))
    assert 0 < seen[0].nfev < seen[-1].nfev


def test_the_callback_of_trust_constr_gets_a_state_and_may_return_true():
    result = almton.minimize(rosen, START, method="trust-constr", callback=lambda x, state: state.niter == 3)
    assert (result.status, result.nit) == (almton.Status.STOPPED, 3)


def test_a_library_that_copies_each_field_keeps_its_own_model():
    for result in (
        optimize.minimize(rosen, START, method=almton.scipy_method),
        pickle.loads(pickle.dumps(almton.minimize(rosen, START, method="BFGS"))),
    ):
        assert "model" not in [*result, *dir(result)]
        assert result.model == result["model"] == result.get("model") == "full"
        assert "model: full" in repr(result)
