"""Small functions whose derivatives are known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.taylor.oracle import TaylorOracle


@dataclass(frozen=True)
class _Profile:
    """A function of one variable, written for any array library, and its first three derivatives."""

    formula: Callable[[Any, Any], Any]
    derivatives: Callable[[float], tuple[float, float, float]]


SINE = _Profile(lambda t, xp: xp.sin(t), lambda t: (np.cos(t), -np.sin(t), -np.cos(t)))
EXPONENTIAL = _Profile(lambda t, xp: xp.exp(t), lambda t: (np.exp(t),) * 3)
BARRIER = _Profile(lambda t, xp: t - xp.log(t), lambda t: (1.0 - 1.0 / t, t**-2.0, -2.0 * t**-3.0))
SQUARE = _Profile(lambda t, xp: t**2, lambda t: (2.0 * t, 2.0, 0.0))
WELLS = _Profile(lambda t, xp: (t**2 - 1) ** 2, lambda t: (4.0 * t**3 - 4.0 * t, 12.0 * t**2 - 4.0, 24.0 * t))


@dataclass(frozen=True, eq=False, repr=False)
class KnownFunction:
    """A test function, offered in every form that a source of derivatives may need.

    `fun`, `jac`, `hess`, `hessp` and `third` are NumPy functions with the conventions of `minimize`, and
    `x0` is a point of the domain. `formula` writes the function in another library.
    """

    name: str
    x0: Array
    # f is the sum of profile(direction . x + offset) over these.
    _terms: tuple[tuple[_Profile, tuple[float, ...], float], ...]

    def __repr__(self) -> str:
        return f"the function {self.name!r}"

    def formula(self, x: Any, xp: Any) -> Any:
        """f from `x[i]`, arithmetic, and `xp.sin`, `xp.exp` and `xp.log`.

        `xp` may be numpy, jax.numpy, torch, sympy, casadi, math or any module with those three.
        """
        return sum(
            profile.formula(sum((a * x[i] for i, a in enumerate(direction) if a), offset), xp)
            for profile, direction, offset in self._terms
        )

    def fun(self, x: Any) -> Any:
        return self.formula(x, np)

    def jac(self, x: Array) -> Array:
        return self._derivative(x, "t,ti->i")

    def hess(self, x: Array) -> Array:
        return self._derivative(x, "t,ti,tj->ij")

    def hessp(self, x: Array, p: Array) -> Array:
        return self.hess(x) @ p

    def third(self, x: Array) -> Array:
        return self._derivative(x, "t,ti,tj,tk->ijk")

    def _derivative(self, x: Array, contraction: str) -> Array:
        order = contraction.count(",")
        directions = np.array([direction for _, direction, _ in self._terms])
        weights = [profile.derivatives(np.dot(a, x) + b)[order - 1] for profile, a, b in self._terms]
        result: Array = np.einsum(contraction, np.array(weights), *[directions] * order)
        return result


class ExactOracle(TaylorOracle):
    """The closed forms, so that checks of strategies and backends rest on no source of derivatives."""

    def __init__(self, function: KnownFunction) -> None:
        self._function = function

    def value(self, x: Array) -> float:
        return float(self._function.fun(x))

    def gradient(self, x: Array) -> Array:
        return self._function.jac(x)

    def hessian(self, x: Array) -> Array:
        return self._function.hess(x)

    def third(self, x: Array) -> Array:
        return self._function.third(x)


def _chain(n: int) -> KnownFunction:
    links = np.eye(n) - 0.5 * np.eye(n, k=1)
    terms = tuple((WELLS, tuple(row), 0.1) for row in links.tolist())
    return KnownFunction("chain", 1.5 + 0.2 * np.cos(np.arange(n)), terms)


ONE_VARIABLE = KnownFunction("one variable", np.array([0.7]), ((SINE, (2.0,), 0.3), (WELLS, (0.5,), 0.0)))
QUADRATIC = KnownFunction(
    "quadratic", np.array([3.0, -2.0]), ((SQUARE, (1.0, 0.5), -1.0), (SQUARE, (-1.0, 3.0), 2.0))
)
# Its Hessian is indefinite at x0.
NONCONVEX = KnownFunction(
    "nonconvex",
    np.array([0.3, -0.2, 0.4]),
    (
        (WELLS, (1.0, 0.5, -0.25), 0.0),
        (WELLS, (-0.5, 1.0, 0.25), 0.125),
        (SQUARE, (0.25, -0.5, 1.0), -1.0),
        (SINE, (1.0, 0.75, 0.5), 0.25),
        (EXPONENTIAL, (0.25, -0.5, 0.5), -1.0),
    ),
)
UNUSED_VARIABLE = KnownFunction(
    "unused variable", np.array([0.5, 1.0, -0.8]), ((EXPONENTIAL, (1.0, 0.0, 0.5), 0.0),)
)
# Defined where both arguments of the logarithms are positive, so not at -x0. Newton's step from x0 leaves it.
WITH_DOMAIN = KnownFunction(
    "logarithms", np.array([6.0, 2.0]), ((BARRIER, (1.0, 0.5), 0.0), (BARRIER, (0.5, -1.0), 1.0))
)
CHAIN = _chain(10)

FUNCTIONS = (ONE_VARIABLE, QUADRATIC, NONCONVEX, UNUSED_VARIABLE, WITH_DOMAIN, CHAIN)
