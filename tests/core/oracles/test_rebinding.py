"""Code as libraries write it: classes, errors that are caught, and SciPy's distributions."""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from almton_core import minimize, taylor_oracle

X0 = np.array([0.3, 1.2])
UNSET = type("Token", (), {})()
DEFAULTS = {"shift": UNSET}


class Base:
    def __call__(self, x, shift=0.0):
        return np.sum(np.cosh(np.asarray(x, float) - shift)) * x[0]

    def __getitem__(self, i):
        return math.exp(self.p[i])

    @classmethod
    def of_class(cls, x):
        return math.exp(x[0] * x[1])

    @property
    def p(self):
        return self._p

    @p.setter
    def p(self, x):
        self._p = np.asarray(x, float)


class Derived(Base):
    scale = property(lambda self: math.exp(self.p[1]))

    def __call__(self, x):
        return super().__call__(x, shift=1.0)

    def named_super(self, x):
        return super(Derived, self).__call__(x, 0.5)  # noqa: UP008

    def properties(self, x):
        self.p = x
        return self.p[0] ** 3 / self.scale

    def indexed(self, x):
        self.p = x
        return self[0] * self[1]

    def token(self, x, shift=UNSET):
        return math.exp(x[0] * x[1]) + (0.0 if shift is DEFAULTS["shift"] else shift)


@dataclass(frozen=True)
class Frozen:
    p: object = None

    def cost(self, x):
        object.__setattr__(self, "p", np.asarray(x, float))
        return math.exp(self.p[0] * self.p[1])


def copied(**options):
    return lambda x: np.sum(np.array(x, float, **options) ** 3) * x[0]


CASES = {
    "super": Derived(),
    **{name: getattr(Derived(), name) for name in ("named_super", "properties", "indexed", "token")},
    "of_class": Derived.of_class,
    "frozen": Frozen().cost,
    **{mode.name: copied(copy=mode) for mode in np._CopyMode},
    "subok": copied(copy=None, subok=True, order="C"),
    "device": lambda x: np.sum(np.asarray(x, dtype=x.dtype, device=x.device, copy=True) ** 3),
}


@pytest.mark.parametrize("name", CASES)
def test_is_traced_exactly(name, assert_exact):
    assert_exact(taylor_oracle(CASES[name], X0, derivatives="traced"), X0)


@pytest.mark.parametrize(("mode", "slope"), [("ALWAYS", 1.0), ("IF_NEEDED", 2.0), ("NEVER", 2.0)])
def test_a_copy_is_made_only_where_numpy_makes_one(mode, slope):
    def f(x):
        np.array(x, copy=np._CopyMode[mode])[0] *= 2.0
        return x[0]

    assert taylor_oracle(f, X0, derivatives="traced").gradient(X0)[0] == slope


@pytest.mark.parametrize("shape", [-0.2, 0.25])
@pytest.mark.parametrize(
    ("family", "method"),
    [("skewnorm", "logpdf"), ("skewnorm", "pdf")]
    + [(family, method) for family in ("genextreme", "genpareto") for method in ("logpdf", "pdf", "cdf")],
)
def test_distributions_with_special_cases(family, method, shape, assert_exact):
    y, x = np.linspace(0.5, 2.5, 5), [shape, 0.1, 1.3]
    own = getattr(getattr(stats, family), method)
    assert_exact(taylor_oracle(lambda x: np.sum(own(y, *x)), x, derivatives="traced"), x, 1e-7)


@pytest.mark.parametrize("name", ["skewnorm", "genextreme", "genpareto"])
def test_a_fit_from_the_special_case(name):
    family = getattr(stats, name)
    y = family.ppf(np.linspace(0.01, 0.99, 60), 0.3, 0.0, 2.0)
    result = minimize(lambda x: -np.sum(family.logpdf(y, x[0], 0.0, x[1])), [0.0, 3.0], derivatives="traced")
    assert (result.success, result.derivatives) == (True, "traced")
    np.testing.assert_allclose(result.x, family.fit(y, 0.3, floc=0.0, scale=2.0)[::2], atol=1e-3)


def correlation(t):
    return np.array([[1, t], [t, 1.0]])


def strictly(t):
    with np.errstate(invalid="raise"):
        return np.sum(np.sqrt(np.full(2, 1 - t**2)) ** 4) / 2


def warned(t):
    with warnings.catch_warnings(action="error"), np.errstate(invalid="warn"):
        return np.sum(np.sqrt(np.full(2, 1 - t**2)) ** 4) / 2


def only_as_a_test(t):
    np.linalg.cholesky(correlation(t))
    return (1 - t**2) ** 2


# Each is (1 - t**2)**2 between -1 and 1, and raises an error elsewhere.
RAISING = {
    "cholesky": lambda t: np.linalg.cholesky(correlation(t))[1, 1] ** 4,
    "scipy": lambda t: scipy.linalg.cho_factor(correlation(t))[0][1, 1] ** 4,
    "only as a test": only_as_a_test,
    "math.sqrt": lambda t: math.sqrt(1 - t**2) ** 4,
    "math.log": lambda t: math.exp(2 * math.log(1 - t**2)),
    "errstate": strictly,
    "warning": warned,
}


@pytest.mark.parametrize(("start", "centre", "answer"), [(0.0, 3.0, 3.0), (3.0, 0.0, 0.0)])
@pytest.mark.parametrize("name", RAISING)
def test_an_except_branch_is_traced_like_any_other(name, start, centre, answer):
    g = RAISING[name]

    def f(x):
        extra = 0.0
        with contextlib.suppress(ValueError, ArithmeticError, RuntimeWarning):
            extra = g(x[0])
        return 3 * (x[0] - centre) ** 2 + (x[1] - 1) ** 2 + extra

    result = minimize(f, [start, 0.0])
    assert (result.success, result.derivatives) == (True, "traced")
    np.testing.assert_allclose(result.x, [answer, 1.0], atol=1e-8)
    with np.errstate(all="ignore"):
        oracle = taylor_oracle(f, [start, 0.0])
        for t, curvature in ((0.5, 5.0), (2.0, 6.0), (-0.5, 5.0)):
            assert np.ravel(oracle.hessian(np.array([t, 0.0])) @ np.array([1.0, 0]))[0] == pytest.approx(
                curvature
            )
