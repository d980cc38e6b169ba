"""Plugins written for a release run unchanged: the tutorial's, and ones that use every documented member."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import almton_core as almton
from almton_core import testing

RECEIVED = {
    "Objective": "fun args jac hess hessp third x0 shape automatic call value value_or_nan gradient hessian "
    "third_derivative",
    "TaylorModel": "x value gradient hessian third gradient_norm min_eigenvalue alpha_lm newton_step x_scale "
    "typical_size order solve",
    "Trial": "sigma outcome step decrease taylor_decrease solve",
    "Cubic": "g Q T n value gradient hessian toarrays",
    "Hessian": "__matmul__ shape diagonal toarray shifted factorize",
    "ThirdDerivative": "n matrix vector toarray accuracy",
}


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def tutorial(request, monkeypatch):
    path = Path(__file__).parent / request.param / "almton_example.py"
    spec = importlib.util.spec_from_file_location("almton_example", path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("derivatives", ["auto", "finite-differences"])
def test_the_tutorials_plugins_minimize(tutorial, derivatives):
    ([strategy], [backend]) = tutorial.almton_strategies(), tutorial.almton_backends()
    result = almton.minimize(
        rosen, [-1.2, 1], strategy=strategy(), backend=backend(), derivatives=derivatives
    )
    assert (result.success, result.strategy, result.backend) == (True, "relaxing", "newton")
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


def test_the_tutorials_plugins_pass_the_kit(tutorial):
    assert "minimizes_nonconvex_functions" in testing.check_strategy(tutorial.Relaxing())
    assert "is_never_wrong" in testing.check_backend(tutorial.Newton(), decisive=False)


def test_every_hook_is_called_with_its_released_arguments(tutorial):
    seen, called = {}, set()

    class Oracle(almton.TaylorOracle):
        def __init__(self, objective):
            seen["Objective"] = self.objective = objective

        def value(self, x):
            return self.objective.value(x)

        def gradient(self, x):
            return rosen_der(x)

        def hessian(self, x):
            return rosen_hess(x)

        def third(self, x):
            return np.array([rosen_hess(x + d) - rosen_hess(x - d) for d in np.eye(x.size)]) / 2

        def replacement(self, x):
            called.add("replacement")

        def inner_calls(self):
            called.add("inner_calls")
            return 0, 0, 0

    class Backend(tutorial.Newton):
        def solve(self, cubic, *, decide=True):
            seen.update(Cubic=cubic, Hessian=cubic.Q, ThirdDerivative=cubic.T)
            return super().solve(cubic, decide=decide)

        def check_size(self, n):
            called.add("check_size")

    class Strategy(tutorial.Relaxing):
        def expected_decrease(self, trial):
            seen["Trial"] = trial
            return trial.decrease

        def extensions(self, state, model, trial, rho):
            seen["TaylorModel"] = model
            return [2 * trial.step]

        def correction(self, state, trial, reached):
            called.add("correction")

    oracle = Oracle(almton.Objective(rosen, np.zeros(2), (2,)))
    assert almton.minimize(oracle, [-1.2, 1], strategy=Strategy(), backend=Backend()).success
    assert called == {"replacement", "inner_calls", "check_size", "correction"}
    with np.errstate(all="ignore"):
        lost = [
            (kind, m) for kind, names in RECEIVED.items() for m in names.split() if not hasattr(seen[kind], m)
        ]
    assert lost == []
