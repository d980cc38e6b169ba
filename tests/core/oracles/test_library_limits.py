"""Functions that their own library cannot fully differentiate, and libraries that are not fit for use."""

import math
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from almton_core import UnsupportedObjectiveError, minimize, taylor_oracle

TARGET = np.array([0.1, 0.7])


def assert_solves(fun, x0, answer, name, differenced, rtol=1e-9, **options):
    """`differenced` is the lowest derivative that comes from differences, if any does."""
    result = minimize(fun, x0, **options)
    assert (result.success, result.derivatives) == (True, name), result
    if differenced:
        assert f"Finite differences give the {differenced}" in result.derivatives_note
    else:
        assert result.derivatives_note == ""
    np.testing.assert_allclose(result.x, answer, rtol=rtol)
    return result


WITH_STUBS = """
import math, sys, numpy as np, pytest
from types import ModuleType
from unittest.mock import MagicMock
import almton_core as almton

class Lazy(ModuleType):
    def __getattr__(self, name):
        raise (AttributeError if name.startswith("__") else RuntimeError)(name)

def half_imported(name):
    module = ModuleType(name)
    module.Array = module.Tensor = module.enable_grad = module.Basic = module.Function = type("Early", (), {})
    return module

for stub in (lambda name: None, ModuleType, Lazy, half_imported, MagicMock):
    sys.modules.update({name: stub(name) for name in sys.argv[1:]})
    for f in (lambda x: np.cosh(x[0] - 2), lambda x: math.cosh(x[0] - 2)):
        assert almton.minimize(f, [1.0]).x == pytest.approx([2.0])
    with pytest.raises(TypeError, match="not subscriptable"):
        almton.minimize(lambda x: len(x)[0], [1.0])
"""


@pytest.mark.parametrize("libraries", [("jax", "torch", "sympy"), ("casadi",)])
def test_a_library_unfit_for_use_breaks_no_run_without_it(libraries):
    command = [sys.executable, "-c", WITH_STUBS, *libraries]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")


class TestJax:
    @pytest.fixture(autouse=True)
    def jax(self):
        return pytest.importorskip("jax")

    def test_a_version_that_calls_double_precision_experimental(self, jax, monkeypatch):
        if hasattr(jax, "enable_x64"):
            monkeypatch.setattr(jax.experimental, "enable_x64", jax.enable_x64, raising=False)
            monkeypatch.delattr(jax, "enable_x64")
        assert_solves(lambda x: np.sum(np.cosh(x - TARGET)), [1, 1], TARGET, "traced", None)
        assert_solves(lambda x: jax.numpy.cosh(x - TARGET).sum(), [1, 1], TARGET, "jax", None)

    @pytest.mark.parametrize("n", [2, 10, 300])
    def test_a_while_loop_is_exact_in_forward_mode(self, jax, n):
        def f(x):
            _, y = jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, x))
            return jax.numpy.cosh(y - 0.8).sum()

        result = assert_solves(f, np.zeros(n), np.full(n, 0.1), "jax", None)
        np.testing.assert_allclose(result.hess, 64 * np.eye(n), atol=1e-12)

    @pytest.mark.parametrize("n", [2, 300])
    def test_a_custom_vjp_is_exact_in_reverse_mode(self, jax, n):
        sinh = jax.custom_vjp(lambda x: jax.numpy.sinh(x))
        sinh.defvjp(lambda x: (sinh(x), sinh(x)), lambda y, g: (g * jax.numpy.sqrt(1 + y**2),))
        result = minimize(lambda x: ((sinh(x) - 1) ** 2).sum(), np.zeros(n))
        assert (result.success, result.derivatives) == (True, "jax")
        np.testing.assert_allclose(result.x, math.asinh(1), rtol=1e-12)
        np.testing.assert_allclose(result.hess, 4 * np.eye(n), atol=1e-12)

    def test_an_ode_is_fitted(self, jax):
        from jax.experimental.ode import odeint

        t = np.linspace(0, 2, 5)

        def f(p):
            y = odeint(lambda y, t, k: -k * y, p[0], t, p[1])
            return ((y - 2 * np.exp(-0.7 * t)) ** 2).sum()

        assert_solves(f, [1.0, 1.0], [2.0, 0.7], "jax", "third", rtol=1e-6)

    @staticmethod
    def outside(jax, function, x):
        return jax.pure_callback(lambda x: function(np.asarray(x)), jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    def test_a_callback_is_differenced_in_double_precision(self, jax):
        def f(x):
            return self.outside(jax, np.cosh, x - TARGET).sum()

        assert_solves(f, [1, 1], TARGET, "finite-differences", "gradient", rtol=1e-8)
        assert_solves(f, [1, 1], TARGET, "finite-differences", "Hessian", jac=lambda x: np.sinh(x - TARGET))
        with pytest.raises(UnsupportedObjectiveError, match="Supply jac"):
            minimize(f, [1, 1], derivatives="jax")
        assert not jax.config.jax_enable_x64

    def test_a_callback_on_one_of_jaxs_threads_is_right_or_names_the_mend(self, jax):
        def f(x):
            square = jax.numpy.sin(x[0] + np.eye(300))
            return self.outside(jax, np.cosh, x - 0.1 + 0.0 * (square @ square)[0, 0]).sum()

        # Which thread runs it is up to JAX.
        try:
            outcome = minimize(f, [1.0]).x[0]
        except TypeError as error:
            outcome = str(error)
        assert "jax_enable_x64" in str(outcome) or outcome == pytest.approx(0.1)

    def test_a_callback_with_its_own_gradient(self, jax):
        cosh = jax.custom_vjp(lambda x: self.outside(jax, np.cosh, x))
        cosh.defvjp(lambda x: (cosh(x), x), lambda x, g: (g * self.outside(jax, np.sinh, x),))
        assert_solves(lambda x: cosh(x - TARGET).sum(), [1, 1], TARGET, "jax", "Hessian", rtol=1e-12)

    def test_numpy_within_jax_is_differenced_in_double_precision(self, jax):
        oracle = taylor_oracle(lambda x: jax.numpy.sum(jax.numpy.asarray(np.cosh(x - TARGET))), [1, 1])
        copy = pickle.loads(cloudpickle.dumps(oracle))
        assert_solves(copy, [1, 1], TARGET, "finite-differences", "gradient", rtol=1e-8)


class TestTorch:
    @pytest.fixture(autouse=True)
    def torch(self):
        return pytest.importorskip("torch")

    @pytest.mark.parametrize("marks", [False, True])
    def test_an_inner_gradient_is_exact(self, torch, marks):
        def f(x):
            (slope,) = torch.autograd.grad(
                (x.requires_grad_() if marks else x).exp().sum(), x, create_graph=True
            )
            return ((slope - 2) ** 2).sum()

        assert_solves(f, [0.0, 1.0], [math.log(2)] * 2, "torch", None, rtol=1e-12)

    def test_an_inner_gradient_without_a_graph_is_not_taken_for_constant(self, torch):
        def f(x):
            (slope,) = torch.autograd.grad((x**2).sum(), x)
            return ((slope - 2) ** 2).sum() + (x**2).sum()

        assert_solves(f, [0.0, 0.0], [0.8, 0.8], "finite-differences", "gradient", rtol=1e-7)

    @pytest.mark.parametrize("leaf", ["same", "detached", "numpy"])
    def test_its_own_backward_pass(self, torch, leaf):
        def f(x):
            if leaf != "same":
                x = (x.detach() if leaf == "detached" else torch.from_numpy(x)).requires_grad_()
            loss = torch.cosh(x - torch.tensor(TARGET)).sum()
            loss.backward()
            return loss, x.grad

        for fun, options, differenced in [(f, {"jac": True}, "Hessian"), (lambda x: f(x)[0], {}, "gradient")]:
            assert_solves(fun, [1, 1], TARGET, "finite-differences", differenced, rtol=1e-7, **options)

    def test_a_graph_that_does_not_reach_x_is_no_zero_gradient(self, torch):
        weight = torch.ones(1, dtype=torch.float64, requires_grad=True)
        assert_solves(
            lambda x: (weight * torch.cosh(x.detach() - 3)).sum(),
            [0.0],
            [3.0],
            "finite-differences",
            "gradient",
        )

    def test_a_function_with_only_a_first_derivative(self, torch):
        class Cosh(torch.autograd.Function):
            @staticmethod
            def forward(context, x):
                context.slope = np.sinh(x.detach().numpy())
                return x.cosh()

            @staticmethod
            def backward(context, g):
                return g * torch.tensor(context.slope)

        result = assert_solves(lambda x: Cosh.apply(x - 3).sum(), [0.0], [3.0], "torch", "Hessian")
        assert result.hess == pytest.approx(1.0)

    def test_kinks_and_single_precision_raise_no_false_alarm(self, torch):
        for fun in (lambda x: (x.relu() + x.abs() + x**2).sum(), lambda x: (x.float() - 3).cosh().sum()):
            assert taylor_oracle(fun, np.zeros(5)).note == ""


class TestSympy:
    @pytest.fixture(autouse=True)
    def sympy(self):
        return pytest.importorskip("sympy")

    @pytest.mark.parametrize(
        ("text", "answer"),
        [
            ("10**20*(x-1)**2", 1),
            ("(x - log(10**30))**2", 30 * math.log(10)),
            ("(x - sqrt(10**20+1)/10**10)**2 / 10**30", 1),
            ("Abs(1/x-1)**3 + (x-1)**2", 1),
            ("Abs(log(x))**2", 1),
            ("(x-1.5)**2 + floor(x)", 1.5),
            ("(Mod(x, 1) - 0.5)**2", 1.5),
            ("(frac(x) - 0.5)**2 * ceiling(x)", 1.5),
        ],
    )
    def test_the_minimizer(self, sympy, text, answer):
        assert_solves(sympy.sympify(text), [1.4], [answer], "sympy", None)

    @pytest.mark.parametrize(
        "text",
        [
            "Abs(1/x-1)**3",
            "sign(1/x-1)*x**3 + Heaviside(log(x))*x**4",
            "Mod(5, x)**3",
            "Abs(Abs(sqrt(x)-2)-1)**3",
            "re(1/x) + im(sqrt(x)) + conjugate(log(x)) + arg(x)",
            "Max(1/x, sqrt(x))**3 + Min(log(x), 1)",
            "Piecewise((x**3, floor(x) > 0), (x, True))",
            "Abs(x + I)**3",
            "Abs(gamma(x) - 2)**3",
            "polylog(3, x/2)",
            "elliptic_k(x/2)",
            "LambertW(x)",
        ],
    )
    def test_the_derivatives(self, sympy, text, assert_exact):
        f = sympy.sympify(text)
        oracle = taylor_oracle(f, [1.4])
        assert oracle.value(np.array([1.4])) == pytest.approx(float(f.subs("x", 1.4)))
        assert oracle.note == ""
        assert_exact(oracle, [1.4])

    def test_a_function_without_a_known_derivative_is_differenced(self, sympy):
        f = sympy.sympify("(zeta(x) - pi**2/6)**2")
        assert_solves(f, [1.8], [2.0], "finite-differences", "gradient", rtol=1e-7)

    def test_a_function_without_numbers_is_refused(self, sympy):
        class mystery(sympy.Function):
            pass

        with pytest.raises(ValueError, match=r"cannot evaluate fun.*mystery"):
            minimize(mystery(sympy.Symbol("x")), [1.0])
