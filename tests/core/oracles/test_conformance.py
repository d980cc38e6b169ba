"""Every bundled source, in each of its forms, keeps the contract of a TaylorOracle."""

import pickle

import cloudpickle
import numpy as np
import pytest
from scipy import sparse

from almton_core import taylor_oracle
from almton_core.testing import check_oracle
from almton_core.testing.problems import NONCONVEX

DIFFERENCES = "finite-differences"


def given(*names, derivatives):
    return lambda p: taylor_oracle(
        p.fun, p.x0, derivatives=derivatives, **{name: getattr(p, name) for name in names}
    )


def in_library(module):
    def build(p):
        xp = pytest.importorskip(module)
        return taylor_oracle(lambda x: p.formula(x, xp), p.x0)

    return build


def in_sympy(p):
    sympy = pytest.importorskip("sympy")
    x = sympy.symbols(f"x:{p.x0.size}")
    return taylor_oracle(sympy.Lambda(x, p.formula(x, sympy)), p.x0)


def in_casadi(kind):
    def build(p):
        import casadi

        x = getattr(casadi, kind).sym("x", p.x0.size)
        return taylor_oracle(casadi.Function("f", [x], [p.formula(casadi.vertsplit(x), casadi)]), p.x0)

    return build


SOURCES = {
    "supplied": given("jac", "hess", "third", derivatives="auto"),
    "supplied hessp": given("jac", "hessp", "third", derivatives="auto"),
    "traced": given(derivatives="auto"),
    "traced jac": given("jac", derivatives="auto"),
    DIFFERENCES: given(derivatives=DIFFERENCES),
    f"{DIFFERENCES} jac": given("jac", derivatives=DIFFERENCES),
    f"{DIFFERENCES} hess": given("jac", "hess", derivatives="auto"),
    f"{DIFFERENCES} hessp": given("jac", "hessp", derivatives="auto"),
    f"{DIFFERENCES} pair": lambda p: taylor_oracle(
        lambda x: (p.fun(x), p.jac(x)), p.x0, jac=True, derivatives=DIFFERENCES
    ),
    f"{DIFFERENCES} sparse": lambda p: taylor_oracle(
        p.fun, p.x0, jac=p.jac, hess=lambda x: sparse.coo_matrix(p.hess(x))
    ),
    "jax": in_library("jax.numpy"),
    "torch": in_library("torch"),
    "sympy": in_sympy,
    "casadi SX": in_casadi("SX"),
    "casadi MX": in_casadi("MX"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_conforms(source):
    pytest.importorskip({"jax": "jax", "torch": "torch", "sympy": "sympy"}.get(source, "numpy"))
    # All slices from a supplied Hessian are one tensor, which states no accuracy of its own.
    check_oracle(SOURCES[source], third_accuracy=1e-8 if DIFFERENCES in source else 0.0)


@pytest.mark.parametrize("source", SOURCES)
def test_is_chosen_and_survives_pickling(source):
    oracle = SOURCES[source](NONCONVEX)
    assert oracle.name == source.split()[0]
    x = 1.1 * NONCONVEX.x0
    gradient = oracle.gradient(x)
    copy = pickle.loads(cloudpickle.dumps(oracle))
    assert (type(copy), copy.note) == (type(oracle), oracle.note)
    np.testing.assert_array_equal(copy.gradient(x), gradient)
