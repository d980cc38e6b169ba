"""The contract of a `TaylorOracle`."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.calls.minimization import minimize
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, UnsupportedObjectiveError
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.vectors import norm
from almton_core.problem.objective import Objective, as_third
from almton_core.taylor.oracle import TaylorOracle
from almton_core.testing.checks import Check, require, require_close, run_all
from almton_core.testing.problems import FUNCTIONS, NONCONVEX, WITH_DOMAIN, KnownFunction

Source: TypeAlias = str | type[TaylorOracle] | Callable[[KnownFunction], TaylorOracle]

# Rounding in sums of a few dozen terms, with room to spare. Single precision misses it by far.
EXACT = 1e-11
# A stated accuracy is an order of magnitude, for a function whose derivatives are all of one size.
ACCURACY_MARGIN = 30.0
# The share of x by which the other test points differ from x0. All stay inside the domain.
SPREAD = 0.1
THREADS = 4


class _Subject:
    """A source's oracle for each known function, built once: tracing and compiling can be slow."""

    def __init__(self, source: Source, third_accuracy: float) -> None:
        self._source, self._third_accuracy = source, third_accuracy
        self.oracle = cache(self._build)

    def _build(self, function: KnownFunction) -> TaylorOracle:
        if not isinstance(self._source, str | type):
            oracle = self._source(function)
        else:
            try:
                oracle = _from_objective(self._source, function)
            except UnsupportedObjectiveError:
                oracle = _from_objective(self._source, function, jac=function.jac, hess=function.hess)
        require(isinstance(oracle, TaylorOracle), f"The source must give a TaylorOracle, not {oracle!r}.")
        return oracle

    def samples(self) -> Iterator[tuple[KnownFunction, TaylorOracle, Array]]:
        for function in FUNCTIONS:
            for x in _points(function):
                yield function, self.oracle(function), x

    def third_tolerance(self, oracle: TaylorOracle, stated: float) -> float:
        # Differencing a quantity with the error e once more leaves at worst about sqrt(e).
        return _tolerance(max(self._third_accuracy, stated, math.sqrt(oracle.hessian_accuracy)))


def _from_objective(source: Any, function: KnownFunction, **supplied: Any) -> TaylorOracle:
    x0 = function.x0.copy()
    if isinstance(source, str):
        return taylor_oracle(function.fun, x0, derivatives=source, **supplied)
    oracle: TaylorOracle = source(Objective(function.fun, x0, x0.shape, **supplied))
    return oracle


def _points(function: KnownFunction) -> list[Array]:
    factors = 1.0 + SPREAD * np.random.default_rng(0).uniform(-1.0, 1.0, (2, function.x0.size))
    return [function.x0.copy(), *(function.x0 * factors)]


def _tolerance(accuracy: float) -> float:
    return EXACT + ACCURACY_MARGIN * accuracy


def _size(function: KnownFunction, x: Array) -> float:
    """What an error is measured against when the derivative itself is small or zero."""
    return norm(function.hess(x).ravel())


def _dense(matrix: Any) -> Array:
    structured = sparse.issparse(matrix) or isinstance(matrix, SymmetricMatrix)
    return np.array(matrix.toarray() if structured else matrix)


def _ask(oracle: TaylorOracle, x: Array) -> list[Any]:
    third = as_third(oracle.third(x), x.shape, "third")
    return [oracle.value(x), oracle.gradient(x), oracle.hessian(x), third]


def _flatten(answers: list[Any]) -> Array:
    value, gradient, hessian, third = answers
    product = _dense(third.matrix(np.ones(third.n)))
    return np.concatenate([[value], gradient, _dense(hessian).ravel(), product.ravel()])


def value_is_right(subject: _Subject) -> None:
    """`value` is a float, right to the oracle's `precision`."""
    for function, oracle, x in subject.samples():
        value = oracle.value(x)
        require(isinstance(value, float), f"value must return a float, not {type(value).__name__}.")
        require_close(value, function.fun(x), _tolerance(oracle.precision), f"The value of {function}")


def gradient_is_right(subject: _Subject) -> None:
    """`gradient` is a float64 vector, at least as accurate as the Hessian is said to be."""
    for function, oracle, x in subject.samples():
        gradient = oracle.gradient(x)
        is_array = isinstance(gradient, np.ndarray) and gradient.dtype == np.float64
        require(is_array, f"gradient must return a float64 NumPy array, not {gradient!r:.60}.")
        tolerance, what = _tolerance(oracle.hessian_accuracy), f"The gradient of {function}"
        require_close(gradient, function.jac(x), tolerance, what, size=_size(function, x))


def hessian_is_right(subject: _Subject) -> None:
    """`hessian` is symmetric, and right to `hessian_accuracy`."""
    for function, oracle, x in subject.samples():
        hessian, what = _dense(oracle.hessian(x)), f"The Hessian of {function}"
        require_close(hessian, function.hess(x), _tolerance(oracle.hessian_accuracy), what)
        require_close(hessian, hessian.T, EXACT, f"{what}, against its transpose,")


def third_derivative_is_right(subject: _Subject) -> None:
    """T[d], T[u, v] and all of T are right, for short and long vectors alike."""
    random = np.random.default_rng(0)
    for function, oracle, x in subject.samples():
        third, exact = as_third(oracle.third(x), x.shape, "third"), function.third(x)
        tolerance = subject.third_tolerance(oracle, third.accuracy)
        size = max(norm(exact.ravel()), _size(function, x))
        require_close(third.toarray(), exact, tolerance, f"The third derivative of {function}", size=size)
        for length in (0.0, 1e-9, 1.0, 1e6):
            u, v = length * random.standard_normal(x.size), random.standard_normal(x.size)
            where = f"of {function}, for u of size {length:g},"
            require_close(_dense(third.matrix(u)), exact @ u, tolerance, f"T[u] {where}", size=size * norm(u))
            reach = size * norm(u) * norm(v)
            require_close(third.vector(u, v), exact @ u @ v, tolerance, f"T[u, v] {where}", size=reach)


def answers_outlive_later_calls(subject: _Subject) -> None:
    """A run holds the derivatives at one point while it asks about others, so no buffer may be shared."""
    oracle, (here, there, _) = subject.oracle(NONCONVEX), _points(NONCONVEX)
    expected = _flatten(_ask(oracle, here))
    held = _ask(oracle, here)
    _flatten(_ask(oracle, there))
    require_close(_flatten(held), expected, EXACT, "An earlier answer, after a call at another point,")


def leaves_x_alone(subject: _Subject) -> None:
    """The oracle neither changes x nor relies on the caller's leaving it unchanged."""
    oracle, (here, there, _) = subject.oracle(NONCONVEX), _points(NONCONVEX)
    at_there, at_here = (_flatten(_ask(oracle, point.copy())) for point in (there, here))
    x = there.copy()
    held = _ask(oracle, x)
    require(np.array_equal(x, there), "The oracle changed its argument x.")
    x[:] = here
    require_close(_flatten(held), at_there, EXACT, "An earlier answer, after the caller changed x,")
    require_close(_flatten(_ask(oracle, x)), at_here, EXACT, "The answer for an x that was changed in place")


def reports_points_outside_the_domain(subject: _Subject) -> None:
    """Outside the domain `value` is not finite or raises a domain error, and the oracle still works."""
    oracle, x0 = subject.oracle(WITH_DOMAIN), WITH_DOMAIN.x0
    try:
        value = oracle.value(-x0)
    except BadReturnError:
        raise
    except DOMAIN_ERRORS:
        value = math.nan
    require(not math.isfinite(value), f"value gave {value} for the logarithm of a negative number.")
    tolerance = _tolerance(oracle.precision)
    require_close(oracle.value(x0.copy()), WITH_DOMAIN.fun(x0), tolerance, "The value after a domain error")


def can_be_shared_between_threads(subject: _Subject) -> None:
    """Threads that share the oracle get the answers that one thread gets."""
    oracle, points = subject.oracle(NONCONVEX), _points(NONCONVEX)
    expected = [_flatten(_ask(oracle, x)) for x in points]
    with ThreadPoolExecutor(THREADS) as pool:
        answers = list(pool.map(lambda x: _flatten(_ask(oracle, x)), points * 2 * THREADS))
    require_close(answers, expected * 2 * THREADS, EXACT, "The answer in a thread")


def serves_a_minimization(subject: _Subject) -> None:
    """`minimize` reaches a minimizer, as judged by the closed-form gradient."""
    for function in (NONCONVEX, WITH_DOMAIN):
        oracle = subject.oracle(function)
        result = minimize(oracle, function.x0)
        require(result.success, f"Minimizing {function} failed: {result.message}")
        tolerance, size = _tolerance(oracle.hessian_accuracy), _size(function, result.x)
        what = f"The true gradient at the answer for {function}"
        require_close(function.jac(result.x), 0.0 * result.x, tolerance, what, size=size)


RULES = (
    value_is_right,
    gradient_is_right,
    hessian_is_right,
    third_derivative_is_right,
    answers_outlive_later_calls,
    leaves_x_alone,
    reports_points_outside_the_domain,
    can_be_shared_between_threads,
    serves_a_minimization,
)


def oracle_checks(source: Source, *, third_accuracy: float = 0.0) -> list[Check]:
    """The checks of a source of derivatives, each a named function without arguments.

    `source` is a registered name or a class, which gets a plain NumPy function, or else a function that
    builds the oracle for a `KnownFunction`. Derivatives must be exact unless the oracle's
    `hessian_accuracy`, its tensor's `accuracy` or `third_accuracy` states a relative error.
    """
    if not (isinstance(source, str) or callable(source)):
        raise TypeError(
            f"source must be a name, a TaylorOracle class or a function that builds one, not {source!r}."
        )
    subject = _Subject(source, third_accuracy)
    return [Check(rule, lambda: subject) for rule in RULES]


def check_oracle(source: Source, *, third_accuracy: float = 0.0) -> list[str]:
    """Run `oracle_checks`. Returns their names, or raises ConformanceError with every failure."""
    return run_all(oracle_checks(source, third_accuracy=third_accuracy))
