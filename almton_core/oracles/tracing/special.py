"""scipy.special and scipy.stats in terms of the primitives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.oracles.tracing.elementwise import elementwise
from almton_core.oracles.tracing.traced import UFUNCS, Traced, as_array, settle, tape_in
from almton_core.oracles.tracing.ufuncs import absolute, choose, expit, logaddexp, where

# Below this, 1 - erf(a) keeps 13 digits. Above it, this many terms of Laplace's continued fraction do.
TAIL_FROM, TAIL_TERMS = 2.0, 56
# From 10 on, Stirling's series with these Bernoulli numbers is exact to rounding.
STIRLING_SHIFT = 10
BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}


def _erfc_parts(a: Any) -> tuple[Any, Any, Any]:
    """Where a is in the tail, exp(a^2) erfc(a) there, and erfc(a) elsewhere."""
    tail = a > TAIL_FROM
    far = choose(tail, a, TAIL_FROM)
    # The even contraction of the fraction, which takes two of its terms at a time.
    twice_square = 2.0 * far**2
    fraction = 0.0
    for k in range(TAIL_TERMS // 2, 0, -1):
        fraction = (2 * k - 1) * (2 * k) / (twice_square + (4 * k + 1) - fraction)
    scaled = 2.0 / math.sqrt(math.pi) * far / (twice_square + 1.0 - fraction)
    return tail, scaled, 1.0 - elementwise("ERF", choose(tail, 0.0, a))


def _erfc(a: Any) -> Any:
    tail, scaled, near = _erfc_parts(a)
    return choose(tail, scaled * np.exp(-(a**2)), near)


def _erfcx(a: Any) -> Any:
    tail, scaled, near = _erfc_parts(a)
    return choose(tail, scaled, near * np.exp(choose(tail, 0.0, a) ** 2))


def _erfinv(a: Any) -> Any:
    # CasADi's own is good to 8 digits only. One Newton step doubles them.
    rough = elementwise("ERFINV", a)
    return rough - (elementwise("ERF", rough) - a) * np.exp(rough**2) * (0.5 * math.sqrt(math.pi))


def _ndtr(a: Any) -> Any:
    return 0.5 * _erfc(a * -math.sqrt(0.5))


def _log_ndtr(a: Any) -> Any:
    z = absolute(a) * math.sqrt(0.5)
    tail, scaled, near = _erfc_parts(z)
    log_lesser = np.log(0.5 * choose(tail, scaled, near)) - choose(tail, z**2, 0.0)
    return choose(a >= 0.0, np.log1p(-np.exp(log_lesser)), log_lesser)


def _gammaln(a: Any) -> Any:
    z = a + STIRLING_SHIFT
    inverse = 1.0 / z
    series = np.polyval([b / (k * (k - 1)) for k, b in reversed(BERNOULLI.items())], inverse**2) * inverse
    # Each factor of the rising product is divided by z, so that it cannot overflow.
    rising = math.prod((a + k) * inverse for k in range(STIRLING_SHIFT))
    return (a - 0.5) * np.log(z) - z + 0.5 * math.log(2 * math.pi) + series - np.log(absolute(rising))


def _digamma(a: Any) -> Any:
    z = a + STIRLING_SHIFT
    inverse_square = (1.0 / z) ** 2
    series = np.polyval([b / k for k, b in reversed(BERNOULLI.items())], inverse_square) * inverse_square
    return np.log(z) - 0.5 / z - series - sum(1.0 / (a + k) for k in range(STIRLING_SHIFT))


def _betaln(a: Any, b: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(a) + gammaln(b) - gammaln(np.add(a, b))


def _poch(a: Any, m: Any) -> Any:
    from scipy.special import gammaln

    return np.exp(gammaln(np.add(a, m)) - gammaln(a))


def _times_log(log: Any, harmless: float) -> Callable[[Any, Any], Any]:
    """a * log(b), which is zero where a is zero. At b = `harmless` the logarithm is zero."""

    def product(a: Any, b: Any) -> Any:
        ignored = np.equal(a, 0.0)
        if isinstance(a, Traced):
            ignored = ignored & np.less_equal(b, harmless - 1.0)
        return np.multiply(a, log(choose(ignored, harmless, b)))

    return product


def _boxcox(log: Any) -> Callable[[Any, Any], Any]:
    return lambda a, power: log(a) * _exprel(np.multiply(power, log(a)))


def _exprel(a: Any) -> Any:
    # The quotient loses the digits of its derivatives near 0, where 18 terms of the series are exact.
    near = np.abs(a) < 1.0
    series = np.polyval([1 / math.factorial(k) for k in range(18, 0, -1)], choose(near, a, 0.0))
    far = choose(near, 1.0, a)
    return choose(near, series, np.expm1(far) / far)


def _huber(delta: Any, r: Any) -> Any:
    return choose(np.abs(r) <= delta, 0.5 * np.square(r), delta * (np.abs(r) - np.multiply(0.5, delta)))


_xlogy = _times_log(np.log, 1.0)

UFUNCS.update(
    expit=expit,
    log_expit=lambda a: -logaddexp(0.0, -a),
    logit=lambda a: np.log(a) - np.log1p(-a),
    erfc=_erfc,
    erfcx=_erfcx,
    erfinv=_erfinv,
    ndtr=_ndtr,
    log_ndtr=_log_ndtr,
    ndtri=lambda a: math.sqrt(2) * _erfinv(2.0 * a - 1.0),
    gammaln=_gammaln,
    loggamma=_gammaln,
    gamma=lambda a: choose(a > 0.0, 1.0, 1.0 - 2.0 * (np.floor(a) % 2.0)) * np.exp(_gammaln(a)),
    psi=_digamma,
    betaln=_betaln,
    beta=lambda a, b: np.exp(_betaln(a, b)),
    poch=_poch,
    xlogy=_xlogy,
    xlog1py=_times_log(np.log1p, 0.0),
    entr=lambda a: -_xlogy(a, a),
    rel_entr=lambda a, b: _xlogy(a, a) - _xlogy(a, b),
    kl_div=lambda a, b: _xlogy(a, a) - _xlogy(a, b) - a + b,
    exprel=_exprel,
    exp10=lambda a: np.exp(math.log(10) * a),
    boxcox=_boxcox(np.log),
    boxcox1p=_boxcox(np.log1p),
    huber=_huber,
    pseudo_huber=lambda delta, r: np.square(r) / (np.sqrt(1.0 + np.divide(r, delta) ** 2) + 1.0),
)


def sinc(a: Any) -> Any:
    t = math.pi * a
    near = np.abs(t) < 1.0
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1)]
    far = choose(near, 1.0, t)
    return choose(near, np.polyval(terms, choose(near, t, 0.0) ** 2), np.sin(far) / far)


def _lowered(a: Any, axis: Any) -> tuple[Any, Any]:
    """a less about its largest entry, and that amount. Rounding it down leaves it without a derivative."""
    shift = np.floor(np.max(a, axis=axis, keepdims=True))
    return a - shift, shift


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    lowered, shift = _lowered(settle(a), axis)
    terms = np.exp(lowered) if b is None else np.exp(lowered) * b
    result = np.log(np.sum(terms, axis=axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)


def softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(_lowered(settle(x), axis)[0])
    return terms / np.sum(terms, axis=axis, keepdims=True)


def log_softmax(x: Any, axis: Any = None) -> Any:
    return settle(x) - logsumexp(x, axis, keepdims=True)


class Distribution:
    """A scipy.stats distribution, evaluated through the formulas that its class defines.

    The public methods also test the support. That is left to the real function, which gives the values.
    """

    def __init__(
        self, family: Any, args: tuple[Any, ...] = (), options: dict[str, Any] | None = None
    ) -> None:
        self._family, self._args, self._options = family, args, options or {}

    def __call__(self, *args: Any, **options: Any) -> "Distribution":
        return Distribution(self._family, args, options)

    def __getattr__(self, name: str) -> Any:
        def method(*args: Any, **options: Any) -> Any:
            args, options = (*args, *self._args), options | self._options
            if tape_in([*args, *options.values()]) is None:
                return getattr(self._family, name)(*args, **options)
            return self._formula(name, *args, **options)

        return method

    def _formula(self, name: str, x: Any, /, *args: Any, **options: Any) -> Any:
        if name in ("pdf", "pmf"):
            return np.exp(self._formula(f"log{name}", x, *args, **options))
        shapes, loc, scale = self._family._parse_args(*args, **options)
        z = np.subtract(as_array(x), as_array(loc)) / as_array(scale)
        formula = _FORMULAS.get((self._family.name, name)) or getattr(self._family, f"_{name}")
        result = formula(z, *map(as_array, shapes))
        return result - np.log(scale) if name == "logpdf" else result


def _student(z: Any, df: Any) -> Any:
    return -_betaln(0.5 * df, 0.5) - 0.5 * np.log(df) - 0.5 * (df + 1.0) * np.log1p(z**2 / df)


# Where SciPy's own formula picks its branches by indexing.
_FORMULAS: dict[tuple[str, str], Callable[..., Any]] = {
    ("t", "logpdf"): _student,
    ("cauchy", "logpdf"): lambda z: -math.log(math.pi) - np.log1p(z**2),
    ("lognorm", "logpdf"): lambda z, s: -0.5 * (np.log(z) / s) ** 2 - np.log(s * z * math.sqrt(2 * math.pi)),
    ("weibull_min", "logpdf"): lambda z, c: np.log(c) + (c - 1.0) * np.log(z) - z**c,
    ("bernoulli", "logpmf"): lambda k, p: where(k == 1, np.log(p), np.log1p(-p)),
}
