"""Special functions and their partial derivatives, in forms that keep their digits in the tails."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from almton_core.oracles.graph.arithmetic import elementwise
from almton_core.oracles.graph.elementwise import (
    BUILDERS,
    absolute,
    divide,
    exp,
    less,
    less_equal,
    log,
    log1p,
    multiply,
    negative,
    reciprocal,
    rule,
    sqrt,
    square,
    where,
)
from almton_core.oracles.graph.linear import total
from almton_core.oracles.graph.nodes import Node
from almton_core.oracles.graph.operations import Kernel, Op, fixed
from almton_core.oracles.graph.polygamma import polygamma

# The work for one entry, in multiplications.
WEIGHT = 30.0
# Below -TAIL, a + mills(a) cancels, and this many terms of Laplace's continued fraction are exact.
TAIL, TAIL_TERMS = 5.0, 40
# Within 1 of zero, this many terms of the series of an entire function are exact.
SERIES_TERMS = 24
ROOT_2, ROOT_PI = math.sqrt(2.0), math.sqrt(math.pi)

_special = partial(rule, weight=WEIGHT)


def _mills(a: Any, erfcx: Kernel = special.erfcx) -> Any:
    """The normal density over its distribution function."""
    return ROOT_2 / ROOT_PI / erfcx(-a / ROOT_2)


def _gap_in_tail(far: Any) -> Any:
    fraction = far
    for k in range(TAIL_TERMS, 1, -1):
        fraction = far + k / fraction
    return 1.0 / fraction


def _gap(a: Any) -> Any:
    """a + mills(a)."""
    result = np.asarray(a + _mills(a))
    if (tail := a < -TAIL).any():
        result[tail] = _gap_in_tail(-np.asarray(a)[tail])
    return result[()]


def _expanded_gap(a: Node) -> Node:
    return where(less(a, -TAIL), _gap_in_tail(-a), a + mills(a))


def _with_series(a: Any, order: int, far: Kernel, term: Callable[[int], float]) -> Any:
    """A derivative of an entire function. `far` cancels near zero, where the series in `term` takes over."""
    a = np.asarray(a, float)
    near = np.abs(a) < 1.0
    result = np.asarray(far(np.where(near, 1.0, a)))
    powers = reversed(range(order, order + SERIES_TERMS))
    result[near] = np.polyval([term(k) * math.perm(k, order) for k in powers], a[near])
    return result[()]


def _over_argument(order: int, a: Any, derivative: Callable[[int], Any]) -> Any:
    """The derivative of g(a) / a by Leibniz's rule, from those of g."""
    result = derivative(0) / a
    for k in range(1, order + 1):
        result = (derivative(k) - k * result) / a
    return result


def _exprel(order: int, a: Any) -> Any:
    """Derivatives of (exp(a) - 1) / a."""

    def far(a: Any) -> Any:
        return _over_argument(order, a, lambda k: np.exp(a) if k else np.expm1(a))

    return _with_series(a, order, far, lambda k: 1.0 / math.factorial(k + 1))


def _sinc(order: int, a: Any) -> Any:
    def far(a: Any) -> Any:
        waves = [wave(a) for wave in (np.sin, np.cos)[: order + 1]]
        return _over_argument(order, a, lambda k: (-1.0) ** (k // 2) * waves[k % 2])

    def term(k: int) -> float:
        return 0.0 if k % 2 else (-1.0) ** (k // 2) / math.factorial(k + 1)

    return math.pi**order * _with_series(math.pi * a, order, far, term) if order else np.sinc(a)


def _bessel(zeroth: Kernel, first: Kernel, sign: float, order: int, a: Any) -> Any:
    """Derivatives of J0 or I0, by Z'' = sign Z - Z' / a. SciPy's own take ten times as long."""
    if order < 2:
        return sign * first(a) if order else zeroth(a)

    def far(a: Any) -> Any:
        found = [zeroth(a), sign * first(a)]
        for k in range(order - 1):
            found.append(sign * found[k] - _over_argument(k, a, lambda j: found[j + 1]))
        return found[order]

    def term(k: int) -> float:
        return 0.0 if k % 2 else (0.25 * sign) ** (k // 2) / math.factorial(k // 2) ** 2

    return _with_series(a, order, far, term)


@cache
def _family(kernel: Any, order: int) -> Any:
    """The function of this order in a family in which each is the derivative of the one before."""
    slope = (lambda y, a: _family(kernel, order + 1)(a),)
    own = _UFUNCS.get((kernel, order)) or partial(kernel, order)
    return partial(elementwise, Op(kernel.__name__, fixed(own), slope, weight=5 * WEIGHT), data=order)


def _bessel_i(order: int, a: Any) -> Any:
    return _bessel(special.i0, special.i1, 1.0, order, a)


def _bessel_j(order: int, a: Any) -> Any:
    return _bessel(special.j0, special.j1, -1.0, order, a)


# The members of families that are ufuncs, whose loops a program can borrow.
_UFUNCS: dict[tuple[Any, int], Kernel] = {
    (polygamma, 0): special.digamma,
    (_exprel, 0): special.exprel,
    (_bessel_i, 0): special.i0,
    (_bessel_i, 1): special.i1,
    (_bessel_j, 0): special.j0,
}


def _bell(a: Node, factor: float) -> Any:
    return exp(factor * square(a))


def _times_log(name: str, logarithm: Any, shift: float) -> Any:
    """a log(b + shift), which is zero where a is zero."""
    return _special(
        name,
        getattr(special, name),
        lambda y, a, b: logarithm(b),
        lambda y, a, b: a * reciprocal(b + shift if shift else b),
    )


digamma, exprel, sinc = _family(polygamma, 0), _family(_exprel, 0), _family(_sinc, 0)
expit: Kernel = rule("expit", special.expit, lambda y, a: y * expit(negative(a)), weight=10.0)
logaddexp = _special("logaddexp", np.logaddexp, lambda y, a, b: expit(a - b), lambda y, a, b: expit(b - a))
gap = _special("gap", _gap, lambda y, a: 1.0 - mills(a) * y, expansion=_expanded_gap)
mills: Kernel = _special(
    "mills", _mills, lambda y, a: -(y * gap(a)), expansion=lambda a: _mills(a, BUILDERS["erfcx"])
)
xlogy = _times_log("xlogy", log, 0.0)
_times_log("xlog1py", log1p, 1.0)
_special("log_expit", special.log_expit, lambda y, a: expit(negative(a)))
_special("logit", special.logit, lambda y, a: reciprocal(a * (1.0 - a)))
_special("erf", special.erf, lambda y, a: 2.0 / ROOT_PI * _bell(a, -1.0))
_special("erfc", special.erfc, lambda y, a: -2.0 / ROOT_PI * _bell(a, -1.0))
_special("erfcx", special.erfcx, lambda y, a: -ROOT_2 * (y * gap(-ROOT_2 * a)))
_special("erfinv", special.erfinv, lambda y, a: 0.5 * ROOT_PI * _bell(y, 1.0))
_special("erfcinv", special.erfcinv, lambda y, a: -0.5 * ROOT_PI * _bell(y, 1.0))
_special("ndtr", special.ndtr, lambda y, a: _bell(a, -0.5) * (1.0 / ROOT_2 / ROOT_PI))
_special("ndtri", special.ndtri, lambda y, a: ROOT_2 * ROOT_PI * _bell(y, 0.5))
_special("log_ndtr", special.log_ndtr, lambda y, a: mills(a))
_special("gammaln", special.gammaln, lambda y, a: digamma(a))
_special("loggamma", special.loggamma, lambda y, a: digamma(a))
_special("gamma", special.gamma, lambda y, a: y * digamma(a))
_special("rgamma", special.rgamma, lambda y, a: -(y * digamma(a)))
_BETA = (lambda y, a, b: digamma(a) - digamma(a + b), lambda y, a, b: digamma(b) - digamma(a + b))
_special("betaln", special.betaln, *_BETA)
_special("beta", special.beta, *(lambda y, a, b, slope=slope: y * slope(y, a, b) for slope in _BETA))
_special(
    "poch",
    special.poch,
    lambda y, a, m: y * (digamma(a + m) - digamma(a)),
    lambda y, a, m: y * digamma(a + m),
)


def _boxcox(logarithm: Any) -> Any:
    return lambda a, power: multiply(logarithm(a), exprel(multiply(power, logarithm(a))))


def _log_of_inverse_boxcox(a: Node, power: Node) -> Node:
    """log1p(power * a) / power, which is a at a power of zero."""
    return divide(a, exprel(log1p(multiply(power, a))))


def _huber(delta: Node, r: Node) -> Node:
    return where(less_equal(absolute(r), delta), 0.5 * square(r), multiply(delta, absolute(r) - 0.5 * delta))


BUILDERS.update(
    psi=digamma,
    exprel=exprel,
    i0=_family(_bessel_i, 0),
    i1=_family(_bessel_i, 1),
    j0=_family(_bessel_j, 0),
    j1=lambda a: negative(_family(_bessel_j, 1)(a)),
    logaddexp2=lambda a, b: divide(
        logaddexp(multiply(a, math.log(2)), multiply(b, math.log(2))), math.log(2)
    ),
    entr=lambda a: negative(xlogy(a, a)),
    rel_entr=lambda a, b: xlogy(a, a) - xlogy(a, b),
    kl_div=lambda a, b: xlogy(a, a) - xlogy(a, b) - a + b,
    exp10=lambda a: exp(multiply(a, math.log(10))),
    boxcox=_boxcox(log),
    boxcox1p=_boxcox(log1p),
    inv_boxcox=lambda a, power: exp(_log_of_inverse_boxcox(a, power)),
    inv_boxcox1p=lambda a, power: BUILDERS["expm1"](_log_of_inverse_boxcox(a, power)),
    huber=_huber,
    pseudo_huber=lambda delta, r: divide(square(r), sqrt(1.0 + square(divide(r, delta))) + 1.0),
)


def interpolated(a: Node, knots: Any, values: Any, left: Any, right: Any) -> Node:
    """np.interp at points that depend on x."""
    slopes = np.concatenate([[0.0], np.diff(values) / np.diff(knots), [0.0]])
    slope = Op(
        "slope",
        fixed(lambda at: slopes[np.searchsorted(knots, at)]),
        tied=fixed(lambda at: knots.take(np.searchsorted(knots, at), mode="clip") == at),
        weight=WEIGHT,
    )
    kernel = fixed(lambda at: np.interp(at, knots, values, left, right))
    return elementwise(Op("interp", kernel, (lambda y, at: elementwise(slope, at),), weight=WEIGHT), a)


def extreme(a: Node, axes: tuple[int, ...], ufunc: Any) -> Node:
    """The largest or smallest entry along the axes, which are kept with length 1."""
    # Counted from the end, they also serve leading axes of directions.
    rank = len(a.shape)
    axes = tuple(i - rank for i in axes)

    def winners(values: Any, best: Any) -> Any:
        return (wins := values == best) / wins.sum(axes, keepdims=True)

    def shares(node: Node) -> Node:
        tied = fixed(lambda values, best: (values == best).sum(axes, keepdims=True) > 1)
        return node.shared(
            winners, lambda: elementwise(Op("winners", fixed(winners), tied=tied, weight=8.0), a, node)
        )

    op = Op(
        "extreme",
        fixed(lambda values: ufunc.reduce(values, axes, keepdims=True)),
        tangent=lambda node, along: total(shares(node) * along, axes),
        adjoint=lambda node, _, bar: shares(node) * bar,
    )
    return Node(op, (a,), tuple(1 if i - rank in axes else length for i, length in enumerate(a.shape)), ufunc)
