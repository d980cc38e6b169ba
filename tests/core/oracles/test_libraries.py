"""What is particular to JAX, PyTorch, SymPy and CasADi."""

import subprocess
import sys

import casadi
import numpy as np
import pytest

from almton_core import SparseThird, UnsupportedObjectiveError, minimize, taylor_oracle


def assert_solves(name, answer, *args, **options):
    result = minimize(*args, **options)
    assert (result.success, result.derivatives, result.derivatives_note) == (True, name, "")
    np.testing.assert_allclose(result.x, answer, rtol=1e-12)


def test_auto_imports_no_optional_library():
    code = (
        "import math, sys, almton_core\n"
        "almton_core.taylor_oracle(lambda x: math.cos(abs(x[0] + 1j)), [1.0])\n"
        "print(sorted({'jax', 'torch', 'sympy', 'casadi'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


class TestJax:
    @pytest.fixture(autouse=True)
    def jax(self):
        return pytest.importorskip("jax")

    def test_works_in_double_precision_without_the_global_flag(self, jax):
        target = np.full((2, 5), 0.1)
        f = jax.jit(lambda x, k: k * jax.numpy.sum(jax.numpy.cosh(x.at[0].mul(1.0) - target)))
        assert_solves("jax", target, f, np.zeros((2, 5)), (2.0,))
        assert not jax.config.jax_enable_x64

    def test_a_branch_on_x(self, jax):
        assert_solves("jax", [0.1], lambda x: jax.numpy.cosh(x[0] - 0.1) if x[0] < 9 else x[0] ** 9, [0.3])

    def test_follows_changes_in_the_data(self, jax):
        target = [1.0]
        oracle = taylor_oracle(lambda x: jax.numpy.cosh(x[0] - target[0]), [0.0])
        target[0] = 2.0
        assert_solves("jax", [2.0], oracle, [0.0])

    def test_errors(self, jax):
        with pytest.raises(KeyError):
            minimize(lambda x: jax.numpy.sum(x) + {}["missing"], [1.0])
        with pytest.raises(ValueError, match="one real number"):
            minimize(jax.numpy.sin, [1.0, 2.0])
        with pytest.raises(UnsupportedObjectiveError, match="JAX cannot trace"):
            minimize(lambda x: np.cosh(x[0]), [1.0], derivatives="jax")


class TestTorch:
    @pytest.fixture(autouse=True)
    def torch(self):
        return pytest.importorskip("torch")

    def test_branches_overwriting_and_no_grad(self, torch):
        def f(x, target):
            x -= target
            return torch.cosh(x).sum() if x[0] < 9 else x.exp().sum()

        with torch.no_grad():
            assert_solves("torch", [0.1, 0.1], f, [0.0, 1.0], (0.1,))
        assert torch.get_default_dtype() == torch.float32

    def test_a_quadratic_with_its_gradient(self, torch):
        assert_solves("torch", [3.0], lambda x: (torch.sum((x - 3) ** 2), 2 * (x - 3)), [0.0], jac=True)
        assert_solves("torch", [3.0], lambda x: torch.cosh(x - 3), [0.0], jac=lambda x: torch.sinh(x - 3))

    def test_errors(self, torch):
        with pytest.raises(KeyError):
            minimize(lambda x: torch.sum(x) + {}["missing"], [1.0])
        with pytest.raises(RuntimeError, match="dtype"):
            minimize(lambda x: torch.sum(torch.ones(2, 2) @ torch.sin(x) @ torch.ones(2)), [1.0, 1.0])
        with pytest.raises(ValueError, match="one real number"):
            minimize(torch.sin, [1.0, 2.0])
        with pytest.raises(UnsupportedObjectiveError, match="autograd"):
            minimize(lambda x: torch.sum(x**2).item(), [1.0], derivatives="torch")

    def test_numpy_code_that_returns_a_tensor_is_differenced(self, torch):
        result = minimize(lambda x: torch.from_numpy(x - 2).cosh().sum(), [0.0])
        assert result.derivatives == "finite-differences"
        assert result.x == pytest.approx(2.0, rel=1e-9)


class TestSympy:
    @pytest.fixture(autouse=True)
    def sympy(self):
        return pytest.importorskip("sympy")

    def test_the_order_of_the_variables(self, sympy):
        a, b = sympy.symbols("x2 x10")
        f = sympy.cosh(a - 1) + sympy.Abs(b - 1 / 3) ** 2
        assert_solves("sympy", [1.0, 1 / 3], f, [0.0, 0.0])
        assert_solves("sympy", [1 / 3, 1.0], sympy.Lambda((b, a), f), [0.0, 0.0])
        assert_solves(
            "sympy", [1 / 3, 1.0], taylor_oracle(f, [0, 0], derivatives="sympy", symbols=[b, a]), [0, 0]
        )
        assert_solves("sympy", [5.0], sympy.Lambda((a, b), (a - b) ** 2), [0.0], (5,))

    def test_a_long_sum_is_sparse(self, sympy, assert_exact):
        x, i = sympy.IndexedBase("x"), sympy.Symbol("i", integer=True)
        x0 = np.linspace(0.5, 1.5, 14)
        oracle = taylor_oracle(sympy.Sum((x[i + 1] - x[i] ** 2) ** 2, (i, 0, 12)), x0)
        assert oracle.value(x0) == pytest.approx(np.sum((x0[1:] - x0[:-1] ** 2) ** 2))
        assert isinstance(oracle.third(x0), SparseThird)
        assert_exact(oracle, x0)

    def test_special_and_piecewise_functions(self, sympy, assert_exact):
        x, y = sympy.symbols("x y")
        f = (
            sympy.loggamma(x) * sympy.besselj(0, y)
            + sympy.Piecewise((x**3, x > y), (y, True))
            + sympy.Max(x, y) ** 3
        )
        assert_exact(taylor_oracle(f, [2.0, 1.0]), [2.0, 1.0])

    def test_errors(self, sympy):
        x, y = sympy.symbols("x y")
        with pytest.raises(ValueError, match="2 variables: x, y"):
            minimize(x * y, [1.0])
        with pytest.raises(ValueError, match="not defined: g"):
            minimize(sympy.Function("g")(x), [1.0])
        with pytest.raises(TypeError, match="one expression"):
            minimize(sympy.Matrix([x, y]), [1.0, 1.0])


class TestCasadi:
    def test_a_matrix_and_args_that_change(self):
        x, p = casadi.MX.sym("x", 2, 3), casadi.MX.sym("p", 2, 3)
        target = np.arange(1.0, 7.0).reshape(2, 3)
        oracle = taylor_oracle(casadi.Function("f", [x, p], [casadi.sumsqr(x - p)]), 0 * target, (target,))
        assert_solves("casadi", target, oracle, 0 * target)
        target *= 2
        assert_solves("casadi", target, oracle, 0 * target)

    def test_errors(self):
        x = casadi.SX.sym("x", 2)
        with pytest.raises(ValueError, match="takes 2"):
            minimize(casadi.Function("f", [x], [x[0]]), [1.0])
        with pytest.raises(ValueError, match="one number"):
            minimize(casadi.Function("f", [x], [x]), [1.0, 1.0])
        with pytest.raises(TypeError, match="CasADi Function"):
            minimize(x[0] ** 2, [1.0, 1.0])
