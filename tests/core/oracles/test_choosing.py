"""taylor_oracle: what it accepts, what it refuses, and that it uses all that it is given."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import BFGS, rosen, rosen_der, rosen_hess

from almton_core import UnsupportedObjectiveError, minimize, taylor_oracle
from almton_core.errors import BadReturnError

X0 = np.array([-1.2, 1.0])
# Deliberately not the derivatives of any one function.
MARKED = {
    "jac": lambda x: np.full(2, 7.0),
    "hess": lambda x: 8.0 * np.eye(2),
    "hessp": lambda x, p: 8.0 * p,
    "third": lambda x: np.full((2, 2, 2), 9.0),
}


@pytest.mark.parametrize("derivatives", ["auto", "traced", "finite-differences"])
@pytest.mark.parametrize(
    "names", [names for k in (1, 2, 3) for names in combinations(MARKED, k)], ids="+".join
)
def test_whatever_is_supplied_is_used(names, derivatives):
    oracle = taylor_oracle(rosen, X0, derivatives=derivatives, **{name: MARKED[name] for name in names})
    assert "jac" not in names or oracle.gradient(X0)[0] == 7.0
    assert not {"hess", "hessp"} & set(names) or oracle.hessian(X0)[0, 0] == 8.0
    assert "third" not in names or oracle.third(X0).toarray()[0, 0, 0] == 9.0


def test_a_wrong_gradient_is_not_hidden_by_the_trace():
    assert not minimize(rosen, X0, jac=lambda x: rosen_der(x) * [1, -1]).success


@pytest.mark.parametrize("options", [{}, {"hess": rosen_hess}, {"derivatives": "finite-differences"}])
def test_with_jac_true_only_the_final_call_repeats_a_point(options):
    points = []

    def both(x):
        if isinstance(x, np.ndarray):
            points.append(x.tobytes())
        return rosen(x), rosen_der(x)

    result = minimize(both, X0, jac=True, gtol=1e-6, **options)
    assert result.success
    assert points.pop() == result.x.tobytes()
    assert len(points) == len(set(points))


@pytest.mark.parametrize("options", [{"jac": False}, {"jac": "2-point", "hess": "cs"}, {"hess": BFGS()}])
def test_scipys_requests_for_approximations_supply_nothing(options):
    np.testing.assert_allclose(taylor_oracle(rosen, X0, **options).hessian(X0), rosen_hess(X0), rtol=1e-14)


@pytest.mark.parametrize(
    ("fun", "options", "error", "message"),
    [
        (24.2, {}, TypeError, "fun must be a function"),
        ("x**2", {}, TypeError, "fun must be a function"),
        (rosen, {"jac": rosen_der(X0)}, TypeError, "jac must be a function"),
        (rosen, {"hess": True}, TypeError, "hess must be a function"),
        (rosen, {"jac": "2point"}, TypeError, "jac must be a function"),
        (rosen, {"derivatives": None}, TypeError, "derivatives must be a name"),
        (rosen, {"derivatives": "trace"}, ValueError, "Did you mean 'traced'"),
        (rosen, {"derivatives": "supplied"}, UnsupportedObjectiveError, "needs jac"),
        (rosen, {"derivatives": "casadi"}, UnsupportedObjectiveError, "casadi.Function"),
        (rosen, {"precision": 1e-8}, TypeError, "precision must go to a source"),
        (rosen, {"jac": True}, BadReturnError, "pair"),
        (rosen_der, {}, BadReturnError, "one real number"),
        (lambda x: None, {}, BadReturnError, "one real number"),
        (lambda x: x[5], {}, IndexError, "out of bounds"),
        (lambda x: int("a"), {}, ValueError, "invalid literal"),
    ],
)
def test_bad_arguments_and_bugs(fun, options, error, message):
    with pytest.raises(error, match=message):
        taylor_oracle(fun, X0, **options)


def test_an_oracle_is_reused_only_where_it_fits():
    oracle = taylor_oracle(rosen, X0)
    assert taylor_oracle(oracle, [0.0, 0.0]) is oracle
    assert taylor_oracle(lambda x: rosen(x), X0, derivatives=oracle) is oracle
    for options in ({"jac": rosen_der}, {"args": (1,)}, {"derivatives": "jax"}):
        with pytest.raises(TypeError, match=f"{next(iter(options))} cannot be given"):
            taylor_oracle(oracle, X0, **options)
    with pytest.raises(ValueError, match="built for 2"):
        taylor_oracle(oracle, np.zeros(3))
    for x0 in (X0, [1.0, 1.0]):
        with pytest.raises(ValueError, match="another function"):
            taylor_oracle(lambda x: 2 * rosen(x), x0, derivatives=oracle)
